"""The ImageNet weights with which a ResNet starts."""

from pathlib import Path

import torch
from safetensors.torch import load_file

from curvnet.detectors.model import Model
from curvnet.detectors.settings import Settings
from curvnet.errors import FileError, PathLike, reading
from curvnet.io.atomic import suffix_of


def pretrained_model(settings: Settings, weights: PathLike | None) -> Model:
    """A ResNet model with torchvision's weights, those of a file, or with "none" random ones."""
    if weights is None:
        try:
            return Model(settings, pretrained=True)
        except (OSError, RuntimeError) as error:
            raise FileError(
                f"torchvision's weights for {settings.front_end} cannot be downloaded ({error}); "
                "give --weights FILE, or --weights none to start from random ones"
            ) from error
    model = Model(settings)
    if weights == "none":
        return model
    path, backbone = Path(weights), model.front_end.get_submodule("backbone")
    with reading(path, "a .pth or .safetensors file of weights"):
        if suffix_of(path) == ".safetensors":
            state = load_file(path)
        else:
            state = torch.load(path, "cpu", weights_only=True)
        used = {key: x for key, x in state.items() if not key.startswith(("layer4.", "fc."))}
    try:
        backbone.load_state_dict(used)
    except RuntimeError as error:
        cause = f"these are not the weights of a {settings.front_end}"
        raise FileError(f"{path}: {cause}; give a state dict with torchvision's names") from error
    return model
