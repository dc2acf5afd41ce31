import os
from collections.abc import Callable, Iterator
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import ndimage
from scipy.spatial import KDTree

from curvnet import Graph, synthetic
from curvnet.fields import Estimate, Evidence
from curvnet.kernels import fused, stages
from curvnet.kernels.reference import evaluated

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"  # Triton reads this as it is imported.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)

# The files and tests that take long, and that `make check` leaves out.
SLOW = (
    "cli/test_main.py",
    "cli/test_train.py",
    "cli/test_tune.py",
    "detectors/test_finding.py",
    "detectors/test_gpu_path.py",
    "detectors/test_precise.py",
    "graph/test_links.py",
    "graph/test_masks.py",
    "kernels/test_adjoint.py",
    "kernels/test_systems.py",
    "kernels/test_triton.py",
    "napari/test_window.py",
    "on_fake_cuda_tensors",
    "pipeline/test_agreement.py",
    "pipeline/test_cluster.py",
    "pipeline/test_command.py",
    "pipeline/test_diagnostics.py",
    "pipeline/test_strangers.py",
    "pipeline/test_regions.py",
    "pipeline/test_resume.py",
    "pipeline/test_stages.py",
    "stored/test_stored.py",
    "test_compressed_frames",
    "test_export.py",
    "test_manual.py",
    "test_plot.py",
    "training/test_module.py",
    "tuning/test_tune.py",
)


def pytest_collection_modifyitems(items):
    for item in items:
        if any(name in item.nodeid for name in SLOW):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True)
def no_kernel_is_given_up(monkeypatch):
    """Otherwise a broken kernel would pass every test, on the tensor path."""
    monkeypatch.setattr(stages, "_failed", failed := set())
    yield
    assert not failed


@pytest.fixture
def launches(monkeypatch):
    """Grows with each CPU kernel that runs."""
    seen, launch = [], fused.on_threads
    monkeypatch.setattr(fused, "on_threads", lambda *job: (seen.append(1), launch(*job)))
    return seen


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """From when it is called, the code takes a GPU's path, with plain ops for Triton's kernels."""

    def launch(*job):
        return {key: x.clone() for key, x in evaluated(*job).items()}

    def begin():
        monkeypatch.setenv("CURVNET_BACKEND", "triton")
        monkeypatch.setattr(stages, "_launcher", lambda _: launch)

    return begin


@pytest.fixture
def random_evidence() -> Callable[..., Evidence]:
    """Makes seeded evidence. With `full`, it has a scale and an anchor too."""

    def make(*shape, batch=1, dtype=torch.float64, full=False, masked=False, seed=0, spacing=None):
        random = torch.Generator().manual_seed(seed)

        def normal(channels):
            return torch.randn(batch, channels, *shape, generator=random, dtype=dtype)

        return Evidence(
            1.5 * normal(1),
            0.5 + 0.5 * normal(len(shape)),
            scale=0.5 + normal(1).sigmoid() if full else None,
            anchor=0.2 * normal(len(shape)) if full else None,
            mask=normal(1) > -0.3 if masked else None,
            spacing=spacing,
        )

    return make


@pytest.fixture
def assert_same() -> Callable[..., None]:
    """Compares two estimates where `mask` holds. Tangents have no sign."""

    def check(a: Estimate, b: Estimate, tolerance=1e-7, mask=True):
        sign = (a.tangent * b.tangent).sum(1, keepdim=True).sign()
        torch.testing.assert_close(a.q, b.q, atol=tolerance, rtol=0)
        for x, y in ((a.point, b.point), (a.tangent * sign, b.tangent)):
            torch.testing.assert_close(x * mask, y * mask, atol=tolerance, rtol=0)

    return check


@pytest.fixture
def set_threads() -> Iterator[Callable[[int], None]]:
    """`torch.set_num_threads`, undone after the test."""
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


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


def tube(shape, axis, radius, level=1.0):
    """The radius and the level may differ from point to point. Each holds across its section."""
    fine = np.linspace(0, len(axis) - 1, 5 * len(axis))
    columns = np.c_[axis, radius + 0 * axis[:, 0], level + 0 * axis[:, 0]].T
    *points, radius, level = (np.interp(fine, np.arange(len(axis)), x) for x in columns)
    voxels = np.indices(shape).reshape(len(shape), -1).T
    away, k = KDTree(np.transpose(points)).query(voxels, distance_upper_bound=radius.max() + 1)
    k = k.clip(max=len(fine) - 1)
    return (level[k] * (radius[k] + 0.5 - away).clip(0, 1)).reshape(shape)


def seen(image, noise=0.03):
    blurred = ndimage.gaussian_filter(np.asarray(image, float), 0.6)
    return (blurred + np.random.default_rng(0).normal(0, noise, blurred.shape)).astype("f4")


@pytest.fixture(scope="session")
def make():
    return SimpleNamespace(
        polyline=polyline, graph=graph_of, star=star, image=imaged, tube=tube, seen=seen
    )
