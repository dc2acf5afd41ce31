from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import ndimage

from curvnet import Graph, synthetic


def polyline(*corners):
    """Points about a pixel apart."""
    corners = np.array(corners, float)
    legs = pairwise(corners)
    parts = [np.linspace(a, b, round(np.linalg.norm(b - a)) + 1)[1:] for a, b in legs]
    return np.concatenate([corners[:1], *parts])


def graph_of(*curves, radius=1.0):
    """Curves are joined where they share a point."""
    points, index = np.unique(np.concatenate(curves).round(6), axis=0, return_inverse=True)
    parts = np.split(index.ravel(), np.cumsum([len(x) for x in curves])[:-1])
    edges = np.concatenate([np.c_[x[:-1], x[1:]] for x in parts])
    return Graph.from_edges(torch.from_numpy(points), torch.from_numpy(edges), float(radius))


def star(centre, degrees, length):
    """Arms within a slice."""
    ways = [(0, np.sin(x), np.cos(x))[-len(centre) :] for x in np.radians(degrees)]
    return [polyline(centre, np.add(centre, length * np.array(way))) for way in ways]


def imaged(shape, *graphs, spacing=None):
    """With a blur and 3 % noise."""
    image = np.max([synthetic.draw(x, shape, spacing)[0].numpy() for x in graphs], 0)
    image = ndimage.gaussian_filter(image, 0.6 / np.array(spacing or 1.0))
    return (image + np.random.default_rng(0).normal(0, 0.03, shape)).astype("f4")


@pytest.fixture(scope="session")
def make():
    return SimpleNamespace(polyline=polyline, graph=graph_of, star=star, image=imaged)
