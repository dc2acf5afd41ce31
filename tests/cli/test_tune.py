from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import curvnet
from curvnet.io.swc import read_swc_graph


@pytest.fixture(autouse=True)
def files(run, make):
    """A long dark line that is labelled, and a short one that is not."""
    Path("images").mkdir(), Path("labels").mkdir()
    for k in range(2):
        line = make.graph(make.polyline((14 + k, 0), (20, 95)), radius=1.5)
        dash = make.graph(make.polyline((42, 30), (42, 50)), radius=1.5)
        grey = 200 - 120 * make.image((56, 96), line, dash)
        Image.fromarray(grey.astype(np.uint8)).save(f"images/{k}.png")
    Image.fromarray(line.fill((56, 96)).numpy()).save("labels/1.png")
    Path("labels/0.swc").write_text("1 0 0 14 0 1.5 -1\n2 0 95 20 0 1.5 1\n")


@pytest.mark.parametrize("inputs", ["images labels", "images/0.png labels/0.swc"])
def test_the_model_carries_all_that_the_command_needs(run, inputs):
    said = run(f"tune {inputs} -o m.safetensors").stdout
    assert "against the default's 0.9" in said and "that it tuned on" in said
    run("vessels images/1.png --model m.safetensors -o found.swc")
    graph = read_swc_graph("found.swc")
    assert graph.summary()["length"] == pytest.approx(95, rel=0.03)


def test_training_goes_on_from_it(run):
    run("tune images/1.png labels/1.png -o m.safetensors")
    Path("c.yaml").write_text("patch: 24\nbatch: 2\nsteps: 2\n")
    run("train images labels --init m.safetensors -o n.safetensors --config c.yaml")
    graph = curvnet.trace_scan("images/1.png", model="n.safetensors")
    assert graph.summary()["length"] == pytest.approx(95, rel=0.03)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("images labels -o m.pt", "use one of .safetensors"),
        ("images/0.png missing.png -o m.safetensors", "missing.png: no such"),
        ("images/0.png labels -o m.safetensors", "images/0.png"),
        ("images/0.png images/1.png -o m.safetensors", "draw white on black"),
    ],
)
def test_a_mistake_is_named(refused, line, words):
    refused(f"tune {line}", words)
