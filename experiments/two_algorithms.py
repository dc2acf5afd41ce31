"""Which of the paper's two algorithms reaches the lower energy, and which closes a gap?

Both get the same evidence, constants, start and number of iterations. They lower different things,
so the table gives both: E(L, X), with Algorithm 2's q rounded at 1/2, and the free energy, which
for Algorithm 1 is its E. "After TRW-S" lets the binary step choose X for the final
tangents. Lower is better.
"""

import itertools
import time
from dataclasses import replace

import datasets
import torch
from reporting import header, parser, row
from skimage.measure import label

import curvnet
from curvnet.energy.tangents import through
from curvnet.packing import packed
from curvnet.solver.block_coordinate import label_items

PAPER = {"sigma": 1.0, "gamma": 0.25, "beta": 0.0, "truncation": 1.0}


def broken_line() -> curvnet.Evidence:
    """A line with a gap of 3 pixels, where λ is slightly against it and directions are wrong."""
    unary, direction = torch.full((1, 1, 9, 25), 6.0), torch.zeros(1, 2, 9, 25)
    unary[..., 4, :], direction[:, 1] = -4.0, 1.0
    unary[..., 4, 11:14], direction[:, 0, 4, 11:14] = 0.5, 2.0
    return curvnet.Evidence(unary, direction)


def best_labels(evidence: curvnet.Evidence, estimate: curvnet.Estimate) -> tuple[float, float]:
    """TRW-S for the estimate's tangents: its E, and the lower bound."""
    layer = curvnet.CurvatureLayer(**PAPER)
    grid = layer._every_pixel(evidence)
    problem = layer._problem(grid, evidence)
    point, axis, (x,) = (
        packed(grid, field) for field in (estimate.point, estimate.tangent, estimate.q.round())
    )
    anchor = problem.energy.anchor
    tangents = through(anchor, tuple(map(torch.sub, point, anchor)), axis, plane=False)
    (result,) = label_items(problem.pairs, problem.energy, tangents, x, problem.colouring.colour)
    return result.energy, result.lower_bounds[-1]


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--iterations", type=int, default=20)
    options = arguments.parse_args()
    front_end = curvnet.EdgeDetector.paper().front_end.to(options.device)
    photographs = itertools.islice(datasets.cfgd(options.data), 5)
    cases = {x.name: front_end(x.image[None].to(options.device)) for x in photographs}
    cases["a line with a gap"] = broken_line().to(options.device)
    names = "E", "E after TRW-S", "its lower bound", "free energy", "pieces", "seconds"
    header("input", "algorithm", *names)
    for name, evidence in cases.items():
        for number, algorithm in enumerate(("block_coordinate", "variational"), 1):
            layer = curvnet.CurvatureLayer(
                iterations=options.iterations, algorithm=algorithm, **PAPER
            )
            start = time.perf_counter()
            estimate = layer(evidence)
            x = estimate.q.round()
            mask = x[0, 0].cpu().numpy()
            elapsed = time.perf_counter() - start
            energy = layer.energy(evidence, replace(estimate, q=x)).item()
            free = layer.free_energy(evidence, estimate).item()
            scores = energy, *best_labels(evidence, estimate), free
            row(name, number, *scores, label(mask).max(), elapsed, digits=1)


if __name__ == "__main__":
    main()
