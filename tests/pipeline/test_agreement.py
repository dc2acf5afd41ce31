import pickle

import numpy as np
import pytest
import torch

import curvnet
from curvnet import EdgeDetector, VesselDetector, trace_scan
from curvnet.detectors.model import Model
from curvnet.detectors.settings import Settings
from curvnet.frontends.classical.selection import hysteresis, listed_hysteresis
from curvnet.pipeline.opening.images import Image, Part
from curvnet.pipeline.tiles import sizing, surveys
from curvnet.pipeline.tiles.sizing import Tiling


def stripe(shape, row, width=1.5):
    return torch.exp(-0.5 * ((torch.arange(shape[0]) - row) / width) ** 2)[:, None].expand(shape)


@pytest.mark.parametrize("mode", ["full", "ridges"])
def test_a_volume_in_tiles_gives_the_whole_tree(volume, agrees, mode):
    detector = VesselDetector(mode=mode, radii=(1, 4))
    agrees(trace_scan(volume, detector, tile=32), detector, volume[None])


@pytest.mark.parametrize(
    "make",
    [
        lambda: VesselDetector(spacing=(0.5, 0.4)),
        lambda: VesselDetector(share=0.1),
        VesselDetector.paper,
        EdgeDetector,
        EdgeDetector.paper,
        EdgeDetector.precise,
        lambda: Model(Settings(front_end="affine")).eval(),
    ],
)
def test_pictures_tile_with_every_detector(picture, agrees, make):
    # Tiles that took their own statistics would not see the fading.
    faded = picture * torch.linspace(1, 0.3, picture.shape[1])
    agrees(trace_scan(faded, make(), tile=75), make(), faded[None])


def test_dark_vessels_in_negative_values(picture, agrees):
    detector = VesselDetector(polarity="dark")
    agrees(trace_scan(-50 * picture, detector, tile=75), detector, -50 * picture[None])


def test_a_network_gives_the_same_q_in_tiles(picture):
    torch.manual_seed(0)
    model = Model(Settings(channels=3, widths=(4, 4, 4))).eval()
    colour = torch.stack([picture, picture / 2, 1 - picture])
    q = curvnet.process_scan(colour, model, tile=45, keep=["q"]).q()
    np.testing.assert_allclose(q, model(colour[None]).q[0, 0].detach(), atol=2e-3)


def test_a_vessel_along_the_faces_of_tiles_is_one_curve():
    tube = torch.zeros(32, 32, 80)
    tube[14:18, 14:18] = 1
    graph = trace_scan(tube, VesselDetector(radii=(1, 3)), tile=16)
    assert len(graph.polylines()) == 1 and graph.points[:, 2].max() - graph.points[:, 2].min() > 75
    assert torch.pdist(graph.points).min() > 0.5


def test_hysteresis_follows_a_weak_ridge_through_tiles_without_a_seed(monkeypatch):
    monkeypatch.setattr("curvnet.detectors.vessels.STRONG_UNARY", -20.0)
    fading = torch.linspace(1, -3, 300).clamp(min=0.15)
    scan = stripe((90, 300), 20) * fading + 0.15 * stripe((90, 300), 70)
    graph = trace_scan(scan, VesselDetector(mode="ridges"), tile=50)
    assert (graph.points[:, 0] - 20).abs().max() < 1 and graph.points[:, 1].max() > 295


def test_hysteresis_on_a_list_matches_that_on_the_grid():
    draws = torch.rand(2, 1, 1, 9, 10, 11, generator=torch.Generator().manual_seed(0))
    weak, strong = draws[0] < 0.08, draws[1] < 0.1
    kept = listed_hysteresis(weak[0, 0].nonzero().numpy(), strong[weak].numpy())
    assert kept.tolist() == hysteresis(weak, strong)[weak].tolist() and 0 < kept.mean() < 1


def test_empty_tiles_are_skipped_and_a_faint_vessel_is_not(solves, agrees):
    scan = stripe((600, 60), 30) + 0.08 * stripe((600, 60), 570)
    scan = scan + 1e-4 * torch.rand(600, 60, generator=torch.Generator().manual_seed(0))
    graph = trace_scan(scan, VesselDetector(radii=(0.8, 8)), tile=60)
    assert len(solves) <= 4 and len(graph.polylines()) == 2
    agrees(graph, VesselDetector(), scan[None])


def test_a_sampled_survey_finds_the_brightest_tile(monkeypatch, agrees, tmp_path):
    monkeypatch.setattr(surveys, "FULL_SURVEY_VOXELS", 0)
    scan = sum(0.1 * stripe((1500, 50), row) for row in range(40, 1500, 100))
    scan = scan + 10 * stripe((1500, 50), 777) + stripe((1500, 50), 200)
    agrees(trace_scan(scan, VesselDetector(), tile=50, work=tmp_path), VesselDetector(), scan[None])
    assert len(list(tmp_path.glob("survey-*"))) <= 12


def test_blank_scans_and_holes(picture):
    assert not len(trace_scan(np.zeros((20, 40, 40), "u2"), tile=20).points)
    holed = picture.clone()
    holed[:, :100] = torch.nan
    assert trace_scan(holed, tile=40).points[:, 1].min() > 95
    with pytest.raises(ValueError, match="finite"):
        trace_scan(holed[:, :100], tile=40)


@pytest.mark.parametrize("make", [VesselDetector, lambda: curvnet.load("vessels3d")])
def test_memory_decides_on_tiles_and_bounds_them(make):
    detector, shape = make(), (585, 525, 892)
    assert Tiling(memory=4).is_needed(detector, Image([np.broadcast_to(0, shape)]))
    assert not Tiling(memory=4).is_needed(detector, Image([np.zeros((100, 100, 100))]))
    for memory in (1e9, 4e9, 64e9):
        edge, at_once = sizing.choose(detector, shape, sizing.Budget(memory), 8, None)
        for tile in sizing.tiles_of(detector, shape, edge):
            read, solved = (
                np.array([x.stop - x.start for x in box]) for box in (tile.padded, tile.solved)
            )
            worked = np.minimum(read, solved + 2 * np.array(detector.near_reach(3))).prod()
            needed = worked * detector.bytes_per_voxel(3) + read.prod() * sizing.READ_BYTES
            assert at_once * needed < memory
    with pytest.raises(ValueError, match="smallest tile needs"):
        sizing.choose(detector, shape, sizing.Budget(1e8), 8, None)


def test_a_worker_is_sent_only_its_part_of_an_array():
    data = np.arange(10**6, dtype="f4").reshape(1000, 1000)
    message = pickle.dumps(Part(Image([data]), (slice(10, 20), slice(30, 50))))
    assert len(message) < 2000
    assert np.array_equal(pickle.loads(message).read()[0, 0], data[10:20, 30:50])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"tile": 2}, "tile"),
        ({"memory": -1}, "memory"),
        ({"threshold": 0}, "threshold"),
        ({"detector": torch.nn.Identity()}, "cannot be tiled"),
        ({"detector": EdgeDetector()}, r"\(C, H, W\)"),
    ],
)
def test_bad_arguments_are_named(volume, arguments, words):
    with pytest.raises((ValueError, TypeError), match=words):
        trace_scan(volume, **arguments)
