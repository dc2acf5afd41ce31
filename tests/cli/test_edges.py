import shutil
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pydicom
import pytest
from PIL import Image

import curvnet


@pytest.fixture(autouse=True)
def step(tmp_path):
    """An upright edge at x = 19.5."""
    pixels = np.full((30, 48), 40, np.uint8)
    pixels[:, 20:] = 200
    Image.fromarray(pixels).save(tmp_path / "a.png")


def test_each_format_shows_the_edge_where_it_is(run):
    run("edges a.png -o map.PNG -o e.csv -o e.svg --scale 2 --plot overlay.png")
    edge_map = np.asarray(Image.open("map.PNG"))
    assert edge_map.shape == (60, 96) and edge_map.sum(0).argmax() in (39, 40)
    table = np.genfromtxt("e.csv", delimiter=",", names=True)
    assert table["x"] == pytest.approx(19.5, abs=0.2) and np.ptp(table["y"]) > 25
    assert len(ElementTree.parse("e.svg").findall(".//{*}polyline")) == 1
    assert Image.open("overlay.png").width > 48


def test_a_blank_picture_gives_empty_outputs(run):
    Image.new("L", (20, 20), 90).save("blank.png")
    run("edges blank.png -o e.csv -o e.svg -o e.png --plot overlay.png")
    assert len(Path("e.csv").read_text().splitlines()) == 1
    assert np.asarray(Image.open("e.png")).max() < 64


def test_a_bad_file_does_not_stop_the_others(run):
    Path("in").mkdir()
    Path("in/1.jpg").write_text("no picture")
    Path("in/notes.txt").write_text("skipped")
    shutil.copy("a.png", "in/ü {type}.v2.PNG")
    result = run("edges in a.png -o maps -o 'curves/{name}.csv'", 1)
    assert "1.jpg" in result.stderr and "1 of 3" in result.stderr
    assert {path.name for path in Path("maps").iterdir()} == {"a.png", "ü {type}.v2.png"}
    assert Path("curves/a.csv").exists()


def test_inputs_of_one_name_are_told_apart_by_their_type(run, refused):
    Image.open("a.png").save("a.jpg")
    refused("edges a.png a.jpg -o maps", "{type}")
    run("edges a.png a.jpg -o '{name}-{type}.png'")
    assert Path("a-jpg.png").exists() and Path("a-png.png").exists()


@pytest.mark.parametrize(
    ("arguments", "words", "code"),
    [
        ("missing.png -o old.png", "missing.png", 1),
        ("cut.png -o old.png", "cut.png", 1),
        ("a.png -o a.png", "is an input", 1),
        ("a.png -o .", "is an input", 1),
        ("a.png -o old.png --plot old.png", "two outputs", 1),
        ("a.png -o old.png -o e.doc", "e.doc", 1),
        ("a.png -o old.png --plot nowhere/e.png", "nowhere", 1),
        ("a.png -o old.png --scale 1e6", "--scale", 1),
        ("a.png -o old.png --model cut.png", "cut.png", 1),
        ("a.png cut.png -o old.png", "{name}", 2),
        ("a.png", "-o", 2),
        ("a.png -o e.csv --scale 2", "--scale", 2),
        ("a.png -o old.png --blur nan", "--blur", 2),
        ("a.png -o old.png --sensitivity 0", "--sensitivity", 2),
        ("a.png -o old.png --paper --blur 0", "--blur", 2),
        ("a.png -o old.png --model m --precise", "--precise", 2),
        ("a.png -o old.png --device cuda:99", "--device cuda:99", 2),
        ("a.png -o old.png --device meta", "--device meta", 2),
        ("a.png -o old.png --colour", "--colour", 2),
    ],
)
def test_bad_input_is_one_line(refused, arguments, words, code):
    Path("old.png").write_text("earlier output")
    Path("cut.png").write_bytes(Path("a.png").read_bytes()[:60])
    refused(f"edges {arguments}", words, code)


def test_ctrl_c_while_plotting_keeps_the_earlier_plot(refused, monkeypatch):
    def interrupted(self, path, **settings):
        path.write_text("half")
        raise KeyboardInterrupt

    monkeypatch.setattr("matplotlib.figure.Figure.savefig", interrupted)
    Path("old.png").write_text("earlier output")
    refused("edges a.png --plot old.png", "Interrupted", 130)


def test_a_colour_model_gets_three_channels_and_only_its_own_task(run, refused, monkeypatch):
    model, shapes = curvnet.EdgeDetector(), []
    model.task, model.dimensions, model.channels = "edges", 2, 3
    model.register_forward_pre_hook(lambda _, inputs: shapes.append(inputs[0].shape))
    monkeypatch.setattr("curvnet.pipeline.choice.load", lambda name: model)
    run("edges a.png -o e.png --model mine")
    assert shapes == [(1, 3, 30, 48)]
    refused("vessels a.png -o e.swc --model mine", "curvnet edges")


def test_radiographs_are_pictures_in_pixels_with_or_without_a_suffix(run, refused):
    pixels = np.asarray(Image.open("a.png"))
    Path("films").mkdir()
    for name, frames in (("films/IM1", pixels), ("run.dcm", np.stack([0 * pixels, pixels]))):
        data = pydicom.Dataset()
        data.SOPClassUID, data.Modality = pydicom.uid.XRayAngiographicImageStorage, "XA"
        data.ImagerPixelSpacing = [0.2, 0.2]
        data.set_pixel_data(frames, "MONOCHROME2", 8)
        data.save_as(name, enforce_file_format=True)
    refused("edges run.dcm -o e.csv", "--time")
    for source in ("films", "films/IM1", "run.dcm --time 1"):
        run(f"edges {source} -o e.csv")
        table = np.genfromtxt("e.csv", delimiter=",", names=True)
        assert table["x"] == pytest.approx(19.5, abs=0.2)


def test_a_frame_of_an_animation_must_be_chosen(run, refused):
    Image.new("L", (48, 30)).save("a.gif", save_all=True, append_images=[Image.open("a.png")])
    refused("edges a.gif -o e.csv", "--time")
    run("edges a.gif --time 1 -o e.csv")
    assert np.genfromtxt("e.csv", delimiter=",", names=True)["x"] == pytest.approx(19.5, abs=0.2)
