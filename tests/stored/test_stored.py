"""What a released curvnet saved opens and finishes, through the public interface."""

import runpy
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from click.testing import CliRunner
from safetensors.torch import load_file
from scipy.spatial import KDTree

import curvnet
from curvnet.cli import main
from curvnet.training.calibration import SHIFT_STEP

HERE = Path(__file__).parent
CASES = SimpleNamespace(**runpy.run_path(str(HERE / "stored_cases.py")))


@pytest.fixture(autouse=True, params=["0.1.0", "0.2.0"])
def release(request, tmp_path, monkeypatch):
    if request.param == "0.1.0" and CASES.SINCE_0_2 & {*request.node.callspec.params.values()}:
        pytest.skip("that release had no such thing")
    monkeypatch.chdir(shutil.copytree(HERE / request.param, tmp_path / "stored"))


def run(line):
    result = CliRunner().invoke(main, line.split())
    assert result.exit_code == 0, result.output
    return result


def points_of(path):
    if path.endswith(".swc"):
        return np.loadtxt(path)[:, 2:5]
    return np.loadtxt(path, delimiter=",", skiprows=1)[:, :2]


@pytest.mark.parametrize("name", [*CASES.MODELS, "tuned"])
@pytest.mark.parametrize("saved_again", [False, True])
def test_a_model_gives_its_result(name, saved_again):
    expected, model = load_file(f"{name}-output.safetensors"), curvnet.load(f"{name}.safetensors")
    if saved_again:
        curvnet.training.save(model, "again.safetensors")
        model = curvnet.load("again.safetensors")
    estimate, on = model(expected["image"]), expected["q"][:, 0] > 0.5
    assert on.sum() > 20
    torch.testing.assert_close(estimate.q, expected["q"], atol=2e-3, rtol=0)
    point = estimate.point.transpose(0, 1)[:, on]
    torch.testing.assert_close(point, expected["point"], atol=2e-3, rtol=0)


@pytest.mark.parametrize("name", CASES.MODULES)
def test_a_state_dict_loads_and_gives_its_result(name):
    saved, module = torch.load("state-dicts.pt"), CASES.MODULES[name]().eval()
    module.load_state_dict(saved[name]["state"])
    with torch.no_grad():
        output = CASES.answer(module, saved["image"])
    torch.testing.assert_close(output, saved[name]["output"], atol=2e-3, rtol=1e-3)


@pytest.mark.parametrize("name", CASES.TRAININGS)
def test_an_interrupted_training_ends_as_the_unbroken_one_did(name, monkeypatch):
    # After training, traced curves decide if a mapping is kept, and by how many whole steps its
    # threshold moves. A later release may link otherwise, so those two choices are left out.
    monkeypatch.setattr("curvnet.training.run.MAPPINGS", ())
    said = run(f"{CASES.TRAININGS[name]} --resume").stdout
    assert "step 4" in said and "step 2" not in said
    resumed, unbroken = (curvnet.load(f"{name}{x}.safetensors") for x in ("", "-finished"))
    if name == "mapping":
        own, other = (x.front_end.mapping.offset.data for x in (resumed, unbroken))
        own += ((other - own) / SHIFT_STEP).round() * SHIFT_STEP
    torch.testing.assert_close(resumed.state_dict(), unbroken.state_dict(), atol=1e-3, rtol=1e-3)
    image = load_file("unet-2d-output.safetensors")["image"]
    torch.testing.assert_close(resumed(image).q, unbroken(image).q, atol=1e-2, rtol=0)


@pytest.mark.parametrize("output", CASES.JOBS)
def test_a_half_finished_job_ends_with_the_whole_result(output, monkeypatch):
    def tiles():
        return {path: path.read_bytes() for path in Path(f"{output}.tiles").glob("solve-*")}

    finished = tiles()
    # A first try cannot delete its tiles, and so leaves all of them to be looked at.
    with monkeypatch.context() as patch:
        patch.setattr("curvnet.pipeline.tiles.store.Store.remove", lambda _: None)
        run(CASES.JOBS[output])
    assert finished.items() < tiles().items()
    run(CASES.JOBS[output])
    found, expected = points_of(output), points_of(f"finished-{output}")
    for some, others in ((found, expected), (expected, found)):
        assert np.mean(KDTree(others).query(some)[0] < 1) > 0.9
    assert not Path(f"{output}.tiles").exists()


def test_a_job_says_so_only_if_its_detector_has_changed():
    assert "has changed" not in run(CASES.JOBS["edges.csv"]).stderr
    assert "has changed" in run(f"{CASES.JOBS['model.swc']} --sensitivity 3").stderr


@pytest.mark.parametrize("release", ["0.2.0"], indirect=True)
def test_a_tuned_model_keeps_what_was_chosen():
    model = curvnet.load("tuned.safetensors")
    assert (model.polarity, model.settings.coarseness) == ("dark", 2)


@pytest.mark.parametrize("release", ["0.1.0"], indirect=True)
def test_a_shipped_model_takes_the_state_of_the_u_net_that_had_its_name():
    saved, model = torch.load("state-dicts.pt"), curvnet.load("vessels2d")
    with pytest.warns(UserWarning, match="make any optimiser after"):
        model.load_state_dict(saved["Model"]["state"])
    output = model(saved["image"]).q
    torch.testing.assert_close(output, saved["Model"]["output"], atol=2e-3, rtol=1e-3)


@pytest.mark.parametrize("release", ["0.1.0"], indirect=True)
def test_a_training_that_began_from_such_a_u_net_goes_on():
    Path("unet.yaml").write_text("patch: 24\nbatch: 2\nsteps: 4\nvalidate_every: 2\n")
    run(f"{CASES.TRAININGS['unet']} --init vessels2d --resume")
    resumed, unbroken = (curvnet.load(f"unet{x}.safetensors") for x in ("", "-finished"))
    torch.testing.assert_close(resumed.state_dict(), unbroken.state_dict(), atol=1e-3, rtol=1e-3)
