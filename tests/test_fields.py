import math

import pytest
import torch

from curvnet import Estimate, Evidence
from curvnet.fields import pixel_centres
from curvnet.kernels import blocks

UNARY, DIRECTION = torch.zeros(1, 1, 4, 5), torch.zeros(1, 2, 4, 5)


@pytest.mark.parametrize(
    ("fields", "error", "remedy"),
    [
        ({"unary": UNARY[0]}, ValueError, r"pass \(B, 1, H, W\)"),
        ({"unary": UNARY.long()}, TypeError, r"\.float\(\)"),
        ({"unary": UNARY.numpy()}, TypeError, "pass a tensor"),
        ({"direction": UNARY}, ValueError, r"pass 2, in \(y, x\) order"),
        ({"direction": DIRECTION.to("meta")}, ValueError, "move it to cpu"),
        ({"anchor": DIRECTION.mT}, ValueError, r"pass \(1, 2, 4, 5\)"),
        ({"mask": UNARY}, TypeError, "mask > 0"),
        ({"spacing": (1, 0)}, ValueError, "2 positive numbers"),
        ({"spacing": 0.5}, ValueError, "2 positive numbers"),
    ],
)
def test_wrong_evidence_names_the_remedy(fields, error, remedy):
    with pytest.raises(error, match=remedy):
        Evidence(**{"unary": UNARY, "direction": DIRECTION} | fields)


def test_points_at_the_pixel_centres_rasterize_to_q():
    q, spacing = torch.rand(2, 1, 3, 4, 5), (2.0, 0.3, 0.5)
    point = pixel_centres(q, spacing).expand(2, -1, -1, -1, -1)
    assert torch.equal(Estimate(q, point, point, spacing=spacing).rasterize(), q)


def test_the_likelier_point_wins_a_pixel_and_points_outside_are_dropped():
    q = torch.tensor([0.3, 0.8, 0.9, 1.0]).view(1, 1, 1, 4).requires_grad_()
    point = torch.tensor([[0.2, 0.2, 0, 0], [1.1, 1.3, 7.0, math.nan]]).view(1, 2, 1, 4)
    mask = Estimate(q, point, point).rasterize(2)
    assert mask.shape == (1, 1, 2, 8)
    assert mask[0, 0].nonzero().tolist() == [[1, 3]]
    assert torch.autograd.grad(mask.sum(), q)[0].flatten().tolist() == [0, 1, 0, 0]
    with pytest.raises(ValueError, match="positive number"):
        Estimate(q, point, point).rasterize(0)


@pytest.mark.parametrize("shape", [(1, 1), (10, 33), (64, 17)])
def test_the_cores_of_blocks_tile_the_grid(shape):
    covered = torch.zeros(shape)
    for block in blocks.cut(shape, (16, 8), (3, 3)):
        covered[block.padded][block.inner] += 1
        assert all(span.start % 2 == 0 for span in block.padded)
    assert (covered == 1).all()
