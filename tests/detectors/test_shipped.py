from pathlib import Path

import pytest
import torch

import curvnet
from curvnet import metrics, synthetic
from curvnet.detectors import files

shipped = pytest.mark.parametrize(
    ("name", "shape"), [("vessels2d", (128, 128)), ("vessels3d", (48, 48, 48))]
)


@shipped
@pytest.mark.parametrize("polarity", ["bright", "dark"])
def test_a_shipped_model_finds_a_noisy_tree_in_any_range(name, shape, polarity):
    tree = synthetic.vessel_tree(shape, seed=5, noise=0.15)
    image = 1000 + (300 if polarity == "bright" else -300) * tree.image
    graph = curvnet.trace(curvnet.load(name, polarity=polarity)(image[None]))[0]
    score = metrics.tree_score(graph, tree.graph)
    assert score.f > 0.93
    assert score.distance < 0.4


@shipped
def test_a_shipped_model_is_small_and_finds_nothing_in_noise_or_a_flat_image(name, shape):
    assert Path(files.__file__).with_name(f"{name}.safetensors").stat().st_size < 4e6
    noise = torch.randn(1, *shape, generator=torch.Generator().manual_seed(0))
    graphs = curvnet.trace(curvnet.load(name)(torch.stack([noise, 0 * noise + 7])))
    assert [len(graph.points) for graph in graphs] == [0, 0]
