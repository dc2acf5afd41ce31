import os
import re
from pathlib import Path
from urllib.error import URLError

import numpy as np
import pytest
import torch
import torchvision
from PIL import Image
from safetensors.torch import save_file

import curvnet
from curvnet import synthetic
from curvnet.cli.demo import practice_picture
from curvnet.cli.train import _FRONT_ENDS
from curvnet.detectors.settings import FRONT_ENDS
from curvnet.io.geometry import Geometry
from curvnet.io.graphs import write_graph
from curvnet.io.pictures import write_picture
from curvnet.io.volumes import write_scan
from curvnet.training import TrainingModule

TRAIN = "train images labels -o m.safetensors --device cpu --config c.yaml"


@pytest.fixture(autouse=True)
def folders(run):
    """Two colour pictures of a dark ring, which serves as a vessel and as a boundary."""
    Path("images").mkdir(), Path("labels").mkdir()
    for k in range(2):
        ring = (synthetic.disc((40, 40), 12 + k) - synthetic.disc((40, 40), 10 + k))[0].numpy()
        colour = (1 - 0.6 * ring[..., None]) * [250, 180, 90]
        Image.fromarray(colour.astype(np.uint8)).save(f"images/{k}_training.tif")
        Image.fromarray(ring > 0.5).save(f"labels/{k}_manual1.gif")
    configure("")


def configure(text):
    Path("c.yaml").write_text(f"patch: 24\nbatch: 2\nsteps: 4\nvalidate_every: 2\n{text}")


def weights():
    return curvnet.load("m.safetensors").state_dict()


def test_the_flag_offers_every_front_end():
    assert tuple(_FRONT_ENDS) == FRONT_ENDS


@pytest.mark.parametrize(
    ("task", "front_end"),
    [("vessels", "unet"), ("vessels", "network"), ("edges", "unet"), ("edges", "monotone")],
)
def test_two_folders_give_a_model_that_the_command_takes(run, task, front_end):
    said = run(f"{TRAIN} --task {task} --front-end {front_end} --steps 3").stdout
    assert "step 3: loss" in said and ("dark vessels" in said) == (task == "vessels")
    run(f"{task} images/0_training.tif --model m.safetensors -o found.svg")


@pytest.mark.parametrize("front_end", ["--front-end unet", "--front-end affine", ""])
def test_volumes_of_different_spacings_train_with_swc_files(run, front_end):
    Path("scans").mkdir(), Path("trees").mkdir()
    for k, spacing in enumerate([(1.0, 0.5, 0.5), (2.0, 2.0, 2.0)]):
        sample = synthetic.vessel_tree((16, 20, 24), seed=k, spacing=spacing)
        geometry = Geometry((16, 20, 24), spacing, (5, -7, 30), frame="RAS", unit="mm")
        write_scan(f"scans/{k}.nii.gz", sample.image[0].numpy(), geometry)
        write_graph(f"trees/{k}.swc", sample.graph, geometry)
    run(TRAIN.replace("images labels", "scans trees") + f" {front_end} --steps 2")
    run("vessels scans/0.nii.gz --model m.safetensors -o found.swc")


def test_an_interrupted_run_resumes(run, refused, monkeypatch):
    configure("widths: [4]")
    refused(f"{TRAIN} --resume", "no run to resume")
    run(TRAIN)
    unbroken = weights()
    Path("m.safetensors").unlink()

    def interrupt(module, *_):
        if module.global_step == 3:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(TrainingModule, "on_train_batch_start", interrupt)
        run(TRAIN, code=130)
    refused(f"{TRAIN} --resume --polarity bright", "last.ckpt: cannot resume: polarity was dark")
    refused(f"{TRAIN} --resume --within labels", "the data's checksum was")
    assert "step 2" not in run(f"{TRAIN} --resume").stdout
    torch.testing.assert_close(weights(), unbroken, rtol=0, atol=0)
    Path("m-training/last.ckpt").write_bytes(b"PK cut short")
    refused(f"{TRAIN} --resume", "cannot be read as a checkpoint")


def test_fine_tuning_starts_from_the_model(run, refused):
    configure("widths: [4]\nseed: 5")
    run(TRAIN)
    before = weights()
    configure("learning_rate: 1e-9")
    run(f"{TRAIN} --init m.safetensors")
    assert torch.allclose(weights()["front_end.head.weight"], before["front_end.head.weight"])
    refused(f"{TRAIN} --init m.safetensors --task edges", "task comes from the model")


