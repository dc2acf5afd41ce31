"""Which model a run of ``curvnet train`` starts from, and the defaults that follow from that."""

from collections.abc import Mapping
from typing import Any

import torch
from tqdm import tqdm

from curvnet.detectors.files import SHIPPED, complete_settings, load
from curvnet.detectors.model import FRONT_ENDS, GENERAL, MAPPINGS, RESNETS, Model
from curvnet.errors import check_choice, check_count
from curvnet.training.data import PairedFolders
from curvnet.training.shipped import bench_of, tuned_start
from curvnet.training.weights import pretrained_model
from curvnet.tuning.run import described
from curvnet.tuning.search import with_settings

NETWORK_STEPS, SHIPPED_STEPS, MAPPING_STEPS = 2000, 600, 150
VALIDATIONS = 5

_MODEL_KEYS = ("front_end", "polarity", "widths", "radii", "layer")
# Any of these asks for a model of its own in place of the shipped one.
_OWN_MODEL = ("init", "front_end", "widths", "radii", "layer", "weights")
# What `tune` chooses.
_TUNED = ("polarity", "radii", "shift", "coarseness", "tracing")


def starts_from_shipped(given: Mapping[str, Any], resumed: Mapping[str, Any] | None) -> bool:
    """`resumed` holds the settings in the checkpoint of the run that goes on."""
    if given.get("init") in SHIPPED:
        return True
    if given.get("task") == "edges" or given.get("colour") or given.keys() & _OWN_MODEL:
        return False
    return resumed is None or resumed.get("front_end") == GENERAL


def with_defaults(given: Mapping[str, Any], shipped: bool) -> dict[str, Any]:
    config = dict(given)
    if "init" in given:
        start = load(given["init"])
        own = complete_settings(start.settings)
        if shipped := own["front_end"] == GENERAL:  # It is a U-Net too.
            own["front_end"] = "unet"
        for key in ("task", "front_end", "widths", "radii", "layer", "weights"):
            if key in given and given[key] != own.get(key):
                raise ValueError(f"{key} comes from the model of init: leave one of the two out")
        config |= {"task": start.task, "front_end": own["front_end"], "colour": start.channels == 3}
    kind = check_choice("front_end", config.setdefault("front_end", "unet"), FRONT_ENDS)
    task = config.setdefault("task", "edges" if kind in RESNETS else "vessels")
    for key, applies in {
        "weights": kind in RESNETS,
        "widths": kind == "unet",
        "radii": kind in MAPPINGS and task == "vessels",
        "polarity": task == "vessels",
    }.items():
        if key in given and not applies:
            raise ValueError(f"{key} means nothing to {kind} on {task}: leave it out")
    usual = MAPPING_STEPS if kind in MAPPINGS else SHIPPED_STEPS if shipped else NETWORK_STEPS
    steps = config.setdefault("steps", usual)
    config.setdefault("validate_every", min(500, -(-check_count("steps", steps, 1) // VALIDATIONS)))
    config.setdefault("colour", kind not in MAPPINGS and not shipped)
    if "spacing" in config:
        config["spacing"] = config["spacing"][::-1]
    return config


def from_shipped(
    config: Mapping[str, Any],
    data: PairedFolders,
    resumed: Mapping[str, Any] | None,
    device: torch.device,
) -> Model:
    """Tuned to the training images. A run that goes on keeps what was chosen for it."""
    model = load(config.get("init", f"vessels{len(data.examples[0].spacing)}d"))
    data.check_suits(model.settings)
    if resumed is not None:
        chosen = {key: resumed[key] for key in _TUNED if key in resumed}
        return with_settings(model, **chosen | _pick(config, ["polarity"]))
    model = tuned_start(bench_of(data.split()[0]), config.get("polarity"), device)
    tqdm.write(f"Starting from {described(model.settings)}")
    return model


def from_settings(config: Mapping[str, Any], data: PairedFolders, resuming: bool) -> Model:
    """The model of `init`, or a new one."""
    if "init" in config:
        data.check_suits(load(config["init"]).settings)
        return load(config["init"], polarity=data.settings(**_pick(config, ["polarity"])).polarity)
    settings = data.settings(**_pick(config, _MODEL_KEYS))
    complete_settings(settings)  # What could not be saved fails now.
    if settings.front_end not in RESNETS:
        return Model(settings)
    # A checkpoint holds the weights already.
    return pretrained_model(settings, "none" if resuming else config.get("weights"))


def _pick(config: Mapping[str, Any], keys: Any) -> dict[str, Any]:
    return {key: config[key] for key in keys if key in config}
