import numpy as np
import pytest
import torch
from scipy.spatial import KDTree

from curvnet.energy.layouts import ChosenPixels, EveryPixel
from curvnet.energy.nearest import greedy_colours, nearest, spatial_order


@pytest.mark.parametrize("chosen", [False, True])
@pytest.mark.parametrize(
    ("shape", "reach", "inner", "corner"),
    [((5, 6), 1, 8, 3), ((5, 5, 5), 1, 26, 7), ((7, 7), 2, 12, 5)],
)
def test_pixels_have_their_neighbours_and_none_of_their_colour(chosen, shape, reach, inner, corner):
    ones = torch.ones(1, *shape)
    layout = ChosenPixels(ones > 0, reach) if chosen else EveryPixel(shape, reach)
    live = layout.pack(layout.take(ones[None]))[:, 0]
    counts, _ = layout.pairs.sum(lambda i, j: (i * j, i * j, ()), live)
    assert [x.item() for x in counts[live > 0].aminmax()] == [corner, inner]
    colour = layout.pack(layout.colours(ones), dead=float("nan"))[:, 0]
    assert not torch.eq(*layout.pairs.ends(colour)).any()


CLOUDS = {
    "random": np.random.default_rng(0).random((400, 3)),
    "lattice": np.mgrid[:20, :20].reshape(2, -1).T * 0.1,
    "tiny": np.eye(3),
}


@pytest.mark.parametrize("name", CLOUDS)
def test_mutual_neighbours_are_symmetric_and_never_share_a_colour(name):
    count = len(CLOUDS[name])
    found = nearest(KDTree(CLOUDS[name]), min(10, count - 1))
    first, second = found.mutual.nonzero()[0], found.numbers[:, 1:][found.mutual]
    links = set(zip(first, second, strict=True))
    assert len(links) >= 2 * count
    assert links == {(j, i) for i, j in links}
    colour = greedy_colours(np.where(found.mutual, found.numbers[:, 1:], count))
    assert (colour[first] != colour[second]).all()
    assert colour.max() <= 10


def test_spatial_order_merges_duplicates_and_can_be_undone():
    points = np.tile(CLOUDS["random"], (2, 1))
    distinct, place = spatial_order(points)
    assert len(distinct) == 400
    assert (points[distinct][place] == points).all()
