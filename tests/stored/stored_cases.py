"""What a user may have saved, written with the public interface alone.

Run as a script in a released checkout, it writes that release's fixtures to the given folder.
Never write a released folder again.
"""

import contextlib
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from click.testing import CliRunner
from PIL import Image
from safetensors.torch import save_file
from torch.utils.data import default_collate

import curvnet
from curvnet import CurvatureLayer, EdgeDetector, VesselDetector, frontends, losses, synthetic
from curvnet.cli import main
from curvnet.training import Model, Settings, TrainingModule, save

MODELS = {
    "unet-2d": Settings(widths=(4, 4)),
    "unet-3d": Settings(dimensions=3, widths=(4, 4)),
    "unet-edges": Settings(task="edges", widths=(4, 4)),
    "mapping-2d": Settings(front_end="network"),
    "mapping-3d": Settings(front_end="affine", dimensions=3),
    "mapping-edges": Settings(task="edges", front_end="monotone"),
}
MODULES = {
    "CurvatureLayer": lambda: CurvatureLayer(learn=("sigma", "gamma"), beta=torch.tensor(0.7)),
    "EdgeDetector": lambda: EdgeDetector(mapping=frontends.MonotoneMapping()),
    "EdgeDetector.paper": EdgeDetector.paper,
    "EdgeDetector.precise": EdgeDetector.precise,
    "VesselDetector": lambda: VesselDetector(
        radii=(1, 4), mapping=frontends.NetworkMapping(4), layer=CurvatureLayer(learn="sigma")
    ),
    "VesselDetector.paper": lambda: VesselDetector.paper(radii=(1, 4)),
    "AffineMapping": lambda: frontends.AffineMapping(learn=True),
    "MonotoneMapping": frontends.MonotoneMapping,
    "NetworkMapping": lambda: frontends.NetworkMapping(1),
    "GradientFrontEnd": lambda: frontends.GradientFrontEnd(mapping=frontends.NetworkMapping(3)),
    "VesselnessFrontEnd": lambda: frontends.VesselnessFrontEnd(
        radii=(1, 4), mapping=frontends.MonotoneMapping()
    ),
    "LogitAdapter": lambda: frontends.LogitAdapter(kind="line"),
    "UNetFrontEnd": lambda: frontends.UNetFrontEnd(widths=(4, 4)),
    "ResNetFrontEnd": lambda: frontends.ResNetFrontEnd(pretrained=False),
    "Model": lambda: Model(Settings(widths=(4, 4))),
    "TrainingModule": lambda: TrainingModule(Model(Settings(front_end="affine", radii=(1, 4)))),
}
TRAININGS = {
    "unet": "train images labels -o unet.safetensors --device cpu --config unet.yaml",
    "mapping": "train images labels -o mapping.safetensors --device cpu --config mapping.yaml",
    "shipped": "train images labels -o shipped.safetensors --device cpu --config shipped.yaml",
}
JOBS = {
    "tree.swc": "vessels picture.png -o tree.swc -o q.npy --tile 32",
    "ridges.swc": "vessels volume.npy -o ridges.swc --mode ridges --radii 1 3 --tile 24",
    "model.swc": "vessels picture.png -o model.swc --model unet-2d.safetensors --tile 32",
    "edges.csv": "edges picture.png -o edges.csv -o edges.png --tile 32",
    "tuned.swc": "vessels practice.png -o tuned.swc --model tuned.safetensors --tile 48",
    "refined.swc": "refine picture.png finished-tree.swc -o refined.swc --tile 32",
}
# The cases that release 0.1.0 could not write.
SINCE_0_2 = {"shipped", "tuned", "tuned.swc", "refined.swc"}


def answer(module, image):
    """One field that a module gives for an image, whatever kind of module it is."""
    if isinstance(module, CurvatureLayer):
        return module(curvnet.Evidence(2 - 4 * image, torch.cat([image, 1 - image], 1))).q
    result = module(image)
    return getattr(result, "q", getattr(result, "unary", result))


def _write_models():
    for name, settings in MODELS.items():
        shape = (32, 32) if settings.dimensions == 2 else (14, 16, 18)
        trees = [synthetic.vessel_tree(shape, seed=seed) for seed in range(5)]
        pairs = [(x.image, losses.Targets.from_graph(x.graph, shape)) for x in trees[1:]]
        images, targets = default_collate(pairs)
        model = Model(settings)
        steps, rate = (120, 0.03) if settings.front_end == "unet" else (3, 0.01)
        adam = torch.optim.Adam(model.parameters(), rate)
        for _ in range(steps):
            adam.zero_grad()
            losses.total(model(images), targets).backward()
            adam.step()
        save(model, f"{name}.safetensors")
        # An ordinary image, one with a hot pixel, and one without noise.
        clean = synthetic.draw(trees[0].graph, shape)
        image = torch.stack([trees[0].image, trees[0].image, clean])
        image[1].flatten()[3] = 6
        _write_output(name, image)


