"""How true are radii, angles, tips, crossings and somas on drawn tubes, beside three peers?"""

from collections import defaultdict

import numpy as np
from reporting import header, parser, row
from tube_cases import GRIDS, KINDS, Case
from vessel_peers import kimimaro_graph, skan_graph, steger_graph

import curvnet

METHODS = {
    "curvnet": lambda x: curvnet.trace_scan(x.image, spacing=x.spacing[::-1]),
    "trace_mask": lambda x: curvnet.trace_mask(x.image > 0.5, x.spacing),
    "skan": lambda x: skan_graph(x.image > 0.5, x.spacing),
    "kimimaro": lambda x: kimimaro_graph(x.image > 0.5, x.spacing),
    "ridge-detector": lambda x: steger_graph(x.image, x.radius),
}


def errors_of(method: str, case: Case) -> dict[str, float]:
    """Nothing, if the method finds nothing."""
    if method == "ridge-detector" and case.image.ndim == 3:
        return {}
    graph = METHODS[method](case)
    return case.errors(graph) if len(graph.edges) else {"nothing found": 1}


def main() -> None:
    arguments = parser(__doc__, data=False)
    arguments.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    arguments.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    arguments.add_argument("--grids", nargs="+", choices=GRIDS, default=list(GRIDS))
    arguments.add_argument("--seed", type=int, default=0)
    arguments.add_argument("--each", action="store_true", help="print every case")
    options = arguments.parse_args()
    header("mean / worst", "grid", "cases", *options.methods)
    for kind in options.kinds:
        for grid in options.grids:
            found: dict = defaultdict(lambda: defaultdict(list))
            for case in KINDS[kind](np.random.default_rng(options.seed), GRIDS[grid]):
                for method in options.methods:
                    for name, error in (errors := errors_of(method, case)).items():
                        found[name][method].append(error)
                    if options.each:
                        row("", case.name, method, *map(float, errors.values()), digits=1)
            for name, errors in found.items():
                each = [errors[method] for method in options.methods]
                cells = (f"{np.mean(x):.2f} / {max(x):.2f}" if x else "" for x in each)
                row(name, grid, max(map(len, each)), *cells)


if __name__ == "__main__":
    main()
