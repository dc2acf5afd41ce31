"""Train a shipped model, on `curvnet.synthetic` alone. Run it again until it says "done".

It starts from the weights of release 0.2.0, and trains in rounds. Each round begins
from the model file that the one before wrote, and its learning rate falls to 0.
"""

import math
import time
from collections import defaultdict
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
from curvnet.detectors.legacy import earlier_shipped
from curvnet.detectors.model import Model
from curvnet.detectors.settings import GENERAL, Settings
from curvnet.fields import Evidence
from curvnet.frontends.filters.scale_space import blurred
from curvnet.graph.editing import without
from curvnet.labels.targets import PRESENCE_FADE
from curvnet.losses import Targets


class Recipe(NamedTuple):
    widths: tuple[int, ...]
    shapes: list[tuple[int, ...]]
    """The patches take turns. The small ones are what a pyramid makes of a small scan."""
    batch: int
    rounds: tuple[float, ...]
    """The processor minutes of each."""


RECIPES = {
    "vessels2d": Recipe(
        (16, 32, 64, 96, 96),
        [(128, 128)] * 4 + [(63, 95), (160, 160), (104, 120), (50, 100), (25, 38), (13, 22)],
        5,
        (90, 90),
    ),
    "vessels3d": Recipe(
        (16, 32, 48, 96),
        [(48,) * 3] * 3
        + [(40,) * 3, (44,) * 3, (24, 64, 64), (10, 72, 72), (5, 80, 80)]
        + [(20, 20, 30), (9, 13, 17)],
        3,
        (60, 120),
    ),
}
# A factor on the learning rates, as the start is trained already.
PACE = 0.7
# A thicker vessel is left to the next level of the pyramid, so either answer will do for it.
THICKEST = 11
# Generating a patch costs more than learning from it, so each serves about so many times.
USES = 5


class Pool:
    """Generated patches, each of which is mirrored and scaled anew for every use."""

    def __init__(self, seed: int) -> None:
        self.rng = np.random.default_rng(seed)
        self.kept: dict[tuple[int, ...], list[list[Tensor]]] = defaultdict(list)

    def batch(self, shape: tuple[int, ...], size: int) -> tuple[Tensor, Tensor, Tensor, Targets]:
        """Images, their units of intensity, their masks with -1 where any will do, and targets."""
        kept = self.kept[shape]
        count = self.rng.binomial(size, 1 / USES) if len(kept) > 20 else size
        kept += [self._fresh(shape) for _ in range(count)]
        del kept[:-100]
        chosen = self.rng.choice(len(kept), size, replace=False)
        unit, image, *targets, mask = default_collate([self._varied(*kept[k]) for k in chosen])
        return image[:, 0], unit, mask, Targets(*targets)

    def _fresh(self, shape: tuple[int, ...]) -> list[Tensor]:
        sample = synthetic.training_sample(shape, seed=int(self.rng.integers(10**6, 2**62)))
        image = sample.image
        fine, wide = ((image - blurred(image, sigma)).abs().numpy() for sigma in (1.5, 5.0))
        unit = 1.48 * np.median(fine) + 0.01 * np.quantile(wide, 0.995) + 1e-6
        graph, mask = sample.graph, sample.mask.float()
        if (is_thick := graph.radius > 1.5 * THICKEST).any():
            mask[synthetic.draw(without(graph, ~is_thick.numpy()), shape) > 0] = -1
        return [torch.tensor(float(unit)), image, *Targets.from_graph(graph, shape), mask]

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


