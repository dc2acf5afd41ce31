"""Which model a run of ``curvnet train`` starts from, and the defaults that follow from that."""

from collections.abc import Mapping
from typing import Any

import torch
from tqdm import tqdm

from curvnet.detectors.files import SHIPPED, complete_settings, load
from curvnet.detectors.legacy import earlier_shipped
from curvnet.detectors.model import Model
from curvnet.detectors.settings import FRONT_ENDS, GENERAL, MAPPINGS, RESNETS
from curvnet.errors import check_choice, check_count
from curvnet.training.config import subset
from curvnet.training.data import PairedFolders
from curvnet.training.shipped import scorer_of, tuned_start
from curvnet.training.weights import pretrained_model
from curvnet.tuning.run import described
from curvnet.tuning.search import with_settings

NETWORK_STEPS, SHIPPED_STEPS, MAPPING_STEPS = 2000, 600, 150
# By default a run is scored this many times, or more often if it is long.
VALIDATIONS = 5

_MODEL_KEYS = ("front_end", "polarity", "widths", "radii", "layer")
# Any of these asks for a model of its own in place of the shipped one.
_OWN_MODEL_KEYS = ("init", "front_end", "widths", "radii", "layer", "weights")
# What `tune` chooses.
_TUNED_KEYS = ("polarity", "radii", "shift", "coarseness", "tracing")


def starts_from_shipped(given: Mapping[str, Any], resumed: Mapping[str, Any] | None) -> bool:
    """Whether the run starts from a shipped model. `resumed` holds a checkpoint's settings."""
    if given.get("init") in SHIPPED:
        return True
    if given.get("task") == "edges" or given.get("colour") or given.keys() & _OWN_MODEL_KEYS:
        return False
    return resumed is None or resumed.get("front_end") == GENERAL


def with_defaults(given: Mapping[str, Any], init: Model | None, shipped: bool) -> dict[str, Any]:
    """Check the given settings, and fill in the rest. `init` is the model of ``--init``."""
    config = dict(given)
    if init is not None:
        own = complete_settings(init.settings)
        if shipped := own["front_end"] == GENERAL:  # To the flags, the shipped network is a U-Net.
            own["front_end"] = "unet"
        for key in ("task", "front_end", "widths", "radii", "layer", "weights"):
            if key in given and given[key] != own.get(key):
                raise ValueError(f"{key} comes from the model of init: leave one of the two out")
        config |= {"task": init.task, "front_end": own["front_end"], "colour": init.channels == 3}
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
    init: Model | None,
    data: PairedFolders,
    resumed: Mapping[str, Any] | None,
    device: torch.device,
) -> Model:
    """The shipped model, tuned to the training images. A resumed run keeps its earlier tuning."""
    dimensions = len(data.examples[0].spacing)
    model = load(f"vessels{dimensions}d") if init is None else init
    if resumed is not None and model.settings.bodies and not resumed.get("bodies"):
        model = load(earlier_shipped(dimensions))
    data.check_suits(model.settings)
    if resumed is not None:
        return with_settings(model, **subset(resumed, _TUNED_KEYS) | subset(config, ["polarity"]))
    model = tuned_start(scorer_of(data.split()[0]), config.get("polarity"), device)
    tqdm.write(f"Starting from {described(model.settings)}")
    return model


def from_settings(
    config: Mapping[str, Any],
    init: Model | None,
    data: PairedFolders,
    resumed: Mapping[str, Any] | None,
) -> Model:
    """The model `init` with the polarity of the data, or else a new model.

    A resumed run keeps the polarity that was guessed at its start.
    """
    given = subset(resumed or {}, ["polarity"]) | subset(config, _MODEL_KEYS)
    if init is not None:
        data.check_suits(init.settings)
        # A λ-mapping would not fit the features of the network once that has been trained.
        polarity = data.settings(**subset(given, ["polarity"])).polarity
        return with_settings(init, polarity=polarity, mappings=0)
    settings = data.settings(**given)
    complete_settings(settings)  # Settings that could not be saved should fail before training.
    if settings.front_end not in RESNETS:
        return Model(settings)
    # A checkpoint holds the weights already.
    return pretrained_model(settings, "none" if resumed else config.get("weights"))
