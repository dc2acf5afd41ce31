"""What do `reconnect` and `CurveLoss` add to a small U-Net, beside their peers?

Each arm trains the same network with cross-entropy and Dice, and its own loss on top. A peer of
`reconnect` takes the setting with the best route F on held-out training images, among those that
lose no more than `DICE_SLACK` there. A mask is scored by its skeleton.
"""

import itertools
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import fields
import numpy as np
import torch
from monai.losses import DiceCELoss, SoftclDiceLoss
from monai.networks.nets import UNet
from reporting import header, parser, row
from scipy import ndimage
from skimage.filters import apply_hysteresis_threshold
from skimage.morphology import skeletonize
from warped_labels import warped

import curvnet
from curvnet.losses import CurveLoss
from curvnet.metrics.lines import match_lines
from curvnet.metrics.routes import Network, route_counts

STEPS, BATCH, PATCH = 1100, {2: 8, 3: 2}, {2: 64, 3: 32}
DICE_SLACK = 0.003
# Rough labels are off by this many pixels along each axis.
ROUGHNESS = 3

Loss = Callable[[torch.Tensor, torch.Tensor], torch.Tensor]
Mending = Callable[[np.ndarray], np.ndarray]


class Example(NamedTuple):
    image: np.ndarray
    mask: np.ndarray
    inside: np.ndarray
    network: Network

    @classmethod
    def of(cls, image: np.ndarray, mask: np.ndarray, inside: np.ndarray) -> "Example":
        image = (image - image[inside].mean()) / image[inside].std()
        return cls(image, mask, inside, Network.of("the mask", mask, None))


def splits(name: str, data: Path) -> list[list[Example]]:
    """The images to train on, to tune the peers on, and to score."""
    if name == "volumes":
        trees = (curvnet.synthetic.vessel_tree((64,) * 3, seed=k, noise=0.6) for k in range(20))
        pairs = ((x.image[0].numpy(), x.mask[0].numpy() > 0.5) for x in trees)
        every = [Example.of(image, mask, np.ones_like(mask)) for image, mask in pairs]
        return [every[:10], every[10:14], every[14:]]
    if name == "drive":
        scans = fields.drive(data, "training")
        parts = scans[:16], scans[16:], fields.drive(data, "test")
    else:
        scans = fields.scans(data, name)
        parts = scans[0:8:2], scans[8::2], scans[1::2]
    return [[Example.of(x.image, x.mask, x.inside) for x in part] for part in parts]


