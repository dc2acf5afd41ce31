import math

import pytest
import torch

from curvnet.frontends.networks.resnet import ResNetFrontEnd
from curvnet.frontends.networks.unet import UNetFrontEnd

KINDS = {
    "2d": (lambda: UNetFrontEnd(2, widths=(4, 4, 4)), (2, 1, 19, 13)),
    "colour": (lambda: UNetFrontEnd(2, 3, widths=(4, 4)), (2, 3, 1, 7)),
    "3d": (lambda: UNetFrontEnd(3, widths=(4, 4), spacing=(3, 1, 1)), (2, 1, 5, 9, 7)),
    "resnet": (lambda: ResNetFrontEnd(pretrained=False), (2, 1, 19, 35)),
}


@pytest.fixture(params=KINDS)
def case(request):
    torch.manual_seed(0)
    make, shape = KINDS[request.param]
    return make(), torch.rand(shape)


def fields(evidence):
    return evidence.unary, evidence.direction, evidence.anchor


def test_odd_sizes_are_kept_and_autocast_gives_float32(case):
    network, image = case
    with torch.autocast("cpu", torch.bfloat16):
        evidence = network(image)
    assert evidence.direction.shape == (2, image.ndim - 2, *image.shape[2:])
    assert all(x.dtype == torch.float32 and x.isfinite().all() for x in fields(evidence))


def test_gradients_are_finite_on_a_flat_image(case):
    network, image = case
    flat = torch.zeros_like(image, requires_grad=True)
    sum(x.sum() for x in fields(network(flat))).backward()
    assert all(x.grad.isfinite().all() for x in (flat, *network.parameters()))


def test_nothing_waits_for_the_device(case):
    network, image = case
    assert network.to("meta")(image.to("meta")).unary.is_meta


def predicting(direction, spacing):
    """The evidence of a U-Net whose head gives this direction and an anchor of 1, in voxels."""
    d = len(direction)
    network = UNetFrontEnd(d, widths=(2,), spacing=spacing)
    matrix = [direction[a] * direction[b] for a in range(d) for b in range(a + 1)]
    with torch.no_grad():
        network.head.weight.zero_()
        network.head.bias.copy_(torch.tensor([0, 0, *[1] * d, *matrix]))
    return network(torch.rand(1, 1, *[4] * d))


@pytest.mark.parametrize("degrees", range(0, 360, 45))
def test_the_direction_has_no_sign_and_no_seam(degrees):
    wanted = [math.sin(math.radians(degrees)), math.cos(math.radians(degrees))]
    found = predicting(wanted, None).direction[0, :, 0, 0]
    assert abs(found @ torch.tensor(wanted)).item() == pytest.approx(found.norm().item(), rel=1e-4)
    assert found.norm() > 0.5


def test_voxels_become_physical_units():
    evidence = predicting([1.0, 0.0, -1.0], (2.0, 0.5, 0.5))
    z, y, x = evidence.direction[0, :, 0, 0, 0].tolist()
    assert (z / x, y) == pytest.approx((-4, 0), abs=1e-3)
    assert evidence.anchor[0, :, 0, 0, 0].tolist() == [2, 0.5, 0.5]


def test_the_range_of_intensities_does_not_matter_and_dark_inverts():
    bright, dark = (UNetFrontEnd(widths=(4,), polarity=x).eval() for x in ("bright", "dark"))
    dark.load_state_dict(bright.state_dict())
    image = torch.rand(1, 1, 20, 20)
    assert torch.allclose(dark(500 - 4000 * image).unary, bright(image).unary, atol=1e-4)


def test_a_wrong_shape_is_named():
    with pytest.raises(ValueError, match=r"this model takes \(B, 1, Z, H, W\)"):
        UNetFrontEnd(3)(torch.rand(1, 1, 8, 8))
