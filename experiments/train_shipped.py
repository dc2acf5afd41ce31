"""Retrain the shipped models, on `curvnet.synthetic` alone."""

import itertools
from collections.abc import Iterator
from pathlib import Path

import torch
from fitting import Example, fit
from reporting import header, parser, row
from torch.utils.data import default_collate

from curvnet import synthetic
from curvnet.detectors import files
from curvnet.detectors.model import Model, Settings
from curvnet.losses import Targets

# The settings, a patch's shape, the batch size, and the minutes of processor time.
RECIPES = {
    "vessels2d": (Settings(dimensions=2, widths=(16, 32, 48, 48)), (96, 96), 8, 6.0),
    "vessels3d": (Settings(dimensions=3, widths=(16, 24, 32)), (40, 40, 40), 3, 21.0),
}
# Lowers λ afterwards. A calibrated q of ½ is too strict for the best F on generated volumes.
LENIENCY = {"vessels2d": 0.0, "vessels3d": 1.5}


def batches(shape: tuple[int, ...], size: int, first_seed: int = 1000) -> Iterator[Example]:
    for seed in itertools.count(first_seed, size):
        samples = (synthetic.training_sample(shape, seed=seed + k) for k in range(size))
        yield default_collate([(s.image, Targets.from_graph(s.graph, shape)) for s in samples])


def main() -> None:
    arguments = parser(__doc__, data=False)
    arguments.add_argument("--only", choices=RECIPES)
    arguments.add_argument("--out", type=Path, default=Path(files.__file__).parent)
    options = arguments.parse_args()
    header("model", "steps", "kB")
    for name in [options.only] if options.only else RECIPES:
        settings, shape, size, minutes = RECIPES[name]
        torch.manual_seed(0)
        model = Model(settings).to(options.device)
        steps = fit(model, batches(shape, size), minutes)
        model.front_end.head.bias[0] -= LENIENCY[name]
        files.save(model, path := options.out / f"{name}.safetensors")
        row(name, steps, path.stat().st_size // 1000)


if __name__ == "__main__":
    main()