def trained(examples: Sequence[Example], seed: int, extra: Loss | None = None) -> torch.nn.Module:
    torch.manual_seed(seed)
    random, d = np.random.default_rng(seed), examples[0].image.ndim
    network = UNet(d, 1, 1, (16, 32, 64), (2, 2), num_res_units=2, norm="batch")
    adam, loss = torch.optim.AdamW(network.parameters()), DiceCELoss(sigmoid=True, batch=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(adam, 0.005, total_steps=STEPS)

    def patch() -> np.ndarray:
        image, mask, _, _ = examples[random.integers(len(examples))]
        box = tuple(
            slice(x, x + PATCH[d]) for x in random.integers(np.array(mask.shape) - PATCH[d])
        )
        return np.rot90(np.stack([image[box], mask[box]]), random.integers(4), (-2, -1))

    for _ in range(STEPS):
        images, labels = torch.from_numpy(np.stack([patch() for _ in range(BATCH[d])])).split(1, 1)
        adam.zero_grad()
        logits = network(images)
        (loss(logits, labels) + (extra(logits, labels) if extra else 0)).backward()
        adam.step()
        schedule.step()
    return network.eval()


@torch.no_grad()
def predicted(network: torch.nn.Module, example: Example) -> np.ndarray:
    shape = example.image.shape
    image = torch.from_numpy(np.pad(example.image, [(0, -size % 4) for size in shape], "edge"))
    return network(image[None, None]).sigmoid()[0, 0, *map(slice, shape)].numpy() * example.inside


def scored(mend: Mending, maps: Sequence[np.ndarray], examples: Sequence[Example]) -> np.ndarray:
    """Dice, F and route F."""
    overlaps, scores = [], []
    for probabilities, (_, truth, inside, network) in zip(maps, examples, strict=True):
        mask = mend(probabilities) & inside
        overlaps.append((2 * (mask & truth).sum(), mask.sum() + truth.sum()))
        found = Network.of("found", mask, None)
        places = match_lines(found.points, network.points, network.tolerance).counts
        scores.append(fields.Scores(places, route_counts(found, network)))
    return np.r_[np.divide(*np.sum(overlaps, 0)), fields.Scores.total(scores).both]


def closed(radius: float) -> Mending:
    def mend(probabilities: np.ndarray) -> np.ndarray:
        near = ndimage.distance_transform_edt(probabilities <= 0.5) <= radius
        return ndimage.distance_transform_edt(near) > radius

    return mend


def hysteresis(low: float) -> Mending:
    return lambda x: apply_hysteresis_threshold(x, low, 0.5)


def axis_of_hysteresis(low: float) -> Mending:
    return lambda x: (x > 0.5) | skeletonize(hysteresis(low)(x))


MENDINGS: dict[str, list[Mending]] = {
    "the threshold": [lambda x: x > 0.5],
    "closing": [closed(x) for x in (1, 1.5, 2, 3)],
    "hysteresis": [hysteresis(x) for x in (0.45, 0.35, 0.2, 0.1)],
    "the axis of a hysteresis": [axis_of_hysteresis(x) for x in (0.3, 0.1, 0.03, 0.01)],
    "`reconnect`": [lambda x: curvnet.reconnect(torch.from_numpy(x)[None, None])[0, 0].numpy()],
}


def best(some: list[Mending], maps: list[np.ndarray], examples: list[Example]) -> Mending:
    if len(some) == 1:
        return some[0]
    dice, _, route = np.transpose([scored(x, maps, examples) for x in some])
    least = min(scored(MENDINGS["the threshold"][0], maps, examples)[0] - DICE_SLACK, dice.max())
    return some[np.argmax(route * (dice >= least))]


def cl_dice() -> Loss:
    """From the first step on, it leaves the network with an empty mask for two seeds of three."""
    loss, steps = SoftclDiceLoss(sigmoid=True), itertools.cycle(range(STEPS))
    return lambda logits, labels: (
        loss(logits, labels) if next(steps) > STEPS / 3 else 0 * logits.sum()
    )


def without(term: str) -> Loss:
    loss = CurveLoss()
    loss.weights = loss.weights._replace(**{term: 0.0})
    return loss


LOSSES: dict[str, Loss | None] = {
    "plain": None,
    "clDice": cl_dice(),
    "CurveLoss": CurveLoss(),
}
# These run on DRIVE alone, but for the last term, as false routes are rare there.
TERMS = {f"without {x}": without(x) for x in ("dips", "axis", "walls", "false_axis")}
ROUGH = {"rough": None, "rough, snap": CurveLoss(snap=2 * ROUGHNESS)}


def main() -> None:
    arguments, arms = parser(__doc__), LOSSES | ROUGH | TERMS
    arguments.add_argument("--sets", nargs="+", default=["drive", "cracks", "volumes"])
    arguments.add_argument("--arms", nargs="+", default=[*arms], choices=[*arms])
    arguments.add_argument("--seeds", type=int, default=3)
    options = arguments.parse_args()
    header("mean ± half the range", "arm", "Dice", "F", "route F", "a step, processor ms")
    for name in options.sets:
        training, tuning, test = splits(name, options.data)
        for arm in (
            x for x in options.arms if name == "drive" or x in (*LOSSES, "without false_axis")
        ):
            results = defaultdict(list)
            for seed in range(options.seeds):
                given, random = training, np.random.default_rng(seed)
                if arm in ROUGH:
                    given = [x._replace(mask=warped(x.mask, ROUGHNESS, random)) for x in training]
                start = time.process_time()
                network = trained(given, seed, arms[arm])
                step = 1e3 * (time.process_time() - start) / STEPS
                held_out, maps = ([predicted(network, x) for x in part] for part in (tuning, test))
                for after, some in MENDINGS.items():
                    is_both = after == "`reconnect`" and arm == "CurveLoss"
                    if arm == "plain" or after == "the threshold" or is_both:
                        scores = scored(best(some, held_out, tuning), maps, test)
                        results[f"{arm}, {after}"].append([*scores, step])
            for title, each in results.items():
                row(
                    name,
                    title,
                    *(f"{x.mean():.3f} ± {np.ptp(x) / 2:.3f}" for x in np.transpose(each)),
                )


if __name__ == "__main__":
    main()
