import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch

import curvnet
from curvnet import metrics, synthetic
from curvnet.errors import ResultWarning
from curvnet.labels import regions
from curvnet.labels.reading import from_arrays
from curvnet.labels.truth import Truth
from curvnet.tuning.search import with_settings

SHAPE = 128, 160


def scene(make, seed):
    """Two long dark lines that are wanted, among short ones of the same look that are not."""
    rows = np.random.default_rng(seed).uniform(-4, 4, 4)
    wanted = make.graph(
        make.polyline((12 + rows[0], 0), (12 + rows[1], 159)),
        make.polyline((115 + rows[2], 0), (115 + rows[3], 159)),
        radius=1.5,
    )
    dashes = [
        make.polyline((y, x), (y + seed, x + 20)) for y in (40, 62, 84) for x in (15, 70, 120)
    ]
    return 1 - make.image(SHAPE, wanted, make.graph(*dashes, radius=1.5)), wanted


def f_of(graph, truth):
    return metrics.tree_score(graph, truth, tolerance=2).f


@pytest.fixture(scope="module")
def tuned(make):
    image, wanted = scene(make, 0)
    return curvnet.tune(image, wanted.fill(SHAPE))


def test_it_learns_what_is_wanted_and_that_holds_on_another_picture(make, tuned):
    image, wanted = scene(make, 1)
    assert tuned.polarity == "dark" and f_of(curvnet.trace_scan(image, tuned), wanted) > 0.97
    # 320 pixels are wanted, and the default finds 180 more.
    assert tuned.report.default_score == pytest.approx(2 * 320 / (2 * 320 + 180), abs=0.03)
    assert tuned.report.score > 0.97 and "on the image that it tuned on" in str(tuned.report)


def test_every_way_to_trace_takes_the_saved_settings_unless_others_are_given(make, tmp_path):
    image, wanted = scene(make, 1)
    tuned = with_settings(curvnet.load("vessels2d", polarity="dark"), tracing={"min_length": 60})
    curvnet.save(tuned, path := tmp_path / "m.safetensors")
    estimate = curvnet.load(path)(torch.from_numpy(image)[None, None])
    graphs = [curvnet.trace(estimate)[0], curvnet.trace_scan(image, model=path, tile=64)]
    assert [x.summary()["pieces"] for x in graphs] == [2, 2]
    assert min(f_of(x, wanted) for x in graphs) > 0.97
    graphs = [
        curvnet.trace(estimate, min_length=5)[0],
        curvnet.trace_scan(image, tuned, min_length=5),
    ]
    assert [x.summary()["pieces"] for x in graphs] == [11, 11]


def test_the_default_is_kept_where_nothing_is_better():
    image = synthetic.vessel_tree((64, 64)).image
    default = curvnet.load("vessels2d")
    shares = []
    model = curvnet.tune(image[0], curvnet.trace(default(image[None]))[0], progress=shares.append)
    assert "default is kept" in str(model.report) and model.report.score == pytest.approx(1)
    assert torch.equal(model(image[None]).q, default(image[None]).q)
    assert shares == sorted(shares) and shares[-1] == 1


def test_it_finds_vessels_that_are_too_faint_for_the_default(make):
    lines = make.graph(*(make.polyline((y, 0), (y + 9, 159)) for y in (20, 55, 90)), radius=0.8)
    noise = np.random.default_rng(0).normal(0, 1.0, SHAPE)
    model = curvnet.tune(0.85 * synthetic.draw(lines, SHAPE)[0].numpy() + noise, lines)
    assert model.settings.shift < 0 and model.report.score > model.report.default_score + 0.05


@pytest.mark.parametrize(("count", "covers"), [(8, "all"), (3, "box"), (0, "near")])
def test_labels_of_a_part_are_told_from_complete_ones(make, count, covers):
    curves = [make.polyline((y, 0), (y, 159)) for y in range(8, 128, 16)]
    strokes = [curves[0][:30], curves[-1][-30:]]
    label, found = make.graph(*(curves[:count] or strokes)), make.graph(*curves)
    labelled = from_arrays("", np.zeros(SHAPE), label, None, None)
    assert regions.seems_to_cover([labelled], [found]) == covers
    counts = Truth(regions.covered(labelled, covers)).compare(found)
    assert counts.recall == 1 and counts.precision > (0.7 if covers == "near" else 0.99)


