"""Colour pictures as arrays, and lines of any polarity."""

import numpy as np
import pytest
import torch
from PIL import Image

import curvnet

GROUND = np.array([90.0, 140, 150])
# Brighter, darker, and only of another hue.
LINES = np.array([[200, 230, 235], [15, 35, 40], [205, 95, 80]])


def wires(make, colours=LINES):
    axes = [make.polyline((22 + 36 * k, 10), (34 + 36 * k, 140)) for k in range(len(colours))]
    cover = [make.seen(make.tube((130, 150), x, 3), 0)[..., None] for x in axes]
    image = GROUND + sum(x * (colour - GROUND) for x, colour in zip(cover, colours, strict=True))
    image += np.random.default_rng(0).normal(0, 2.5, image.shape)
    return image.round().astype("u1"), make.graph(*axes)


@pytest.mark.parametrize("way", [{}, {"tile": 64}, {"mode": "full"}], ids=str)
@pytest.mark.parametrize("is_grey", [False, True])
def test_any_polarity_finds_each_line_once_at_its_width(make, way, is_grey):
    image, truth = wires(make, LINES[: 3 - is_grey])
    result = curvnet.process_scan(image.mean(-1) if is_grey else image, polarity="any", **way)
    assert result.warnings == [] and len(result.graph.polylines()) == 3 - is_grey
    assert curvnet.metrics.tree_score(result.graph, truth).f > 0.97
    assert result.graph.radius.median() == pytest.approx(3, abs=0.25)


def test_the_step_between_two_areas_is_no_line(make):
    image, truth = wires(make)
    y, x = np.indices(image.shape[:2])
    image = np.concatenate([image, np.where((y > 40 + 0.4 * x)[..., None], 20, image[:1])])
    graph = curvnet.trace_scan(image, polarity="any")
    assert curvnet.metrics.tree_score(graph, truth).precision > 0.97


@pytest.mark.parametrize("polarity", ["dark", "any"])
def test_an_rgb_array_gives_what_its_file_does(make, tmp_path, polarity):
    image, _ = wires(make, LINES[[1, 1]])
    Image.fromarray(image).save(tmp_path / "wires.png")
    from_file = curvnet.trace_scan(tmp_path / "wires.png", polarity=polarity)
    assert len(from_file.polylines()) == 2
    for array in (image, torch.from_numpy(image), np.dstack([image, 255 + 0 * image[..., 0]])):
        torch.testing.assert_close(
            curvnet.trace_scan(array, polarity=polarity).points, from_file.points
        )


def test_three_values_of_spacing_make_it_a_volume(make):
    result = curvnet.process_scan(wires(make)[0] > 180, spacing=(1, 1, 1))
    assert result.geometry.shape == (130, 150, 3)


def test_lines_that_show_only_in_colour_draw_a_warning(make):
    with pytest.warns(UserWarning, match="in colour.*--polarity any"):
        curvnet.trace_scan(wires(make, LINES[[2, 2, 0]])[0])


def test_a_mask_has_no_any_polarity():
    with pytest.raises(ValueError, match="leave out --polarity any"):
        curvnet.trace_scan(np.eye(9), kind="mask", polarity="any")
