import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

from curvnet import VesselDetector, trace_scan
from curvnet.errors import FileError
from curvnet.graph.topology.surroundings import Support
from curvnet.graph.tracing import Linking
from curvnet.pipeline.tiles.sites import TileSites, as_points
from curvnet.pipeline.tiles.sizing import tiles_of
from curvnet.pipeline.tiles.store import Store

# A job of format 1, on a picture of 16 × 32 with a line along row 7. Never make it again.
FORMAT_1 = Path(__file__).with_name("job-format-1")


def test_an_interrupted_job_resumes_to_the_same_result(picture, solves, tmp_path):
    expected = trace_scan(picture, tile=75)
    solves.clear()
    solves.limit = 4
    with pytest.raises(KeyboardInterrupt):
        trace_scan(picture, tile=75, work=tmp_path)
    kept = sorted(tmp_path.glob("solve-*"))
    kept[0].write_bytes(kept[0].read_bytes()[:100])
    solves.clear()
    solves.limit = None
    graph = trace_scan(picture, work=tmp_path)
    assert len(solves) == 6 - len(kept) + 1 < 6
    assert torch.equal(graph.points, expected.points) and torch.equal(graph.edges, expected.edges)


def test_other_settings_and_a_changed_input_are_noticed(picture, tmp_path):
    scan, work = tmp_path / "scan.npy", tmp_path / "work"
    np.save(scan, picture)
    trace_scan(scan, tile=110, work=work)
    trace_scan(scan, work=work, min_length=20, trees=True)
    with pytest.raises(FileError, match=r"other settings \(sensitivity was 1.0 and is now 2"):
        trace_scan(scan, sensitivity=2, work=work)
    with pytest.raises(FileError, match="size of tile"):
        trace_scan(scan, tile=64, work=work)
    changed = picture.clone()
    changed[100, 100] += 0.01
    np.save(scan, changed)
    with pytest.raises(FileError, match="changed"):
        trace_scan(scan, work=work)


def test_a_folder_with_other_files_is_left_alone(picture, tmp_path):
    (tmp_path / "thesis.tex").touch()
    with pytest.raises(FileError, match="something else"):
        trace_scan(picture, work=tmp_path)


def test_a_job_of_format_1_opens():
    store = Store(FORMAT_1)
    assert store.job["shape"] == [16, 32] and store.job["edge"] == 16
    sites = TileSites(store, tiles_of(VesselDetector(), (16, 32), 16)).in_box(np.s_[0:16, 0:32])
    graph = Linking().connect(Support(as_points(sites, 0), (16, 32)), (1, 1))
    assert len(graph.polylines()) == 1 and len(graph.points) == 32
    assert (graph.points[:, 0] - 7).abs().max() < 0.1


def test_a_later_format_is_refused(tmp_path):
    folder = shutil.copytree(FORMAT_1, tmp_path / "job")
    (folder / "job.json").write_text(json.dumps({"version": 99}))
    with pytest.raises(FileError, match="upgrade"):
        Store(folder)


def test_a_job_of_another_release_keeps_its_tiles_and_tells_of_a_changed_detector(
    picture, solves, tmp_path, monkeypatch, recwarn
):
    expected = trace_scan(picture, VesselDetector(), tile=75, work=tmp_path)
    monkeypatch.setattr("curvnet.pipeline.tiles.store.__version__", "99")
    (tmp_path / "solve-0.npz").unlink()
    solves.clear()
    assert torch.equal(trace_scan(picture, VesselDetector(), work=tmp_path).points, expected.points)
    assert len(solves) == 2 and not recwarn
    with pytest.warns(UserWarning, match="the detector has changed"):
        graph = trace_scan(picture, VesselDetector(sensitivity=0.1), work=tmp_path)
    assert torch.equal(graph.points, expected.points)


def test_a_job_holds_plain_settings_and_minds_no_private_attribute(picture, solves, tmp_path):
    detector = VesselDetector(radii=(1, 4), polarity="dark")
    trace_scan(-picture, detector, tile=110, work=tmp_path)
    saved = json.loads((tmp_path / "job.json").read_text())["detector"]
    assert (saved["front_end"]["radii"], saved["front_end"]["polarity"]) == ([1, 4], "dark")
    assert (saved["layer"]["gamma"], saved["mode"]) == (0.33, "full")
    solves.clear()
    detector.front_end._new = detector.layer._new = 1
    trace_scan(-picture, detector, work=tmp_path)
    assert not solves
