import numpy as np
import pytest
import torch
from skimage.measure import label

from curvnet.metrics import count_pieces
from curvnet.synthetic import random_tree, training_sample, vessel_tree


def at_axes(field, graph, spacing=1.0):
    return field[0][tuple((graph.points / torch.tensor(spacing)).round().long().T)]


@pytest.mark.parametrize("generate", [vessel_tree, training_sample])
def test_the_seed_decides_everything(generate):
    first, again, other = (generate((48, 64), seed=seed).image for seed in (1, 1, 2))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


@pytest.mark.parametrize(("shape", "spacing"), [((96, 128), (1, 1)), ((32, 64, 64), (1, 0.5, 0.5))])
def test_a_vessel_tree_is_one_tree_that_is_bright_on_its_axes(shape, spacing):
    sample = vessel_tree(shape, seed=0, spacing=spacing, noise=0)
    graph = sample.graph
    assert sample.image.shape == sample.mask.shape == (1, *shape)
    assert count_pieces(graph) == len(graph.points) - len(graph.edges) == 1
    assert (graph.degree == 3).sum() >= 3
    assert at_axes(sample.image, graph, spacing).min() > 0.25


@pytest.mark.parametrize("seed", range(5))
def test_branches_do_not_touch(seed):
    gaps = label(~vessel_tree((128, 160), seed=seed).mask[0].numpy(), connectivity=2)
    assert gaps.max() == 1


def test_noise_has_the_given_deviation():
    clean, noisy = (vessel_tree((100, 100), noise=noise).image for noise in (0, 0.2))
    assert (noisy - clean).std() == pytest.approx(0.2, rel=0.03)


def test_radii_are_in_the_units_of_the_spacing():
    tree = random_tree((200, 200), spacing=(0.1, 0.1), tips=12, radii=(0.15, 0.4))
    assert (tree.radius.min(), tree.radius.max()) == pytest.approx((0.15, 0.4))
    assert (tree.degree == 1).sum() <= 13


@pytest.mark.parametrize("shape", [(1, 1), (5, 200), (3, 40, 40), (4, 4, 4)])
def test_odd_shapes_work(shape):
    for seed in range(5):
        for generate in (vessel_tree, training_sample):
            assert generate(shape, seed=seed).image.isfinite().all()


@pytest.mark.parametrize("shape", [(64, 64), (32, 32, 32)])
def test_training_samples_are_valid_and_varied(shape):
    samples = [training_sample(shape, seed=seed) for seed in range(60)]
    for sample in samples:
        assert sample.image.shape == (1, *shape)
        assert 0 <= sample.image.min() <= sample.image.max() <= 1
    full = [sample for sample in samples if len(sample.graph.points) > 20]
    assert 40 < len(full) < 60
    assert np.mean([at_axes(s.mask, s.graph).float().mean() for s in full]) > 0.9
    assert np.mean([at_axes(s.image, s.graph).mean() > s.image.median() for s in full]) > 0.8
    radii = torch.cat([sample.graph.radius for sample in samples])
    assert radii.min() < 0.5 and radii.max() > 6


def test_bad_settings_are_refused():
    with pytest.raises(ValueError, match="2 or 3 positive integers"):
        training_sample((1, 8, 8, 8))
    with pytest.raises(ValueError, match="standard deviation"):
        vessel_tree((8, 8), noise=-1)
