"""Model files: safetensors, with the format's version, settings and constants in the header.

Loading one runs no code from it.
"""

import inspect
import json
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch
from safetensors import safe_open
from safetensors.torch import save as serialise

from curvnet.detectors.constants import constants_of, restore_constants
from curvnet.detectors.model import MAPPINGS, Model, Settings
from curvnet.errors import FileError, PathLike, reading
from curvnet.frontends.base import check_radii
from curvnet.frontends.vesselness import DEFAULT_RADII
from curvnet.io.atomic import atomic_output
from curvnet.layer import CurvatureLayer

FORMAT_VERSION = 2
SHIPPED = ("vessels2d", "vessels3d")

# A few bytes of header could ask for any amount of work. These limits lie far above real use.
MAX_LEVELS = 8
MAX_RADII, LARGEST_RADIUS, LONGEST_GAP = 32, 200, 100
MAX_COUNTS = {"iterations": 200, "inner_steps": 100, "sweeps": 100}


def save(model: Model, path: PathLike) -> None:
    """Write a model and its settings as one file, which `load` opens."""
    if not isinstance(model, Model):
        kind = type(model).__name__
        raise TypeError(f"save got a {kind}: pass a curvnet.training.Model, or use torch.save")
    header = {"version": FORMAT_VERSION, "settings": complete_settings(model.settings)}
    header["constants"] = constants_of(model)
    tensors = {name: x.detach().cpu().contiguous() for name, x in model.state_dict().items()}
    with atomic_output(path) as temporary:
        temporary.write_bytes(serialise(tensors, {"curvnet": json.dumps(header)}))


def load(
    name: PathLike,
    *,
    polarity: str | None = None,
    spacing: Sequence[float] | None = None,
    sensitivity: float = 1.0,
    radii: Sequence[float] | None = None,
) -> Model:
    """A shipped model, "vessels2d" or "vessels3d", or a saved one. It is in eval mode, on the CPU.

    Its parameters are frozen, so that a call keeps nothing for gradients.
    `requires_grad_()` thaws them.

    Args:
        name: A shipped model's name, or a path.
        polarity: "bright" or "dark" structures, in place of what the model was trained on.
        spacing: The size of a voxel in array order, which gives the result its units.
        sensitivity: Above 1 finds fainter structures.
        radii: The least and the largest radius of a vessel, in the units of `spacing`.
    """
    path = Path(__file__).with_name(f"{name}.safetensors") if name in SHIPPED else Path(name)
    if not path.exists():
        raise FileError(f"{name}: no such model; give a file, or one of {', '.join(SHIPPED)}")
    with reading(path, "a curvnet model"), safe_open(path, "pt") as file:
        header = json.loads((file.metadata() or {}).get("curvnet", "null"))
        if header is None:
            raise FileError(f"{path}: not a curvnet model; give one from curvnet tune or train")
        if header["version"] > FORMAT_VERSION:
            raise FileError(f"{path}: has format version {header['version']}; upgrade curvnet")
        try:
            settings = Settings(**header["settings"])
            complete_settings(settings)
            # The settings must fit the tensors before they decide how much memory is taken.
            with torch.device("meta"), torch.random.fork_rng(devices=[]):
                outline = Model(settings)
            shapes = {key: x.shape for key, x in outline.state_dict().items()}
            restore_constants(outline, constants := header.get("constants", {}))
        except FileError:
            raise
        except (TypeError, ValueError) as error:
            cause = f"its settings are not valid ({str(error)[:160]})"
            raise FileError(f"{path}: {cause}; save the model again") from error
        tensors = {key: file.get_tensor(key) for key in file.keys()}  # noqa: SIM118
        if shapes != {key: x.shape for key, x in tensors.items()}:
            raise FileError(f"{path}: its weights do not fit its settings; save the model again")
        if not all(x.isfinite().all() for x in tensors.values()):
            raise FileError(f"{path}: its weights hold NaN or infinity; train the model again")
    settings = replace(settings, polarity=polarity or settings.polarity)
    with torch.random.fork_rng(devices=[]):
        model = Model(settings, spacing=spacing, sensitivity=sensitivity)
    restore_constants(model, constants)
    model.load_state_dict(tensors)
    if radii is not None:
        if model.task != "vessels":
            raise ValueError(f"{name}: this model finds edges, which have no radii; leave them out")
        model.front_end.radii = check_radii(radii)
    return model.eval().requires_grad_(False)


def complete_settings(settings: Settings) -> dict[str, Any]:
    """A model's settings with the defaults written out, so that new defaults cannot change it.

    Raises:
        ValueError: If they exceed what a file may ask for.
    """
    defaults = {name: x.default for name, x in inspect.signature(CurvatureLayer).parameters.items()}
    layer, radii = defaults | settings.layer, settings.radii
    if not radii and settings.task == "vessels" and settings.front_end in MAPPINGS:
        radii = DEFAULT_RADII[settings.dimensions]
    for name, most in MAX_COUNTS.items():
        if layer[name] > most:
            raise ValueError(f"{name} is {layer[name]}: pass at most {most}")
    if settings.tracing.get("max_gap", 0) > LONGEST_GAP:
        raise ValueError(f"max_gap is {settings.tracing['max_gap']}: pass at most {LONGEST_GAP}")
    if len(settings.widths) > MAX_LEVELS:
        raise ValueError(f"widths has {len(settings.widths)} levels: pass at most {MAX_LEVELS}")
    if radii and (len(radii) > MAX_RADII or not 0.2 <= max(radii) <= LARGEST_RADIUS):
        limits = f"up to {MAX_RADII}, the largest from 0.2 to {LARGEST_RADIUS} voxels"
        raise ValueError(f"radii are out of range: pass {limits}")
    whole = asdict(replace(settings, layer=layer, radii=radii))
    return json.loads(json.dumps(whole, default=_plain))


def _plain(value: Any) -> Any:
    """A tensor, a NumPy value or a set, for JSON."""
    return value.tolist() if hasattr(value, "tolist") else sorted(value)
