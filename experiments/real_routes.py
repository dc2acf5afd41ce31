"""Are real networks connected rightly, given only their polarity and spacing?"""

import warnings
from collections.abc import Sequence
from unittest.mock import patch

import datasets
import fields
import numpy as np
from field_peers import skeletons
from reporting import header, parser, row

import curvnet
from curvnet import metrics
from curvnet.graph.topology.energy import WEIGHTS
from curvnet.metrics.lines import LineCounts
from curvnet.metrics.routes import Network, route_counts

ROUTED = [x for x in fields.ALL_PICTURES if x not in fields.WITHOUT_ROUTES]


def scores(scans: Sequence[fields.Scan], device: str) -> tuple[float, float]:
    """F and route F of the command."""
    each = (x.scores(x.processed(device=device).graph) for x in scans)
    return tuple(fields.Scores.total(each).both)


def peer(scans: Sequence[fields.Scan]) -> tuple[float, float]:
    """The same for a filter, a threshold and thinning, at the setting with the best F.

    From the third picture on, only the five settings that have scored best so far are scored.
    """
    tried: dict[str, list[tuple[LineCounts, np.ndarray]]] = {}

    def f_of(setting: str) -> float:
        return LineCounts.total(counts for counts, _ in tried[setting]).f

    for k, scan in enumerate(scans):
        if k == 2:
            tried = {x: tried[x] for x in sorted(tried, key=f_of)[-5:]}
        image = -scan.image if scan.polarity == "dark" else scan.image
        for setting, thin in skeletons(image, scan.spacing, list(tried) if k >= 2 else None):
            tried.setdefault(setting, []).append((scan.counts(np.argwhere(thin)), thin))
    best = max(tried, key=f_of)
    routes = (scan.routes(thin) for scan, (_, thin) in zip(scans, tried[best], strict=True))
    return f_of(best), LineCounts.total(routes).f


def main() -> None:
    options = parser(__doc__).parse_args()
    warnings.simplefilter("ignore")
    unbent = {d: weights._replace(bend=0.0) for d, weights in WEIGHTS.items()}
    header("field", "F", "route F", "without the bend term", "the peer's F", "its route F")
    rows = []
    for field in (*ROUTED, "DRIVE test"):
        is_routed = field in ROUTED
        scans = (
            fields.scans(options.data, field) if is_routed else fields.drive(options.data, "test")
        )
        own = scores(scans, options.device)
        with patch.dict(WEIGHTS, unbent):
            own += scores(scans, options.device)[1:]
        rows.append((*own, *(peer(scans) if is_routed else ("", ""))))
        row(field, *rows[-1])
        if field == ROUTED[-1]:
            row("the mean of these", *np.mean(rows, 0))
    header("DIADEM", "route F", "pieces")
    counts = []
    for name in datasets.DIADEM:
        stack = datasets.diadem(options.data, name)
        image, spacing = stack.image[0].numpy(), stack.spacing[::-1]
        graph = curvnet.trace_scan(image, spacing=spacing, device=options.device)
        counts.append(route_counts(*(Network.of(name, x, None) for x in (graph, stack.truth))))
        row(name, counts[-1].f, metrics.count_pieces(graph))
    row("both", LineCounts.total(counts).f, "")


if __name__ == "__main__":
    main()
