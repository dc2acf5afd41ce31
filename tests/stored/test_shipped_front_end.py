"""A model file with the shipped models' front-end keeps its result. Run this to write one."""

from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file, save_file

import curvnet

HERE = Path(__file__).with_name("format-2")
TUNED = {"radii": [0.5, 20], "shift": 0.75, "coarseness": 1.0, "tracing": {"min_length": 12.0}}


@pytest.mark.parametrize("name", ["general-2d", "general-3d", "tuned-2d"])
def test_it_gives_its_result(name):
    expected = load_file(HERE / f"{name}-output.safetensors")
    estimate = curvnet.load(HERE / f"{name}.safetensors")(expected["image"].float())
    on = expected["q"] > 0.5
    assert on.sum() > 50 and estimate.radius[on].max() > 6
    torch.testing.assert_close(estimate.q, expected["q"].float(), atol=5e-3, rtol=0)
    found = estimate.point.transpose(0, 1)[:, on[:, 0]]
    torch.testing.assert_close(found, expected["point"], atol=5e-3, rtol=0)


def test_a_tuned_model_keeps_its_tracing():
    assert curvnet.load(HERE / "tuned-2d.safetensors").tracing == TUNED["tracing"]


def write(name, dimensions, **tuned):
    """Its weights are random, but for a few that find bright places on every level."""
    from curvnet.training import Model, Settings, save

    torch.manual_seed(0)
    settings = Settings(front_end="general", dimensions=dimensions, widths=(2, 3), **tuned)
    model = Model(settings).eval()
    network = model.requires_grad_(False).front_end.network
    for parameter in network.parameters():
        parameter *= 0.2
    network.stem.weight[0, 1][(1,) * dimensions], network.head.weight[0, 0] = 1.0, -9.0
    if dimensions == 2:
        network.up[0][0].weight[0, 0, 1, 1] = 1.0
    network.shape_head.bias[:2] = torch.tensor([1.3, 1.0])
    image = curvnet.synthetic.vessel_tree((61, 70) if dimensions == 2 else (13, 22, 24), noise=0.1)
    image = image.image[None].half()
    image[..., 2:12, :] += 1
    estimate = model(image.float())
    q = estimate.q.half()
    point = estimate.point.transpose(0, 1)[:, q[:, 0] > 0.5].contiguous()
    save(model, HERE / f"{name}.safetensors")
    outputs = {"image": image, "q": q, "point": point}
    save_file(outputs, HERE / f"{name}-output.safetensors")


if __name__ == "__main__":
    HERE.mkdir()
    write("general-2d", 2), write("general-3d", 3), write("tuned-2d", 2, **TUNED)