def _write_output(name, image):
    estimate = curvnet.load(f"{name}.safetensors")(image)
    point = estimate.point.permute(1, 0, *range(2, image.ndim))[:, estimate.q[:, 0] > 0.5]
    output = {"image": image, "q": estimate.q, "point": point.contiguous()}
    save_file(output, f"{name}-output.safetensors")


def _write_tuned_model():
    """The picture has a dark tree among fainter ones, and only the first is labelled."""
    wanted, *others = (synthetic.vessel_tree((96, 96), seed=k, noise=0.25) for k in range(3))
    picture = 0.7 - 0.35 * wanted.image - 0.12 * sum(x.image for x in others)
    Image.fromarray((255 * picture[0].clamp(0, 1)).byte().numpy()).save("practice.png")
    Image.fromarray(wanted.mask[0].numpy()).save("practice-mask.png")
    _run("tune practice.png practice-mask.png -o tuned.safetensors --covers all", 0)
    _write_output("tuned", picture[None])


def _write_state_dicts():
    image = synthetic.vessel_tree((32, 32), seed=1).image[None].clamp(0, 1)
    saved = {"image": image}
    pool = 0.05 * torch.randn(4096)
    for name, make in MODULES.items():
        module = make().eval()
        state = module.state_dict()
        for key, x in state.items():
            if x.numel() > 500:  # Views of one small array keep a ResNet's file small.
                state[key] = pool.as_strided(x.shape, (7, 3, 5, 1)[: x.ndim])
            elif x.is_floating_point():
                state[key] = x + 0.05 * torch.rand_like(x)
        module.load_state_dict(state)
        with torch.no_grad():
            saved[name] = {"state": state, "output": answer(module, image)}
    torch.save(saved, "state-dicts.pt")


def _run(line, code):
    result = CliRunner().invoke(main, line.split())
    assert result.exit_code == code, result.output


def _write_checkpoints():
    Path("images").mkdir(), Path("labels").mkdir()
    for k in range(2):
        tree = synthetic.vessel_tree((40, 40), seed=k)
        Image.fromarray((60 + 120 * tree.image[0]).byte().numpy()).save(f"images/{k}.png")
        Image.fromarray(tree.mask[0].numpy()).save(f"labels/{k}.png")

    def interrupt(module, *_):
        if module.global_step == 3:
            raise KeyboardInterrupt

    settings = {"unet": "widths: [4]", "mapping": "front_end: monotone", "shipped": ""}
    for name, own in settings.items():
        Path(f"{name}.yaml").write_text(
            f"patch: 24\nbatch: 2\nsteps: 4\nvalidate_every: 2\n{own}\n"
        )
        _run(TRAININGS[name], 0)
        Path(f"{name}.safetensors").rename(f"{name}-finished.safetensors")
        with mock.patch.object(TrainingModule, "on_train_batch_start", interrupt):
            _run(TRAININGS[name], 130)
        for log in Path(f"{name}-training").iterdir():
            if log.suffix != ".ckpt":
                log.unlink()


def _write_jobs():
    picture = synthetic.vessel_tree((64, 96), seed=2).image[0]
    Image.fromarray((60 + 120 * picture).byte().numpy()).save("picture.png")
    volume = synthetic.vessel_tree((16, 24, 48), seed=2).image[0]
    np.save("volume.npy", (60 + 120 * volume).byte().numpy())
    for output, line in JOBS.items():
        # The command deletes its tiles at the end. Here it cannot, and every second one goes.
        with mock.patch.object(Path, "unlink"):
            _run(line, 0)
        Path(output).rename(f"finished-{output}")
        for path in sorted(Path(f"{output}.tiles").glob("solve-*"))[1::2]:
            path.unlink()
    for path in ("q.npy", "edges.png", "tree.swc.tiles/q.raw", *Path().glob(".part-*")):
        Path(path).unlink()


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir()
    torch.manual_seed(0)
    with contextlib.chdir(sys.argv[1]):
        _write_models()
        _write_tuned_model()
        _write_state_dicts()
        _write_checkpoints()
        _write_jobs()
