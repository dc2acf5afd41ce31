"""Retrain a shipped model, on `curvnet.synthetic` alone. Run it again until it says "done".

With --further, it goes on from the shipped weights for so many minutes, at half the rates. With
--through-layer, the loss is on the layer's q, and the layer's constants learn too.
"""

import math
import time
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from reporting import parser
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits
from torch.utils.data import default_collate

from curvnet import synthetic
from curvnet.detectors import files
from curvnet.detectors.model import GENERAL, Model, Settings
from curvnet.fields import Evidence
from curvnet.frontends.filters.scale_space import blurred
from curvnet.losses import Targets


class Recipe(NamedTuple):
    widths: tuple[int, ...]
    shapes: list[tuple[int, ...]]
    """The patches take turns. The small ones are what a pyramid makes of a small scan."""
    batch: int
    minutes: float
    """Of processor time."""
    pace: float = 1.0
    """A factor on the learning rates."""


RECIPES = {
    "vessels2d": Recipe(
        (16, 32, 48, 64, 64),
        [(128, 128)] * 4 + [(63, 95), (160, 160), (104, 120), (50, 100), (25, 38), (13, 22)],
        6,
        73,
    ),
    "vessels3d": Recipe(
        (16, 32, 48, 64),
        [(48,) * 3] * 3
        + [(40,) * 3, (44,) * 3, (24, 64, 64), (10, 72, 72), (5, 80, 80)]
        + [(20, 20, 30), (9, 13, 17)],
        3,
        68,
    ),
}
# A thicker vessel is left to the next level of the pyramid, so either answer will do for it.
THICKEST = 11