def loss_of(evidence: Evidence, mask: Tensor, targets: Targets) -> Tensor:
    """Axis, body, position, direction and radius. Sparse patches weigh more for each pixel."""
    presence = _where_it_sees_the_axis(evidence.anchor.detach(), targets)
    _, offset, tangent, radius, _ = targets
    density = presence.mean(tuple(range(1, presence.ndim)), keepdim=True)
    # A thick vessel has no more pixels on its axis than a thin one, but it matters more.
    weight = (radius <= THICKEST) * (radius / 2.5).clamp(1, 2) / (density + 0.02).sqrt()
    # The anchor brings a pixel beside a thick vessel's axis onto it, so that is a small mistake.
    beside = (presence == 0) & (radius > 2.5)
    odds = _best_odds(evidence.unary < 0, presence)
    loss = binary_cross_entropy_with_logits(
        -evidence.unary, presence, weight * (1 - 0.8 * beside), reduction="sum", pos_weight=odds
    ) / ((presence + 0.005) * weight).sum().clamp(min=1)
    inside = mask.clamp(min=0)
    share = (mask >= 0) / (inside.mean(tuple(range(1, mask.ndim)), keepdim=True) + 0.04).sqrt()
    missed = binary_cross_entropy_with_logits(evidence.body, inside, share, reduction="sum")
    loss = loss + 0.7 * missed / ((inside + 0.015) * share).sum().clamp(min=1)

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


def _where_it_sees_the_axis(anchor: Tensor, targets: Targets) -> Tensor:
    """The presence of each true curve, moved aside to where the network's anchors place it.

    Noise or an uneven filling leaves an axis's place unsure. Against the exact labels, a network
    would spread its belief over the vessel's width, and be sure of no pixel.
    """
    _, offset, tangent, radius, _ = targets
    error = anchor - offset
    error = error - tangent * (error * tangent).sum(1, keepdim=True)
    slack = (0.25 * radius).clamp(max=1.5)
    error = error * (slack / error.square().sum(1, keepdim=True).sqrt().clamp(min=1e-6)).clamp(
        max=1
    )
    full, none = PRESENCE_FADE
    moved = (none - (offset + error).square().sum(1, keepdim=True).sqrt()) / (none - full)
    return moved.clamp(0, 1)


def _best_odds(found: Tensor, presence: Tensor) -> Tensor:
    """F is best with a threshold of F / 2, so where it is low a miss must weigh more."""
    axes = tuple(range(1, presence.ndim))
    hits, both = (x.sum(axes, keepdim=True) for x in (found * presence, found + presence))
    f = ((2 * hits + 16) / (both + 20)).clamp(min=0.35)
    return (2 - f) / f / 1.5


class Optimiser:
    """Muon for the inner convolutions, each as a matrix, and AdamW for the rest.

    Torch's own Muon works in bfloat16, which takes as long as the rest of a step on many CPUs.
    """

    def __init__(self, network: nn.Module) -> None:
        named = dict(network.named_parameters())
        inner = [x for x in named if named[x].ndim > 1 and "stem" not in x and "head" not in x]
        self.momenta = {(x := named.pop(name)): torch.zeros_like(x) for name in inner}
        self.rest = torch.optim.AdamW(named.values(), weight_decay=0.0)

    @torch.no_grad()
    def step(self, factor: float) -> None:
        self.rest.param_groups[0]["lr"] = 3e-3 * factor
        self.rest.step()
        for weight, momentum in self.momenta.items():
            ahead = weight.grad.lerp(momentum.lerp_(weight.grad, 0.05), 0.95).flatten(1)
            ahead = ahead / (ahead.norm() + 1e-12)
            for _ in range(5):  # Newton and Schulz's iteration makes the rows orthogonal.
                gram = ahead @ ahead.T
                ahead = 3.4445 * ahead + (2.0315 * gram @ gram - 4.775 * gram) @ ahead
            change = 0.2 * max(ahead.shape) ** 0.5 * ahead.view(weight.shape) + 0.05 * weight
            weight.sub_(2e-3 * factor * change)


