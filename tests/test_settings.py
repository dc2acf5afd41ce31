"""An assigned setting acts as it would have in the constructor, or is refused."""

import inspect

import numpy as np
import pytest
import torch

import curvnet
from curvnet import CurvatureLayer, EdgeDetector, VesselDetector
from curvnet.detectors.files import save
from curvnet.detectors.model import Model
from curvnet.detectors.settings import Settings
from curvnet.frontends import LogitAdapter, VesselnessFrontEnd

OTHER = {
    "iterations": np.int64(1),
    "sigma": 0.4,
    "gamma": 0.1,
    "beta": 2,
    "curvature": "absolute",
    "curvature_weight": 2,
    "truncation": 0.5,
    "structure": "sheet",
    "reach": 2,
    "chord_smoothing": 1,
    "reweighting_offset": 1,
    "bending": 1,
    "damping": 3,
    "inner_steps": np.int32(1),
    "sweeps": np.uint8(2),
    "backward_iterations": np.int64(1),
    "checkpoint": True,
    "tolerance": 0.5,
    "record_energy": True,
    "backend": "tensor",
    "algorithm": "block_coordinate",
}


def test_each_option_of_the_layer_acts_and_shows(random_evidence):
    assert set(OTHER) == set(inspect.signature(CurvatureLayer).parameters) - {"learn"}
    evidence, base = random_evidence(2, 3, 3), {"iterations": 2, "backend": "tensor"}
    for name, value in OTHER.items():
        layer, built = CurvatureLayer(**base), CurvatureLayer(**base | {name: value})
        setattr(layer, name, value)
        torch.testing.assert_close(layer(evidence)._tensors(), built(evidence)._tensors())
        assert f"{name}={value}" in repr(layer).replace("'", "")


@pytest.mark.parametrize(
    ("name", "value"), [("iterations", 1.5), ("curvature", "cubic"), ("sigma", 0), ("reach", 99)]
)
def test_a_bad_value_is_refused_and_changes_nothing(name, value):
    layer = CurvatureLayer()
    with pytest.raises(ValueError, match=name):
        setattr(layer, name, value)
    assert repr(layer) == repr(CurvatureLayer())


def test_an_assigned_constant_goes_on_learning(random_evidence):
    layer = CurvatureLayer(learn=["gamma"], iterations=1)
    optimiser = torch.optim.SGD(layer.parameters(), 0.01)
    layer.gamma = 0.9
    assert layer.gamma.item() == pytest.approx(0.9)
    layer(random_evidence(5, 6)).q.sum().backward()
    optimiser.step()
    assert layer.gamma < 0.899
    with pytest.raises(AttributeError, match="new layer"):
        layer.learn = ["sigma"]


def model(**settings):
    return curvnet.load("vessels2d", **settings)


@pytest.mark.parametrize(
    ("make", "name", "value"),
    [
        (EdgeDetector, "blur", 3),
        (EdgeDetector, "sensitivity", 0.3),
        (EdgeDetector.precise, "blur", 2),
        (VesselDetector, "polarity", "dark"),
        (VesselDetector, "radii", [3, 5]),
        (VesselDetector, "spacing", (2, 1)),
        (VesselDetector, "mode", "ridges"),
        (VesselnessFrontEnd, "sensitivity", 0.3),
        (LogitAdapter, "kind", "line"),
        (LogitAdapter, "radii", [3, 5]),
        (model, "polarity", "dark"),
        (model, "sensitivity", 0.3),
        (model, "radii", [3, 5]),
        (model, "spacing", (2, 1)),
    ],
)
def test_a_setting_of_a_detector_acts(make, name, value):
    image, module = curvnet.synthetic.vessel_tree((32, 32), noise=0.05).image[None], make()
    setattr(module, name, value)
    assert getattr(module, name) == value
    torch.testing.assert_close(module(image)._tensors(), make(**{name: value})(image)._tensors())


@pytest.mark.parametrize(
    ("make", "name", "remedy"),
    [
        (EdgeDetector, "iterations", "layer.iterations"),
        (EdgeDetector, "polarity", "would do nothing"),
        (EdgeDetector.paper, "blur", "would do nothing"),
        (lambda: EdgeDetector.precise().layer, "gamma", "finder.gamma"),
    ],
)
def test_a_setting_that_would_do_nothing_is_refused(make, name, remedy):
    with pytest.raises(AttributeError, match=remedy):
        setattr(make(), name, 1)


def test_a_model_file_holds_what_was_assigned(tmp_path):
    changed = model()
    changed.polarity, changed.layer.iterations, changed.layer.damping = "dark", 1, 2
    save(changed, tmp_path / "model.safetensors")
    again = curvnet.load(tmp_path / "model.safetensors")
    assert (again.polarity, again.layer.iterations, again.layer.damping) == ("dark", 1, 2)


@pytest.mark.parametrize("detector", [EdgeDetector(), VesselDetector(), model()])
def test_a_colour_picture_is_not_taken_for_a_volume(detector):
    with pytest.raises(ValueError, match=r"permute\(2, 0, 1\)\[None\]"):
        detector(torch.rand(30, 40, 3))


@pytest.mark.filterwarnings("ignore:no vessels")
def test_nor_is_it_by_trace_scan():
    colours = np.random.default_rng(0).random((30, 40, 3))
    assert curvnet.process_scan(colours).geometry.shape == (30, 40)


def test_a_constant_that_began_as_an_integer_tensor_takes_a_fraction():
    layer = CurvatureLayer(gamma=torch.tensor(1))
    layer.gamma = 0.25
    assert layer.gamma == 0.25


@pytest.mark.filterwarnings("error")
def test_save_warns_of_just_those_settings_that_the_file_lacks(tmp_path):
    path = tmp_path / "model.safetensors"
    save(curvnet.load("vessels2d", polarity="dark", spacing=(0.3, 0.3)), path)
    save(Model(Settings(front_end="affine", radii=(1, 4)), spacing=(0.3, 0.3)), path)
    with pytest.warns(UserWarning, match=r"not hold sensitivity=2 and radii=\(3, 6\): pass"):
        save(curvnet.load("vessels2d", radii=(3, 6), sensitivity=2), path)


@pytest.mark.filterwarnings("error")
def test_an_argument_without_effect_gives_a_warning():
    Model(Settings(task="edges", widths=(4,)), spacing=(2, 2))
    with pytest.warns(UserWarning, match="spacing has no effect"):
        Model(Settings(task="edges", front_end="affine"), spacing=(2, 2))
    with pytest.warns(UserWarning, match="sensitivity has no effect"):
        VesselDetector.paper(sensitivity=5)
