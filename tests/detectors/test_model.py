from pathlib import Path

import pytest
import torch

import curvnet
from curvnet import metrics, synthetic
from curvnet.losses.objective import rate_factor

FIXTURE = Path(__file__).with_name("version1.safetensors")


def test_polarity_and_spacing_are_chosen_on_loading():
    sample = synthetic.vessel_tree((48, 48), seed=20)
    image = sample.image[None]
    bright = curvnet.load(FIXTURE)(image)
    dark = curvnet.load(FIXTURE, polarity="dark", spacing=(2, 2))(-image)
    assert metrics.tree_score(curvnet.trace(bright)[0], sample.graph).f > 0.7
    assert torch.allclose(dark.q, bright.q, atol=1e-3)
    assert torch.allclose(dark.point, 2 * bright.point, atol=1e-2)


def test_sensitivity_finds_more():
    image = synthetic.vessel_tree((32, 32)).image[None]
    less, more = (curvnet.load(FIXTURE, sensitivity=x)(image).q.sum() for x in (0.5, 2))
    assert less < more


def test_the_rate_rises_to_its_peak_and_ends_at_zero():
    assert 0 < rate_factor(0) < max(rate_factor(k / 100) for k in range(100)) == pytest.approx(1)
    assert rate_factor(1) == 0
