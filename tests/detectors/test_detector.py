import pytest
import torch
from torch import nn

import curvnet
from curvnet import CurvatureLayer, Detector, Evidence, trace_scan
from curvnet.detectors.model import Model
from curvnet.detectors.settings import Settings


class Rows(nn.Module):
    """A user's front-end for horizontal lines, which averages along them."""

    def __init__(self, reach=3, spacing=None):
        super().__init__()
        self.reach, self._spacing = reach, spacing

    def forward(self, image):
        mean = nn.functional.avg_pool2d(image, (1, 7), 1, (0, 3), count_include_pad=False)
        return Evidence(3 - 6 * mean, torch.cat([0 * mean, mean], 1), spacing=self._spacing)


@pytest.fixture
def lines():
    picture = torch.zeros(70, 100)
    picture[[7, 50]] = 1
    return picture


def test_every_detector_and_model_is_a_detector():
    makers = curvnet.EdgeDetector, curvnet.EdgeDetector.precise, curvnet.VesselDetector.paper
    detectors = [make() for make in makers] + [Model(Settings()), curvnet.load("vessels3d")]
    assert all(isinstance(x, Detector) for x in detectors)
    assert [x.task for x in detectors] == ["edges"] * 2 + ["vessels"] * 3
    assert [x.dimensions for x in detectors] == [2, 2, None, 2, 3]


@pytest.mark.parametrize("reach", [3, (0, 3), lambda dimensions: [3] * dimensions])
@pytest.mark.parametrize("pair", [Detector, nn.Sequential])
def test_a_users_front_end_is_tiled_in_the_units_of_its_evidence(lines, reach, pair):
    graph = trace_scan(lines, pair(Rows(reach, (2.0, 2.0)), CurvatureLayer()), tile=32)
    assert graph.branch_table()["length"].tolist() == pytest.approx([198, 198], abs=0.5)
    assert set(graph.points[:, 0].round().tolist()) == {14, 100}


def test_a_constant_tile_is_not_taken_for_empty_behind_a_users_front_end():
    detector = Detector(Rows(), CurvatureLayer())
    whole, tiled = (trace_scan(torch.ones(20, 40), detector, tile=x) for x in (None, 20))
    assert len(tiled.points) == len(whole.points) > 40


def test_without_a_reach_it_runs_whole_and_says_why_not_in_tiles(lines):
    detector = Detector(Rows(None), CurvatureLayer())
    assert len(trace_scan(lines, detector).polylines()) == 2
    with pytest.raises(TypeError, match="give it a reach"):
        trace_scan(lines, detector, tile=32)
    with pytest.raises(ValueError, match="reach is"):
        trace_scan(lines, Detector(Rows((1, 2, 3)), CurvatureLayer()), tile=32)


def test_a_change_to_a_users_front_end_stops_a_resume(lines, tmp_path):
    trace_scan(lines, Detector(Rows(3), CurvatureLayer()), tile=50, work=tmp_path)
    with pytest.raises(ValueError, match="reach was 3 and is now 4"):
        trace_scan(lines, Detector(Rows(4), CurvatureLayer()), work=tmp_path)


def test_a_wrong_front_end_is_named(lines):
    with pytest.raises(TypeError, match="front_end is a function"):
        Detector(lambda x: x, CurvatureLayer())
    with pytest.raises(TypeError, match="gave a Tensor"):
        Detector(nn.Identity(), CurvatureLayer())(lines[None, None])
