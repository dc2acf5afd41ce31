"""What is the layer worth behind a network: none, frozen or trained through, near or wide?

Every arm has the same U-Net and the same steps on 16 grey retinas of DRIVE's training half, and
picks its threshold on the other 4. It is then scored on the test half, and on the three fields of
pictures with only the polarity changed.
"""

import copy
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import fields
import numpy as np
import torch
from fitting import fit, patches
from reporting import header, parser, row

import curvnet
from curvnet import metrics
from curvnet.detectors.model import NETWORK_LAYER, WIDE_LAYER, Model
from curvnet.detectors.settings import Settings
from curvnet.graph.editing import without
from curvnet.losses import Targets
from curvnet.losses.objective import WARM_UP, objective

LAYERS = {"reach 1": NETWORK_LAYER, "reach 5": WIDE_LAYER}
SHIFTS = (-1.5, -1.0, -0.5, 0.0, 0.5, 1.0, 1.5)


def image_of(scan: fields.Scan) -> torch.Tensor:
    return torch.from_numpy(scan.image / 255)[None]


@cache
def axes_of(scan: fields.Scan) -> curvnet.Graph:
    return curvnet.trace_mask(scan.mask)


def traced(model: Model, scan: fields.Scan, shifts: Sequence[float]) -> list[curvnet.Graph]:
    model.polarity = scan.polarity
    evidence = model.evidence(image_of(scan)[None].to(next(model.parameters()).device))
    estimates = (model.solve(replace(evidence, unary=evidence.unary + x)) for x in shifts)
    graphs = (curvnet.trace(estimate)[0] for estimate in estimates)
    return [without(x, ~scan.holds(x.points.numpy())) for x in graphs]


def f_of(graphs: Sequence[curvnet.Graph], scans: Sequence[fields.Scan]) -> float:
    pairs = zip(scans, graphs, strict=True)
    return fields.pooled(scan.counts(fields.points_of(graph)) for scan, graph in pairs)[0]


def scores(model: Model, scans: Sequence[fields.Scan], shift: float) -> list[float]:
    """F, route F, the mean errors in pieces and in loops, and the distance from the true axes."""
    graphs = [traced(model, scan, [shift])[0] for scan in scans]
    pairs = list(zip(graphs, scans, strict=True))
    errors = np.mean([metrics.topology_errors(graph, scan.mask) for graph, scan in pairs], 0)
    offs = [metrics.tree_score(graph, axes_of(scan), tolerance=2).distance for graph, scan in pairs]
    both = fields.Scores.total(map(fields.Scan.scores, scans, graphs)).both
    return [*both, *errors, np.nanmean(offs)]


def with_layer(model: Model, layer: dict) -> Model:
    other = Model(replace(model.settings, layer=layer)).to(next(model.parameters()).device)
    other.front_end = copy.deepcopy(model.front_end)
    return other.eval().requires_grad_(False)


def without_layer(model: Model, image: torch.Tensor, targets: Targets, _: float) -> torch.Tensor:
    return objective(model, image, targets, progress=0.0)


def arms(training: Sequence[fields.Scan], steps: int, device: str) -> dict[str, Model]:
    examples = [(image_of(x), Targets.from_mask(x.mask, ignore=~x.inside)) for x in training]
    batches, plain = patches(examples, 96, 8), Model(Settings(polarity="dark")).to(device)
    # The arms are the same until the warm-up ends, so they share that part.
    fit(plain, batches, length=steps, span=(0, WARM_UP))
    joint = {name: with_layer(plain, layer) for name, layer in LAYERS.items()}
    state = torch.get_rng_state()
    for model in (plain, *joint.values()):
        torch.set_rng_state(state)
        loss = without_layer if model is plain else objective
        fit(model, batches, length=steps, span=(WARM_UP, 1), loss=loss)
    return {
        "no layer": with_layer(plain, {"iterations": 0}),
        **{f"frozen, {name}": with_layer(plain, layer) for name, layer in LAYERS.items()},
        **{f"end to end, {name}": model for name, model in joint.items()},
    }


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--steps", type=int, default=1000)
    arguments.add_argument("--seeds", type=int, default=3)
    options = arguments.parse_args()
    training, test = (fields.drive(options.data, x) for x in ("training", "test"))
    others, held_out = [fields.scans(options.data, x) for x in fields.PICTURES], training[16:]
    results = defaultdict(list)
    for seed in range(options.seeds):
        torch.manual_seed(seed)
        for name, model in arms(training[:16], options.steps, options.device).items():
            by_shift = zip(*(traced(model, scan, SHIFTS) for scan in held_out), strict=True)
            shift = SHIFTS[np.argmax([f_of(graphs, held_out) for graphs in by_shift])]
            results["DRIVE test", name].append(scores(model, test, shift))
            results["other fields", name].append(
                np.nanmean([scores(model, x, shift) for x in others], 0)
            )
    spreads = "F", "its range over seeds", "route F", "its range"
    header("scored on", "arm", *spreads, "error in pieces", "in loops", "distance")
    for key in sorted(results, key=lambda key: key[0]):
        (f, route, pieces, loops, off), spread = np.mean(results[key], 0), np.ptp(results[key], 0)
        row(*key, f, spread[0], route, spread[1], f"{pieces:.1f}", f"{loops:.1f}", off)


if __name__ == "__main__":
    main()
