import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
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


def head(kind="mask", **settings):
    return nn.Sequential(LogitAdapter(kind=kind, **settings), curvnet.CurvatureLayer())


def gradient(logits, kind):
    mask = torch.zeros(logits.shape[2:])
    mask[..., 5:8, :] = 1
    targets = curvnet.losses.Targets.from_mask(mask)
    loss = curvnet.losses.total(head(kind)(logits.requires_grad_()), targets, thin=True)
    return torch.autograd.grad(loss, logits)[0].float().norm()


PATTERNS = {
    "noise": lambda at: torch.randn(at.shape[1:], generator=torch.Generator().manual_seed(0)),
    "ramp": lambda at: at[-1] / 6,
    "dot": lambda at: (at.norm(dim=0) == 0).float(),
    "ball": lambda at: (at.norm(dim=0) < 4).float(),
    "bowl": lambda at: -at.square().sum(0) / 36,
    "chequers": lambda at: at.sum(0) % 2,
}


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.sampled_from(KINDS),
    st.sampled_from([2, 2, 3]),
    st.sampled_from(list(PATTERNS)),
    st.sampled_from([0, 1e-6, 1e-4, 1e-2, 0.1, 1, 12, 1e4]),
    st.sampled_from([-1e4, -20, -6, -0.1, 0, 3, 20]),
    st.sampled_from([torch.float32, torch.float16, torch.bfloat16]),
)
def test_no_logits_give_a_gradient_far_above_that_of_noise(kind, d, pattern, height, level, dtype):
    at = pixel_centres(torch.zeros(1, 1, *[13] * d), None)[0] - 6
    logits = (level + height * PATTERNS[pattern](at)).to(dtype)[None, None]
    assert gradient(logits, kind) < 100 * gradient(PATTERNS["noise"](at)[None, None], kind)


@pytest.mark.parametrize(("d", "radius"), [(2, 2.5), (2, 6.5), (2, 16.5), (2, 25.5), (3, 12)])
def test_a_mask_gives_its_radius(d, radius):
    side = 2 * int(2 * radius) + 9
    across = pixel_centres(torch.zeros(1, 1, *[side] * (d - 1), 40), None)[:, :-1] - side // 2
    logits = 12.0 * (across.norm(dim=1, keepdim=True) < radius) - 6
    (graph,) = curvnet.trace(head()(logits))
    assert len(graph.polylines()) == 1 and (graph.points[:, :-1] - side // 2).abs().max() < 0.5
    assert graph.radius.median() == pytest.approx(radius, rel=0.1)
