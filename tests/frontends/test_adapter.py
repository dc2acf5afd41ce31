import pytest
import torch
from torch import nn

import curvnet
from curvnet.fields import pixel_centres
from curvnet.frontends.networks.adapter import LogitAdapter

KINDS = ["mask", "line"]


@pytest.mark.parametrize("spacing", [(1.0, 1.0), (1.0, 1.0, 1.0), (1.0, 0.5, 0.5)])
@pytest.mark.parametrize("kind", KINDS)
def test_the_logits_of_a_bar_give_its_axis_between_the_pixels(kind, spacing):
    d = len(spacing)
    axis = torch.tensor([8.3 * step for step in spacing[:-1]])
    centres = pixel_centres(torch.zeros(1, 1, *[17] * (d - 1), 24), spacing)
    distance = (centres[:, :-1] - axis.view(-1, *[1] * d)).norm(dim=1, keepdim=True)
    logits = (8 - 4 * distance).clamp(min=-8)
    model = nn.Sequential(LogitAdapter(kind=kind, spacing=spacing), curvnet.CurvatureLayer())
    (graph,) = curvnet.trace(model(logits))
    assert len(graph.polylines()) == 1 and len(graph.points) > 15
    assert (graph.points[:, :-1] - axis).abs().max() < 0.2
    assert graph.tangent[:, -1].abs().min() > 0.99


@pytest.mark.parametrize("kind", KINDS)
def test_an_empty_map_stays_empty_with_finite_gradients(kind):
    logits = torch.full((1, 1, 9, 11), -6.0, requires_grad=True)
    estimate = curvnet.CurvatureLayer(iterations=2)(LogitAdapter(kind=kind)(logits))
    (estimate.q.sum() + estimate.point.sum()).backward()
    assert estimate.q.max() < 0.05 and logits.grad.isfinite().all() and logits.grad.any()


@pytest.mark.parametrize("kind", KINDS)
def test_half_precision_and_the_meta_device_will_do(kind):
    adapter, logits = LogitAdapter(kind=kind), torch.randn(2, 1, 9, 11)
    assert adapter(logits.bfloat16()).unary.dtype == torch.float32
    assert adapter(logits.to("meta")).direction.shape == (2, 2, 9, 11)


def test_two_classes_get_advice():
    with pytest.raises(ValueError, match="two classes"):
        LogitAdapter()(torch.zeros(1, 2, 8, 8))
