"""A doubtful result comes with one line that names a flag, and a good one with none."""

import pickle
import warnings

import numpy as np
import pytest
import torch

import curvnet
from curvnet import Graph, synthetic
from curvnet.frontends.shipped.front_end import ShippedFrontEnd

ways = pytest.mark.parametrize("way", [{}, {"tile": 64}, {"mode": "full"}], ids=str)


def said(scan, *detector, **settings):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        curvnet.trace_scan(scan, *detector, **settings)
    assert all(x.filename == __file__ and x.message.kind and x.message.remedy for x in caught)
    return [str(x.message) for x in caught]


def tube(radius):
    axis = Graph.from_edges(torch.tensor([[58.0, 0], [62, 199]]), torch.tensor([[0, 1]]), radius)
    noise = torch.randn(120, 200, generator=torch.Generator().manual_seed(0))
    return synthetic.draw(axis, (120, 200))[0] + 0.03 * noise


@ways
@pytest.mark.parametrize("scan", ["picture", "volume"])
@pytest.mark.parametrize(
    ("sign", "right", "wrong"), [(1, "bright", "dark"), (-1, "dark", "bright")]
)
def test_only_the_wrong_polarity_is_remarked_on(request, scan, sign, right, wrong, way):
    scan = sign * request.getfixturevalue(scan)
    settings = {"spacing": (1,) * scan.ndim, **way}
    assert said(scan, polarity=right, **settings) == []
    (line,) = said(scan, polarity=wrong, **settings)
    assert "far better" in line and f"--polarity {right}" in line


def test_a_warning_is_a_value_that_survives_pickling(picture):
    with pytest.warns(UserWarning, match="far better; try --polarity bright") as caught:
        curvnet.trace_scan(picture, polarity="dark")
    warning = pickle.loads(pickle.dumps(caught[0].message))
    assert (warning.kind, warning.remedy) == ("wrong polarity", "try --polarity bright")
    assert str(warning) == f"{warning.message}; {warning.remedy}"


@pytest.mark.parametrize("scan", ["picture", "volume"])
def test_a_good_result_is_checked_on_under_a_tenth_of_its_voxels(request, scan, monkeypatch):
    scan, seen, on_box = request.getfixturevalue(scan), [], ShippedFrontEnd.on_box
    monkeypatch.setattr(
        ShippedFrontEnd, "on_box", lambda *x: seen.append(x[1].numel()) or on_box(*x)
    )
    assert said(scan, spacing=(1,) * scan.ndim) == []
    assert seen[0] == scan.numel() and 0 < sum(seen[1:]) < scan.numel() / 10


def test_a_faint_part_is_not_judged_by_the_range_of_the_whole():
    y = np.arange(1500.0)[:, None].repeat(50, 1)
    heights = dict.fromkeys(range(40, 1500, 100), 0.1) | {200: 1, 777: 10}
    image = sum(height * np.exp(-((y - row) ** 2) / 4) for row, height in heights.items())
    assert not [line for line in said(image, mode="full") if "far better" in line]


def test_a_small_region_is_not_compared_with_all_that_lies_outside_it(make):
    lines = [make.graph(make.polyline((y, 0), (y, 199)), radius=2) for y in (20, 50, 80, 110)]
    image = make.image((130, 200), *lines[:3]) - make.image((130, 200), lines[3])
    within = np.zeros(image.shape, bool)
    within[10:30, 90:110] = True
    assert said(image, within=within) == []


@ways
@pytest.mark.parametrize("noise", [0, 1])
def test_an_empty_result_is_remarked_on(noise, way):
    (line,) = said(noise * np.random.default_rng(0).normal(size=(80, 90)), **way)
    assert "no vessels were found" in line and "--sensitivity" in line


def test_a_picture_without_edges_is_remarked_on():
    (line,) = said(np.zeros((1, 40, 40)), curvnet.EdgeDetector())
    assert "no edges were found" in line


@ways
@pytest.mark.parametrize(
    ("radius", "radii", "end"), [(6.0, (1, 6), "largest"), (4.0, (4, 12), "least")]
)
def test_radii_at_the_end_of_their_range_are_remarked_on(radius, radii, end, way):
    (line,) = said(tube(radius), radii=radii, **way)
    assert end in line and "--radii" in line
    assert said(tube(radius), radii=[float(x) for x in line.split()[-2:]], **way) == []


def test_a_stack_without_spacing_is_remarked_on(volume):
    (line,) = said(volume)
    assert "no spacing" in line and "--spacing" in line


def test_a_detector_that_lacks_the_scans_spacing_is_remarked_on(volume):
    (line,) = said(volume, detector=curvnet.VesselDetector(), spacing=(1, 1, 2))
    assert "the detector has no spacing" in line and "spacing=(2.0, 1.0, 1.0)" in line
    assert said(volume, detector=curvnet.VesselDetector(), spacing=(2, 2, 2)) == []


@pytest.mark.parametrize("radius", [31, 45, 60])
def test_a_wide_vessel_is_measured_and_draws_no_warning(make, radius):
    axis = make.polyline((2.4 * radius, -radius), (2.8 * radius, 8 * radius))
    image = make.seen(make.tube((5 * radius, 7 * radius), axis, radius))
    result = curvnet.process_scan(image)
    assert result.warnings == []
    assert result.graph.radius.median() == pytest.approx(radius, rel=0.05)


@pytest.mark.parametrize("way", [{}, {"tile": 64}], ids=str)
def test_plain_lines_that_are_left_untraced_are_remarked_on(make, way):
    rows = [make.polyline((20 + 24 * k, 10), (26 + 24 * k, 100)) for k in range(5)]
    long = make.polyline((140, 5), (146, 235))
    image = make.seen(sum(make.tube((160, 240), x, 2.5) for x in (*rows, long)))
    assert said(image, **way) == []
    (line,) = said(image, min_length=90, **way)
    share = int(line.split("%")[0])
    assert "not traced" in line and share == pytest.approx(100 * 450 / 680, abs=5)