def test_unlabelled_vessels_do_not_make_it_blind(make):
    curves = [make.polyline((y, 0), (y + 3, 99)) for y in range(10, 100, 20)]
    image, label = make.image((100, 100), make.graph(*curves, radius=1.5)), make.graph(curves[0])
    with pytest.warns(ResultWarning, match="only the box around the labels counted"):
        models = [curvnet.tune(image, label)]
    models.append(curvnet.tune(image, label, within=np.indices((100, 100))[0] < 22))
    for model in models:
        assert model.report.score > 0.97
        assert curvnet.trace_scan(image, model).summary()["pieces"] == 5


def test_rough_labels_are_told_and_snapping_mends_them(make):
    line = make.graph(make.polyline((20, 0), (24, 79)), radius=1.0)
    image, rough = (
        make.image((48, 80), line),
        replace(line, points=line.points + torch.tensor([-3.5, 0])),
    )
    with pytest.warns(ResultWarning, match="--snap"):
        curvnet.tune(image, rough, covers="all")
    assert curvnet.tune(image, rough, snap=6).report.score > 0.97


def test_a_volume_with_thick_slices():
    spacing = 2.0, 1.0, 1.0
    sample = synthetic.vessel_tree((12, 32, 32), spacing=spacing)
    model = curvnet.tune(-sample.image[0], sample.graph, spacing=spacing)
    assert (model.polarity, model.spacing) == ("dark", spacing) and model.report.score > 0.9


def test_of_a_large_image_it_takes_the_part_with_the_labels(make):
    image = np.zeros((1500, 3000), np.float32)
    image[1400, 2500:2900] = 1
    label = make.graph(make.polyline((1400, 2500), (1400, 2899)))
    part = regions.cropped(from_arrays("", image, label, None, None))
    assert part.image.numel() <= 1024**2
    assert (part.image[0][tuple(part.label.points.long().T)] == 1).all()


@pytest.mark.parametrize("coarseness", [-1.0, 2.0])
def test_coarseness_favours_thick_curves_and_is_the_same_in_tiles(make, coarseness):
    thin, thick = (
        make.graph(make.polyline((y, 0), (y, 199)), radius=r) for y, r in ((10, 0.5), (115, 4))
    )
    image, default = make.image((128, 200), thin, thick), curvnet.load("vessels2d")
    model, batch = (
        with_settings(default, coarseness=coarseness),
        torch.from_numpy(image)[None, None],
    )
    change = (model.evidence(batch).unary - default.evidence(batch).unary)[0, 0].mean(1)
    assert (change[10] - change[115]).sign() == np.sign(coarseness)
    q = curvnet.process_scan(image, model, tile=64, keep=["q"]).q()
    np.testing.assert_allclose(q, model(batch).q[0, 0], atol=0.05)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"labels": np.zeros((20, 30))}, "nothing is labelled"),
        ({"labels": np.ones((20, 30))}, "100% of it is labelled"),
        ({"labels": np.eye(9)}, "has shape"),
        ({"labels": "mask.png"}, "both paths and arrays"),
        ({"images": np.zeros((20, 30, 3))}, "pass one channel"),
        ({"images": [np.zeros((20, 30))]}, "a label for each"),
        ({"within": np.zeros((20, 30))}, "nothing is labelled"),
        ({"covers": "most"}, "covers"),
        ({"snap": -1}, "snap"),
    ],
)
def test_a_mistake_is_named(change, words):
    with pytest.raises((ValueError, TypeError), match=words):
        curvnet.tune(**{"images": np.eye(20, 30), "labels": np.eye(20, 30)} | change)


def test_it_needs_no_lightning():
    code = "import sys, curvnet, curvnet.cli; curvnet.tune, curvnet.save; print(*sys.modules)"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert not {"lightning", "yaml", "torchvision"} & set(run.stdout.split())
