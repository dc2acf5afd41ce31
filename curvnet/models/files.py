"""Model files: safetensors, with the format's version and the settings as JSON in the header.

Loading one runs no code from it.
"""

import json
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path

import torch
from safetensors import safe_open
from safetensors.torch import save as serialise

from curvnet.io.atomic import atomic_output
from curvnet.io.errors import FileError, PathLike, reading
from curvnet.models.model import Model, Settings

FORMAT_VERSION = 1
SHIPPED = ("vessels2d", "vessels3d")


def save(model: Model, path: PathLike) -> None:
    """Write a model and its settings as one file, which `load` opens."""
    if not isinstance(model, Model):
        kind = type(model).__name__
        raise TypeError(f"save got a {kind}: pass a curvnet.Model, or use torch.save")
    header = {"version": FORMAT_VERSION, "settings": asdict(model.settings)}
    tensors = {name: x.detach().cpu().contiguous() for name, x in model.state_dict().items()}
    with atomic_output(path) as temporary:
        temporary.write_bytes(serialise(tensors, {"curvnet": json.dumps(header)}))


def load(
    name: PathLike,
    *,
    polarity: str | None = None,
    spacing: Sequence[float] | None = None,
    sensitivity: float = 1.0,
) -> Model:
    """A shipped model, "vessels2d" or "vessels3d", or a saved one. It is in eval mode, on the CPU.

    Its parameters are frozen, so that it takes the tuned path. `requires_grad_()` thaws them.

    Args:
        name: A shipped model's name, or a path.
        polarity: "bright" or "dark" structures, in place of what the model was trained on.
        spacing: The size of a voxel in array order, which gives the result its units.
        sensitivity: Above 1 finds fainter structures.
    """
    path = Path(__file__).with_name(f"{name}.safetensors") if name in SHIPPED else Path(name)
    if not path.exists():
        raise FileError(f"{name}: no such model; give a file, or one of {', '.join(SHIPPED)}")
    with reading(path, "a curvnet model"), safe_open(path, "pt") as file:
        header = json.loads((file.metadata() or {}).get("curvnet", "null"))
        if header is None:
            raise FileError(f"{path}: not a curvnet model; give a file from `curvnet train`")
        if header["version"] > FORMAT_VERSION:
            raise FileError(f"{path}: has format version {header['version']}; upgrade curvnet")
        settings = Settings(**header["settings"])
        tensors = {key: file.get_tensor(key) for key in file.keys()}  # noqa: SIM118
        # The settings must fit the tensors before they decide how much memory is taken.
        with torch.device("meta"):
            shapes = {key: x.shape for key, x in Model(settings).state_dict().items()}
        if shapes != {key: x.shape for key, x in tensors.items()}:
            raise FileError(f"{path}: its weights do not fit its settings; save the model again")
    settings = replace(settings, polarity=polarity or settings.polarity)
    with torch.random.fork_rng(devices=[]):
        model = Model(settings, spacing=spacing, sensitivity=sensitivity)
    model.load_state_dict(tensors)
    return model.eval().requires_grad_(False)