def train(network: nn.Module, recipe: Recipe, turn: int, checkpoint: Path, minutes: float) -> float:
    """Go on with a round for so many minutes by the clock. Returns the share of it that is done."""
    saved = torch.load(checkpoint) if checkpoint.exists() else {"step": 0, "seconds": 0.0}
    if saved["step"]:
        network.load_state_dict(saved["network"])
    optimiser, step, losses = Optimiser(network), saved["step"], []
    pool, device = Pool(step + 10**7 * turn), next(network.parameters()).device
    # Without the processor's own bfloat16, it is far slower than single precision.
    in_half = device.type == "cuda" or torch.ops.mkldnn._is_mkldnn_bf16_supported()
    start, end = time.process_time() - saved["seconds"], time.monotonic() + 60 * minutes
    length = recipe.rounds[turn]
    progress = saved["seconds"] / (60 * length)
    while progress < 1 and time.monotonic() < end:
        shape = recipe.shapes[step % len(recipe.shapes)]
        is_small = math.prod(shape) < math.prod(recipe.shapes[0]) / 8
        image, unit, mask, targets = pool.batch(shape, recipe.batch * (3 if is_small else 1))
        # oneDNN's bfloat16 gives wrong gradients for volumes of a few slices.
        with torch.autocast(device.type, torch.bfloat16, enabled=in_half and shape[0] > 16):
            evidence = network(image.to(device), unit.to(device))
        loss = loss_of(evidence, mask.to(device), Targets(*(x.to(device) for x in targets)))
        network.zero_grad()
        loss.backward()
        step += 1
        losses.append(loss.item())
        if nn.utils.clip_grad_norm_(network.parameters(), 2.0).isfinite():
            optimiser.step(PACE * min(len(losses) / 40, 1, (1 - progress) / 0.7 + 0.01))
        seconds = time.process_time() - start
        progress = seconds / (60 * length)
        if step % 240 == 0 or progress >= 1 or time.monotonic() >= end:
            saved = {"step": step, "seconds": seconds, "network": network.state_dict()}
            torch.save(saved, checkpoint.with_suffix(".new"))
            checkpoint.with_suffix(".new").replace(checkpoint)
            print(f"step {step}, {seconds / 60:.1f} min: {np.mean(losses[-240:]):.3f}", flush=True)
    return progress


@torch.no_grad()
def take_over(network: nn.Module, start: nn.Module) -> None:
    """Copy a network's weights into one that may be wider, without changing what it computes."""
    for name, known in start.state_dict().items():
        weight, corner = network.get_parameter(name), tuple(map(slice, known.shape))
        if weight.ndim > 1:  # Its channels must not read the new ones.
            weight[(slice(None), corner[1]) if name.startswith("widen") else corner[0]] = 0
        weight[corner] = known


def main() -> None:
    arguments = parser(__doc__, data=False)
    arguments.add_argument("model", choices=RECIPES)
    arguments.add_argument("--work", type=Path, required=True, help="a folder for the rounds")
    arguments.add_argument("--minutes", type=float, default=40, help="of this run, by the clock")
    options = arguments.parse_args()
    recipe = RECIPES[options.model]
    dimensions = len(recipe.shapes[0])
    torch.manual_seed(0)
    torch.set_flush_denormal(True)
    options.work.mkdir(parents=True, exist_ok=True)
    stages = [
        options.work / f"{options.model}-{k}.safetensors" for k in range(len(recipe.rounds) + 1)
    ]
    stages[0].write_bytes(earlier_shipped(dimensions).read_bytes())
    turn = max(k for k, x in enumerate(stages) if x.exists())
    if turn < len(recipe.rounds):
        kind = {"dimensions": dimensions, "widths": recipe.widths, "bodies": True}
        model = Model(Settings(front_end=GENERAL, **kind))
        take_over(model.front_end.network, files.load(stages[turn]).front_end.network)
        layout = torch.channels_last if dimensions == 2 else torch.channels_last_3d
        network = model.front_end.network.to(options.device, memory_format=layout)
        if train(network, recipe, turn, stages[turn].with_suffix(".pt"), options.minutes) >= 1:
            network.half()  # It halves the file, and `load` widens the weights again.
            files.save(model, stages[turn + 1])
    if stages[-1].exists():
        print(f"done: copy {stages[-1]} to curvnet/detectors/{options.model}.safetensors")


if __name__ == "__main__":
    main()
