import inspect
import json
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file

import curvnet
from curvnet.detectors.files import FORMAT_VERSION, save
from curvnet.detectors.model import Model
from curvnet.detectors.settings import Settings
from curvnet.errors import FileError

FIXTURE = Path(__file__).with_name("version1.safetensors")


def header_of(path):
    with safe_open(path, "pt") as file:
        return json.loads(file.metadata()["curvnet"])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.safetensors"


def test_a_model_of_version_1_still_gives_its_output():
    expected = load_file(FIXTURE.with_stem("version1-output"))
    estimate, on = curvnet.load(FIXTURE)(expected["image"]), expected["q"][0, 0] > 0.5
    assert on.sum() > 20 and torch.allclose(estimate.q, expected["q"], atol=2e-3)
    assert torch.allclose(estimate.point[0, :, on], expected["point"], atol=2e-3)
    assert torch.allclose(estimate.radius[0, :, on], expected["radius"], atol=2e-3)
    assert (estimate.tangent[0, :, on] * expected["tangent"]).sum(0).abs().min() > 0.9999


def test_loading_needs_no_lightning():
    script = (
        "import sys, curvnet; curvnet.load(sys.argv[1])\n"
        "assert not {'lightning', 'torchvision'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, FIXTURE], check=True)


@pytest.mark.parametrize(
    "settings",
    [
        Settings(dimensions=3, widths=(2, 2), polarity="dark", layer={"learn": {"beta"}}),
        Settings(front_end="network"),
        Settings(task="edges", front_end="monotone", layer={"sigma": torch.tensor(0.8)}),
    ],
)
def test_a_saved_model_gives_the_same_result(settings, path):
    model, image = Model(settings).eval(), torch.rand(1, 1, *[9] * settings.dimensions)
    with torch.no_grad():
        for parameter in model.parameters():
            parameter += 0.1
        save(model, path)
        assert torch.equal(curvnet.load(path)(image).q, model(image).q)


def test_new_defaults_cannot_alter_a_saved_model(path, monkeypatch):
    save(Model(Settings(front_end="affine")), path)
    saved = header_of(path)["settings"]
    assert set(saved["layer"]) == set(inspect.signature(curvnet.CurvatureLayer).parameters)
    image = curvnet.synthetic.vessel_tree((24, 24)).image[None]
    before = curvnet.load(path)(image).q
    monkeypatch.setitem(curvnet.CurvatureLayer.__init__.__kwdefaults__, "chord_smoothing", 5.0)
    monkeypatch.setitem(curvnet.frontends.classical.vesselness.DEFAULT_RADII, 2, (3.0, 4.0))
    assert torch.equal(curvnet.load(path)(image).q, before)


def test_a_pickle_is_not_run(path, tmp_path):
    class Touch:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    torch.save(Touch(), path)
    with pytest.raises(FileError, match="cannot be read as a curvnet model"):
        curvnet.load(path)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("kept", [0, 5, 200, -1])
def test_a_file_cut_short_is_named(path, kept):
    path.write_bytes(FIXTURE.read_bytes()[:kept])
    with pytest.raises(FileError, match=r"model\.safetensors"):
        curvnet.load(path)


def test_other_files_are_named(path):
    header, tensors = header_of(FIXTURE), load_file(FIXTURE)
    spoilt = tensors | {"front_end.head.bias": tensors["front_end.head.bias"] / 0}
    for content, metadata, words in (
        (tensors, None, "not a curvnet model"),
        (tensors, header | {"version": FORMAT_VERSION + 1}, "upgrade curvnet"),
        (tensors, [1], "cannot be read"),
        (spoilt, header, "NaN or infinity"),
    ):
        save_file(content, path, metadata and {"curvnet": json.dumps(metadata)})
        with pytest.raises(FileError, match=words):
            curvnet.load(path)


@pytest.mark.parametrize(
    "change",
    [
        {"widths": [10**6, 10**6]},
        {"widths": [1] * 10**5},
        {"channels": 10**9},
        {"dimensions": 2.0},
        {"front_end": "os.system"},
        {"front_end": "affine", "radii": [1e-300, 1e300]},
        {"layer": {"iterations": 10**9}},
        {"layer": {"reach": 10**6}},
        {"layer": {"sigma": float("nan")}},
        {"layer": {"unknown": 1}},
        {"layer": "text"},
        {"unknown": 1},
    ],
)
def test_impossible_settings_are_refused_before_they_cost_anything(path, change):
    header = header_of(FIXTURE)
    header["settings"] |= change
    save_file(load_file(FIXTURE), path, {"curvnet": json.dumps(header)})
    with pytest.raises(FileError, match=r"its settings"):
        curvnet.load(path)


@pytest.mark.parametrize(
    ("settings", "owner", "change"),
    [
        (Settings(widths=(4, 4)), curvnet.frontends.UNetFrontEnd, {"background_blur": 2.0}),
        (Settings(front_end="affine"), curvnet.frontends.VesselnessFrontEnd, {"crest": 0.3}),
        (Settings("edges", "affine"), curvnet.frontends.GradientFrontEnd, {"unit": 0.05}),
        (Settings(front_end="affine"), Model, {"site_unary": 0.5}),
    ],
)
def test_new_constants_cannot_alter_a_saved_model(path, monkeypatch, settings, owner, change):
    image = curvnet.synthetic.vessel_tree((24, 24)).image[None]
    monkeypatch.setattr(owner, "constants", owner.constants._replace(**change))
    save(model := Model(settings).eval().requires_grad_(False), path)
    before = model(image).q
    monkeypatch.undo()
    assert not torch.equal(model(image).q, before)
    assert torch.equal(curvnet.load(path)(image).q, before)


@pytest.mark.parametrize("change", [{"background_blur": 1e9}, {"start_unary": "3"}, {"new": 1}])
def test_impossible_constants_are_refused(path, change):
    header = header_of(FIXTURE) | {"constants": {"UNetConstants": change}}
    save_file(load_file(FIXTURE), path, {"curvnet": json.dumps(header)})
    with pytest.raises(FileError, match="the constant"):
        curvnet.load(path)
