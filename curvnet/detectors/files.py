"""Model files: safetensors, with the format's version, settings and constants in the header.

Loading one runs no code from it.
"""

import inspect
import json
import warnings
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import torch
from safetensors import safe_open
from safetensors.torch import save as serialise

from curvnet.detectors.constants import constants_of, restore_constants
from curvnet.detectors.model import Model
from curvnet.detectors.settings import MAPPINGS, Settings
from curvnet.errors import FileError, PathLike, reading
from curvnet.frontends.base import check_radii
from curvnet.frontends.classical.vesselness import DEFAULT_RADII
from curvnet.io.atomic import atomic_output
from curvnet.layer import CurvatureLayer

FORMAT_VERSION = 3
SHIPPED = ("vessels2d", "vessels3d")

# Without limits, a damaged or hostile file could ask for any amount of time or memory. These lie
# far above real use.
MAX_LEVELS = 8
MAX_RADII, LARGEST_RADIUS, LONGEST_GAP = 32, 200, 100
MAX_COUNTS = {"iterations": 200, "inner_steps": 100, "sweeps": 100}


def save(model: Model, path: PathLike) -> None:
    """Write a model to one file, which `load` opens again.

    The file is in the safetensors format. It holds the weights, the model's `training.Settings` and
    its constants, so later releases of curvnet open it as the same model. A changed `polarity` and
    changed settings of the layer are kept. The `spacing`, `sensitivity` and `radii` that were given
    to `load` or assigned later are not: pass them to `load` again.

    Args:
        model: A model from `load` or `tune`, or a `training.Model`, on any device.
        path: The file to write, by custom ending in ".safetensors". One that exists is replaced.

    Raises:
        TypeError: If `model` is any other module, such as an `EdgeDetector` or a `VesselDetector`.
        ValueError: If the file cannot be written, or the model exceeds what a file may hold: 8
            levels of a U-Net, 200 iterations, 100 inner steps, 100 sweeps, a `max_gap` of 100, or
            32 radii of which the largest is from 0.2 to 200 voxels.

    Warns:
        UserWarning: If the model has a `sensitivity` or `radii` that the file will not hold.

    Example:
        Keep a copy of a shipped model that looks for dark vessels.

        >>> import curvnet
        >>> model = curvnet.load("vessels2d", polarity="dark")
        >>> curvnet.save(model, "dark_vessels.safetensors")
        >>> curvnet.load("dark_vessels.safetensors").polarity
        'dark'
    """
    if not isinstance(model, Model):
        kind = type(model).__name__
        raise TypeError(f"save got a {kind}: pass a curvnet.training.Model, or use torch.save")
    header = {"version": FORMAT_VERSION, "settings": complete_settings(model.settings)}
    header["constants"] = constants_of(model)
    tensors = {name: x.detach().cpu().contiguous() for name, x in model.state_dict().items()}
    with atomic_output(path) as temporary:
        temporary.write_bytes(serialise(tensors, {"curvnet": json.dumps(header)}))
    if left_out := _not_stored(model):
        remedy = "pass the same to load again, or the model will give another result"
        warnings.warn(f"{path} does not hold {' and '.join(left_out)}: {remedy}", stacklevel=2)


def _empty_model(settings: Settings, spacing: Sequence[float] | None = None) -> Model:
    """A model on the meta device, which takes no memory and leaves the random state alone."""
    with torch.device("meta"), torch.random.fork_rng(devices=[]):
        return Model(settings, spacing=spacing)


@lru_cache(8)
def _shapes_for(header: str) -> dict[str, torch.Size]:
    """Those of the weights for some settings and constants in JSON, which are checked too."""
    settings, constants = json.loads(header)
    restore_constants(model := _empty_model(Settings(**settings)), constants)
    return {key: x.shape for key, x in model.state_dict().items()}


def _not_stored(model: Model) -> list[str]:
    """The arguments of `load` that the model's file would need to give the model's result."""
    names = [f"sensitivity={model.sensitivity:g}"] * (model.sensitivity != 1)
    if (radii := getattr(model.front_end, "radii", None)) is not None:
        stored = _empty_model(model.settings, model.spacing).front_end.radii
        names += [f"radii=({min(radii):g}, {max(radii):g})"] * (radii != stored)
    return names


def load(
    name: PathLike,
    *,
    polarity: str | None = None,
    spacing: Sequence[float] | None = None,
    sensitivity: float = 1.0,
    radii: Sequence[float] | None = None,
) -> Model:
    """Open a trained model: one that comes with curvnet, or one of your own.

    Two models come with curvnet, so nothing is downloaded. "vessels2d" finds the centre-lines of
    vessels, neurites and the like in images, and "vessels3d" finds them in volumes. Both were
    trained on generated images alone, and take any range of values. Opening a file runs no code
    from it.

    Args:
        name: "vessels2d", "vessels3d", or the path of a file from `save`, ``curvnet tune`` or
            ``curvnet train``.
        polarity: "bright" for vessels that are brighter than their background, or "dark". By
            default it is the one in the file, which is "bright" for the shipped models.
        spacing: The size of a voxel along each axis, as (y, x) or (z, y, x). Positions and radii
            come out in its unit. By default it is 1 along each.
        sensitivity: A positive factor. Above 1 finds fainter structures, and below 1 only clearer
            ones.
        radii: The least and the largest radius of a vessel, above 0 and in the unit of `spacing`.
            By default they are the model's own. The shipped models look for radii of up to about 60
            voxels.

    Returns:
        A `training.Model`, which is a `Detector`. Call it with images of shape ``(B, C, H, W)`` or
        volumes of shape ``(B, C, Z, H, W)`` to get an `Estimate`. It is on the CPU and in eval
        mode. Its parameters are frozen, which saves memory: call ``requires_grad_()`` on it before
        you train it further.

    Raises:
        ValueError: If the file is missing, damaged, not a curvnet model or from a newer release, or
            if `radii` are given for a model of edges.

    Example:
        A bright bar covers rows 14 to 18, and a pixel is 0.5 µm wide. So its axis is at y = 8 µm.

        >>> import torch
        >>> import curvnet
        >>> image = torch.zeros(1, 1, 32, 48)
        >>> image[..., 14:19, :] = 1
        >>> model = curvnet.load("vessels2d", spacing=(0.5, 0.5))
        >>> graph = curvnet.trace(model(image))[0]
        >>> len(graph.polylines())
        1
        >>> round(graph.points[:, 0].median().item(), 1)
        8.0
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
            # The real model is built only once the file's tensors are known to fit its settings.
            constants = header.get("constants", {})
            shapes = _shapes_for(json.dumps([header["settings"], constants]))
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
        limits = f"up to {MAX_RADII} of them, the largest from 0.2 to {LARGEST_RADIUS} voxels"
        raise ValueError(f"radii are out of range: pass {limits}")
    whole = asdict(replace(settings, layer=layer, radii=radii))
    return json.loads(json.dumps(whole, default=_for_json))


def _for_json(value: Any) -> Any:
    """A tensor, a NumPy value or a set, in a form that JSON can hold."""
    return value.tolist() if hasattr(value, "tolist") else sorted(value)
