"""How well does the ResNet front-end, trained with the layer, find BSDS500's boundaries?"""

from collections.abc import Callable, Iterable
from pathlib import Path

import datasets
import numpy as np
import torch
from fitting import Example, fit, patches
from reporting import header, parser, row

import curvnet
from curvnet import metrics
from curvnet.detectors.files import save
from curvnet.detectors.model import Model, without_layer
from curvnet.detectors.settings import Settings
from curvnet.losses import Targets


def example(photo: datasets.Photograph) -> Example:
    """The first labeller's curves, with the presence averaged over all labellers."""
    each = [Targets.from_boundaries(labels) for labels in photo.labels]
    return photo.image, each[0]._replace(presence=torch.stack([t.presence for t in each]).mean(0))


def ods(
    edge_map: Callable[[torch.Tensor], torch.Tensor], photos: Iterable[datasets.Photograph]
) -> tuple[float, float]:
    """The crisp and the usual score."""
    levels = np.geomspace(0.08, 0.8, 9)
    maps = [(edge_map(photo.image[None])[0, 0], photo.labels) for photo in photos]
    crisp, usual = (
        metrics.ods(metrics.edge_counts(*pair, levels, thin=thin) for pair in maps).f
        for thin in (False, True)
    )
    return crisp, usual


def pretrained() -> Model:
    from huggingface_hub import hf_hub_download
    from safetensors.torch import load_file

    model = Model(Settings(task="edges", front_end="resnet18", channels=3))
    weights = load_file(hf_hub_download("timm/resnet18.a1_in1k", "model.safetensors"))
    backbone = model.front_end.backbone
    backbone.load_state_dict({name: weights[name] for name in backbone.state_dict()})
    return model


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--model", type=Path, required=True, help="trained unless it exists")
    arguments.add_argument("--minutes", type=float, default=12)
    arguments.add_argument("--split", default="test", choices=["val", "test"])
    options = arguments.parse_args()
    if not options.model.exists():
        torch.manual_seed(0)
        examples = [example(photo) for photo in datasets.bsds500(options.data, "train")]
        model = pretrained().to(options.device)
        fit(model, patches(examples, 192, 6), options.minutes)
        save(model, options.model)
    model = curvnet.load(options.model).to(options.device)
    methods = {
        "with the layer": lambda x: model(x.to(options.device)).rasterize(),
        "without": lambda x: without_layer(model.evidence(x.to(options.device))).rasterize(),
    }
    header("method", "crisp ODS", "usual ODS")
    for name, method in methods.items():
        row(name, *ods(method, datasets.bsds500(options.data, options.split)))


if __name__ == "__main__":
    main()