def test_two_processes_train_through_the_end_of_the_warm_up(run):
    configure("widths: [4]")
    threads, variables = torch.get_num_threads(), dict(os.environ)
    run(f"{TRAIN} --steps 8")
    alone = weights()
    run(f"{TRAIN} --steps 8 --devices 2")
    saved = torch.load("m-training/last.ckpt", weights_only=True)
    assert (saved["global_step"], saved["curvnet"]["settings"]["devices"]) == (8, 2)
    for name, value in weights().items():
        assert torch.equal(value, saved["state_dict"][f"model.{name}"]) or "head.bias" in name
    # The second process saw patches of its own, and the layer took part.
    assert not torch.equal(weights()["front_end.head.weight"], alone["front_end.head.weight"])
    model = curvnet.load("m.safetensors")
    assert model.layer.sigma.item() != pytest.approx(model.settings.layer["sigma"], rel=1e-5)
    assert (torch.get_num_threads(), dict(os.environ)) == (threads, variables)


def test_a_resnet_takes_a_file_where_it_cannot_download(run, refused, monkeypatch):
    def offline(*_, **__):
        raise URLError("no network")

    monkeypatch.setattr(torchvision.models.WeightsEnum, "get_state_dict", offline)
    refused(f"{TRAIN} --front-end resnet18", "give --weights FILE")
    save_file({"conv1.weight": torch.zeros(3)}, "other.safetensors")
    refused(f"{TRAIN} --front-end resnet18 --weights other.safetensors", "not the weights of")
    state = torchvision.models.resnet18().state_dict()
    torch.save(state, "resnet.pth")
    configure("learning_rate: 1e-9")
    run(f"{TRAIN} --front-end resnet18 --weights resnet.pth")
    assert torch.allclose(weights()["front_end.backbone.conv1.weight"], state["conv1.weight"])


@pytest.mark.parametrize(
    ("flags", "config", "words"),
    [
        ("-o m.pt", "", "use one of .safetensors"),
        ("-o missing/m.safetensors", "", "does not exist"),
        ("--within missing", "", "no such folder"),
        ("--task edges --polarity dark", "", "polarity means nothing"),
        ("--task vessels --front-end resnet18", "", "finds edges"),
        ("", "epochs: 3", "epochs: unknown key"),
        ("", "learning_rate: -1", "learning_rate is -1"),
        ("", "layer: {iterations: 1000}", "iterations is 1000"),
    ],
)
def test_a_mistake_is_named_before_training(refused, flags, config, words):
    configure(config)
    own = TRAIN.replace("-o m.safetensors", "") if flags.startswith("-o") else TRAIN
    refused(f"{own} {flags}", words)


def test_vessels_start_from_the_shipped_model_and_resume_with_its_tuning(run, monkeypatch):
    configure("learning_rate: 1e-9")
    assert "Starting from the shipped model for dark vessels" in run(TRAIN).stdout
    unbroken = curvnet.load("m.safetensors")
    torch.testing.assert_close(unbroken.state_dict(), curvnet.load("vessels2d").state_dict())
    monkeypatch.setattr("curvnet.training.starts.tuned_start", None)
    run(f"{TRAIN} --resume")
    assert curvnet.load("m.safetensors").settings == unbroken.settings


def test_snapping_says_how_far_the_labels_moved_and_draws_them(run, refused):
    for k in range(2):
        ring = synthetic.disc((40, 40), 15 + k) - synthetic.disc((40, 40), 13 + k)
        Image.fromarray(ring[0].numpy() > 0.5).save(f"labels/{k}_manual1.gif")
    configure("widths: [4]")
    said = run(f"{TRAIN} --snap 6").stdout
    assert float(said.split("Snapped the labels by ")[1].split()[0]) == pytest.approx(3, abs=0.3)
    red, green, _ = np.array(Image.open("m-training/snapped.png")).T == 255
    for drawn, radius in ((red, 11), (green, 14)):
        assert np.hypot(*(np.argwhere(drawn) - 19.5).T).mean() == pytest.approx(radius, abs=0.3)
    refused(f"{TRAIN} --snap 5 --resume", "snap was 6.0")
    refused(f"{TRAIN} --snap 5 --task edges", "leave it out for edges")


def test_the_last_steps_score_is_near_that_of_the_saved_model(run):
    """The faint trees need a high threshold at first, but not once the network has learned."""
    for folder, picture in zip(("images", "labels"), practice_picture(seed=0), strict=True):
        Path(folder).mkdir(exist_ok=True)
        write_picture(f"{folder}/tree.png", picture[48:144, 16:112])
    Path("small.yaml").write_text("steps: 80\npatch: 48\nbatch: 4\n")
    said = run("train images labels -o model.safetensors --config small.yaml --device cpu").stdout
    *_, last, final = map(float, re.findall(r", score ([\d.]+)", said))
    assert final > 0.6 and last > final - 0.2
