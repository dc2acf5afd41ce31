import pytest
import torch

import curvnet
from curvnet import sparsity
from curvnet.frontends import LogitAdapter
from curvnet.frontends.networks import tubes


def run(sample, **settings):
    """The estimate, the gradient of a loss, and the bytes that were kept for it."""
    noise = torch.randn(sample.mask.shape, generator=torch.Generator().manual_seed(0))
    logits = (12 * sample.mask - 6 + 0.3 * noise)[None].requires_grad_()
    evidence, kept = LogitAdapter()(logits), {}

    def note(x):
        kept[x.untyped_storage().data_ptr()] = x.untyped_storage().nbytes()
        return x

    with torch.autograd.graph.saved_tensors_hooks(note, lambda x: x):
        estimate = curvnet.CurvatureLayer(**settings)(evidence)
    targets = curvnet.losses.Targets.from_mask(sample.mask[0])
    (gradient,) = torch.autograd.grad(curvnet.losses.total(estimate, targets, thin=True), logits)
    return estimate.detach(), gradient, sum(kept.values())


@pytest.mark.parametrize(
    ("shape", "settings"), [((160, 160), {}), ((160, 160), {"reach": 2}), ((24, 28, 28), {})]
)
def test_solving_near_likely_pixels_gives_the_same_with_less_memory(monkeypatch, shape, settings):
    sample = curvnet.synthetic.vessel_tree(shape, seed=1)
    near, near_gradient, near_bytes = run(sample, **settings)
    monkeypatch.setattr(sparsity, "LARGEST_SHARE", 0)
    every, gradient, every_bytes = run(sample, **settings)
    assert near_bytes < every_bytes / 2
    assert (near.q - every.q).abs().max() < 1e-3
    assert (near.point - every.point).abs().max() < 0.01
    assert (near.tangent * every.tangent).sum(1).abs()[every.q[:, 0] > 1e-3].min() > 0.9999
    assert (near_gradient - gradient).norm() < 0.03 * gradient.norm()


def test_nan_far_from_any_curve_is_still_refused():
    unary = torch.full((1, 1, 160, 160), 20.0)
    unary[..., 5, 5] = torch.nan
    with pytest.raises(ValueError, match="unary holds NaN"):
        curvnet.CurvatureLayer()(curvnet.Evidence(unary, torch.ones(1, 2, 160, 160)))


def test_the_adapter_keeps_its_gradient_when_only_voxels_near_an_axis_pass_one(monkeypatch):
    sample = curvnet.synthetic.vessel_tree((40, 44, 48), seed=1)
    few, gradient, _ = run(sample)
    monkeypatch.setattr(tubes, "SHARE_WITH_GRADIENTS", 1.0)
    every, whole, _ = run(sample)
    assert torch.equal(few.q, every.q) and (gradient - whole).norm() < 0.1 * whole.norm()