class Pool:
    """Generating a patch costs about as much as learning from it, so each serves three times."""

    def __init__(self, seed: int) -> None:
        self.rng = np.random.default_rng(seed)
        self.kept: dict[tuple[int, ...], list[list[Tensor]]] = defaultdict(list)

    def batch(self, shape: tuple[int, ...], size: int) -> tuple[Tensor, Tensor, Targets]:
        """Images, their units of intensity, and targets."""
        kept = self.kept[shape]
        kept += [self._fresh(shape) for _ in range(size // 3 if len(kept) > 20 else size)]
        del kept[:-60]
        chosen = self.rng.choice(len(kept), size, replace=False)
        unit, image, *targets = default_collate([self._varied(*kept[k]) for k in chosen])
        return image[:, 0], unit, Targets(*targets)

    def _fresh(self, shape: tuple[int, ...]) -> list[Tensor]:
        sample = synthetic.training_sample(shape, seed=int(self.rng.integers(10**6, 2**62)))
        image = sample.image
        fine, wide = ((image - blurred(image, sigma)).abs().numpy() for sigma in (1.5, 5.0))
        unit = 1.48 * np.median(fine) + 0.01 * np.quantile(wide, 0.995) + 1e-6
        return [torch.tensor(float(unit)), image, *Targets.from_graph(sample.graph, shape)]

    def _varied(self, unit: Tensor, *given: Tensor) -> list[Tensor]:
        fields, shape = list(given), given[0].shape[1:]
        for axis in np.flatnonzero(self.rng.random(len(shape)) < 0.5):
            fields = [field.flip(int(axis) + 1) for field in fields]
            fields[2][axis] *= -1
            fields[3][axis] *= -1
        if shape[-1] == shape[-2] and self.rng.random() < 0.5:
            fields = [field.transpose(-1, -2) for field in fields]
            fields[2:4] = [field[[*range(len(shape) - 2), -1, -2]] for field in fields[2:4]]
        # A scan's unit is measured on all of it, and may suit this part badly.
        power = self.rng.uniform(-1, 1) if self.rng.random() < 0.88 else self.rng.uniform(-2, 2.5)
        return [unit * math.exp(power), *fields]


def loss_of(evidence: Evidence, targets: Targets) -> Tensor:
    """Detection, position, direction and radius. Sparse patches weigh more for each pixel."""
    presence, offset, tangent, radius, _ = targets
    density = presence.mean(tuple(range(1, presence.ndim)), keepdim=True)
    # A thick vessel has no more pixels on its axis than a thin one, but it matters more.
    weight = (radius <= THICKEST) * (radius / 2.5).clamp(1, 2) / (density + 0.02).sqrt()
    # The anchor brings a pixel beside a thick vessel's axis onto it, so that is a small mistake.
    beside = (presence == 0) & (radius > 2.5)
    odds = _best_odds(evidence.unary < 0, presence)
    loss = binary_cross_entropy_with_logits(
        -evidence.unary, presence, weight * (1 - 0.8 * beside), reduction="sum", pos_weight=odds
    ) / ((presence + 0.005) * weight).sum().clamp(min=1)

    near = (2.6 - offset.square().sum(1, keepdim=True).sqrt()).clamp(0, 1)
    at = (near[:, 0] > 0).nonzero(as_tuple=True)
    fields = evidence.anchor, evidence.direction, evidence.scale, offset, tangent, radius
    anchor, direction, scale, offset, tangent, radius = (x.movedim(1, -1)[at] for x in fields)
    error = anchor - offset
    across = error - 0.8 * tangent * (error * tangent).sum(1, keepdim=True)
    cost = 1.5 * (across.square().sum(1) + 0.01).sqrt()
    cost += 0.7 * (1 - (direction * tangent).sum(1).square() / (direction.square().sum(1) + 0.02))
    cost += 0.4 * (scale / radius.clamp(min=0.27)).log().abs()[:, 0]
    share = (weight * (presence + 0.2 * near))[:, 0][at]
    return loss + (cost * share).sum() / share.sum().clamp(min=100)


def _best_odds(found: Tensor, presence: Tensor) -> Tensor:
    """F is best with a threshold of F / 2, so where it is low a miss must weigh more."""
    axes = tuple(range(1, presence.ndim))
    hits, both = (x.sum(axes, keepdim=True) for x in (found * presence, found + presence))
    f = ((2 * hits + 16) / (both + 20)).clamp(min=0.35)
    return (2 - f) / f / 1.5


class ThroughLayer(nn.Module):
    """A model's network, whose λ gives way to the layer's opinion at the layer's sites."""

    def __init__(self, model: Model) -> None:
        super().__init__()
        self.model = model

    def forward(self, image: Tensor, unit: Tensor) -> Evidence:
        evidence = self.model.front_end.network(image, unit)
        opinion = -self.model.solve(evidence).q.logit(1e-6)
        is_site = evidence.unary < self.model.constants.site_unary
        return replace(evidence, unary=opinion.where(is_site, evidence.unary))


class Optimiser:
    """Muon for the inner convolutions, each as a matrix, and AdamW for the rest."""

    def __init__(self, network: nn.Module) -> None:
        named = dict(network.named_parameters())
        inner = [x for x in named if named[x].ndim > 1 and "stem" not in x and "head" not in x]
        self.inner = [named.pop(name) for name in inner]
        self.flat = [x.detach().flatten(1).clone() for x in self.inner]
        self.parts = [
            torch.optim.Muon(self.flat, weight_decay=0.05, adjust_lr_fn="match_rms_adamw"),
            torch.optim.AdamW(named.values(), weight_decay=0.0),
        ]

    @torch.no_grad()
    def step(self, factor: float) -> None:
        for flat, weight in zip(self.flat, self.inner, strict=True):
            flat.grad = weight.grad.flatten(1)
        for part, rate in zip(self.parts, (2e-3, 3e-3), strict=True):
            part.param_groups[0]["lr"] = rate * factor
            part.step()
        for flat, weight in zip(self.flat, self.inner, strict=True):
            weight.copy_(flat.view(weight.shape))


def train(network: nn.Module, recipe: Recipe, checkpoint: Path, minutes: float) -> float:
    """Go on from the checkpoint for so many minutes by the clock. Returns the share done."""
    saved = torch.load(checkpoint) if checkpoint.exists() else {"step": 0, "seconds": 0.0}
    if saved["step"]:
        network.load_state_dict(saved["network"])
    optimiser, step, losses = Optimiser(network), saved["step"], []
    for part, state in zip(optimiser.parts, saved.get("optimisers", []), strict=False):
        part.load_state_dict(state)
    pool, device = Pool(step), next(network.parameters()).device
    # Without the processor's own bfloat16, it is far slower than single precision.
    in_half = device.type == "cuda" or torch.ops.mkldnn._is_mkldnn_bf16_supported()
    start, end = time.process_time() - saved["seconds"], time.monotonic() + 60 * minutes
    progress = saved["seconds"] / (60 * recipe.minutes)
    while progress < 1 and time.monotonic() < end:
        shape = recipe.shapes[step % len(recipe.shapes)]
        is_small = math.prod(shape) < math.prod(recipe.shapes[0]) / 8
        image, unit, targets = pool.batch(shape, recipe.batch * (3 if is_small else 1))
        # oneDNN's bfloat16 gives wrong gradients for volumes of a few slices.
        with torch.autocast(device.type, torch.bfloat16, enabled=in_half and shape[0] > 16):
            evidence = network(image.to(device), unit.to(device))
        loss = loss_of(evidence, Targets(*(x.to(device) for x in targets)))
        network.zero_grad()
        loss.backward()
        step += 1
        if nn.utils.clip_grad_norm_(network.parameters(), 2.0).isfinite():
            optimiser.step(recipe.pace * min(step / 100, 1, (1 - progress) / 0.7 + 0.01))
        losses.append(loss.item())
        seconds = time.process_time() - start
        progress = seconds / (60 * recipe.minutes)
        if step % 240 == 0 or progress >= 1 or time.monotonic() >= end:
            saved = {"step": step, "seconds": seconds, "network": network.state_dict()}
            saved["optimisers"] = [part.state_dict() for part in optimiser.parts]
            torch.save(saved, checkpoint.with_suffix(".new"))
            checkpoint.with_suffix(".new").replace(checkpoint)
            print(f"step {step}, {seconds / 60:.1f} min: {np.mean(losses[-240:]):.3f}", flush=True)
    return progress


def main() -> None:
    arguments = parser(__doc__, data=False)
    arguments.add_argument("model", choices=RECIPES)
    arguments.add_argument("--work", type=Path, required=True, help="a folder for the checkpoint")
    arguments.add_argument("--minutes", type=float, default=40, help="of this run, by the clock")
    arguments.add_argument("--further", type=float, metavar="MINUTES", help="of processor time")
    arguments.add_argument("--through-layer", action="store_true")
    arguments.add_argument("--out", type=Path, default=Path(files.__file__).parent)
    options = arguments.parse_args()
    recipe = RECIPES[options.model]
    dimensions = len(recipe.shapes[0])
    torch.manual_seed(0)
    model = Model(Settings(front_end=GENERAL, dimensions=dimensions, widths=recipe.widths))
    if options.further:
        model.load_state_dict(files.load(options.model).state_dict())
        recipe = recipe._replace(minutes=options.further, pace=0.5)
    layout = torch.channels_last if dimensions == 2 else torch.channels_last_3d
    network = model.front_end.network.to(options.device, memory_format=layout)
    options.work.mkdir(parents=True, exist_ok=True)
    trained = ThroughLayer(model).to(options.device) if options.through_layer else network
    if train(trained, recipe, options.work / f"{options.model}.pt", options.minutes) >= 1:
        network.half()  # It halves the file, and `load` widens the weights again.
        files.save(model, path := options.out / f"{options.model}.safetensors")
        print(f"done: {path} has {path.stat().st_size // 1000} kB")


if __name__ == "__main__":
    main()
