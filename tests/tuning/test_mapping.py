import numpy as np
import pytest
import torch

import curvnet
from curvnet import Graph, synthetic


def scene(spacing, shift):
    """Labelled, thin vessels, and between them wider, dimmer lines that are not wanted."""
    shape, deep = (*[16] * (len(spacing) - 2), 120, 80), [15.0] * (len(spacing) - 2)

    def lines(rows, radius):
        points = torch.tensor([[*deep, y + 0.05 * x, x] for y in rows for x in (6.0, 74.0)])
        return Graph.from_edges(points, torch.arange(len(points)).view(-1, 2), radius)

    wanted, other = lines(shift + np.array([12, 68]), 1.8), lines(shift + np.array([40, 96]), 4.0)
    image = sum(k * synthetic.draw(x, shape, spacing)[0] for k, x in ((1, wanted), (0.5, other)))
    return image + 0.03 * torch.randn(shape, generator=torch.manual_seed(shift)), wanted


@pytest.mark.parametrize("spacing", [(1.0, 1.0), (2.0, 1.0, 1.0)])
def test_a_true_line_that_was_not_labelled_is_left_out_of_another_scan(spacing, tmp_path):
    model = curvnet.tune(*scene(spacing, 0), spacing=spacing, covers="all")
    assert model.settings.mappings == 1
    curvnet.save(model, tmp_path / "mine.safetensors")
    image, wanted = scene(spacing, 9)
    assert curvnet.trace_scan(image, spacing=spacing[::-1]).summary()["pieces"] == 4
    for tile in (None, 64):
        graph = curvnet.trace_scan(
            image, model=tmp_path / "mine.safetensors", spacing=spacing[::-1], tile=tile
        )
        assert curvnet.metrics.tree_score(graph, wanted).f > 0.95


def test_a_mapping_changes_nothing_where_all_is_unlike_its_example():
    model, default = curvnet.tune(*scene((1.0, 1.0), 0), covers="all"), curvnet.load("vessels2d")
    image = scene((1.0, 1.0), 9)[0][None, None]
    assert not torch.equal(model.evidence(image).unary, default.evidence(image).unary)
    model.front_end.preferences.mean += 100
    assert torch.equal(model.evidence(image).unary, default.evidence(image).unary)
