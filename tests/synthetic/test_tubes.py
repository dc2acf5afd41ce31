import math

import pytest
import torch

from curvnet.graph.graph import Graph
from curvnet.synthetic import draw, random_tree


def rod(start, end, radius):
    return Graph.from_edges(torch.tensor([start, end]), torch.tensor([[0, 1]]), radius)


@pytest.mark.parametrize("radius", [0.2, 0.7, 4.0])
def test_a_stripe_holds_its_width_and_is_centred_on_its_axis(radius):
    column = draw(rod((10.3, -9.0), (10.3, 40.0), radius), (20, 30))[0, :, 15]
    assert column.sum() == pytest.approx(2 * radius, abs=1e-3)
    assert (column * torch.arange(20)).sum() / column.sum() == pytest.approx(10.3, abs=0.06)


@pytest.mark.parametrize("spacing", [(1, 1, 1), (3, 1, 1), (0.7, 0.5, 0.5)])
@pytest.mark.parametrize("radius", [0.3, 1.0, 3.0])
def test_a_slanted_tube_holds_its_volume(radius, spacing):
    shape = [round(42 / step) for step in spacing]
    image = draw(rod((8.0, 9.3, -20.0), (33.0, 27.1, 62.0), radius), shape, spacing)
    length = 42 * math.hypot(25, 17.8, 82) / 82
    assert image.sum() * math.prod(spacing) == pytest.approx(math.pi * radius**2 * length, rel=0.03)


def test_slabs_add_up_to_the_whole():
    tree, spacing = random_tree((24, 48, 48), seed=1, spacing=(2, 1, 1)), (2, 1, 1)
    slabs = [draw(tree, (8, 48, 48), spacing, origin=(2 * z, 0, 0)) for z in (0, 8, 16)]
    assert torch.allclose(torch.cat(slabs, 1), draw(tree, (24, 48, 48), spacing), atol=5e-3)


@pytest.mark.parametrize("count", [0, 1])
def test_a_lone_point_is_a_disc_and_no_point_is_nothing(count):
    graph = Graph.from_edges(torch.full((count, 2), 9.0), torch.zeros(0, 2, dtype=torch.long), 5.0)
    assert draw(graph, (20, 20)).sum() == pytest.approx(count * math.pi * 25, rel=0.01)


def test_bad_geometry_is_refused():
    flat = rod((0.0, 0.0), (5.0, 5.0), 1.0)
    with pytest.raises(ValueError, match="one size per axis"):
        draw(flat, (8, 8, 8))
    with pytest.raises(ValueError, match="2 positive numbers"):
        draw(flat, (8, 8), spacing=(1, 0))
    with pytest.raises(ValueError, match="finite points"):
        draw(rod((0.0, math.nan), (5.0, 5.0), 1.0), (8, 8))
