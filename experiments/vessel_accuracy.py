"""How close are the default centre-lines to the true axes, beside skeletons tuned on the truth?"""

from collections.abc import Sequence
from functools import cache

import datasets
import numpy as np
from reporting import header, parser, row
from vessel_peers import best_mask, kimimaro_graph, thinned

import curvnet
from curvnet import metrics

METHODS = "default", "classical", "ridges", "paper", "skeleton", "kimimaro"


def scores(found: curvnet.Graph, volume: datasets.Volume, tolerance: float) -> list[float]:
    truth = volume.truth
    route = metrics.route_score(found, truth).f
    axis = metrics.tree_score(found, truth, tolerance=tolerance)
    forks = metrics.junction_score(found, truth)
    radius = metrics.radius_error(found, truth)
    return [axis.f, route, axis.distance, forks.f, forks.angle_error, radius]


def compare(
    volume: datasets.Volume, tolerance: float, device: str, methods: Sequence[str]
) -> dict[str, list[float]]:
    _, image, truth, spacing = volume
    mask = cache(lambda: best_mask(image[0].numpy(), truth, spacing, tolerance))

    def traced(*detector: curvnet.Detector, **settings: object) -> curvnet.Graph:
        return curvnet.trace_scan(image[0], *detector, memory=4, device=device, **settings)

    graphs = {
        "default": lambda: traced(spacing=spacing[::-1]),
        "classical": lambda: traced(curvnet.VesselDetector(spacing=spacing)),
        "ridges": lambda: traced(curvnet.VesselDetector(spacing=spacing, mode="ridges")),
        "paper": lambda: traced(curvnet.VesselDetector.paper(spacing=spacing)),
        "skeleton": lambda: thinned(mask(), spacing),
        "kimimaro": lambda: kimimaro_graph(mask(), spacing),
    }
    return {name: scores(graphs[name](), volume, tolerance) for name in methods}


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    options = arguments.parse_args()
    header("volume", "method", "F", "route F", "distance", "junction F", "angle, °", "radius error")
    results: dict[object, list[dict[str, list[float]]]] = {}

    def measure(group: object, label: str, volume: datasets.Volume, tolerance: float) -> None:
        found = compare(volume, tolerance, options.device, options.methods)
        results.setdefault(group, []).append(found)
        for method, values in found.items():
            row(label, method, *values)

    def mean(label: str, *groups: object) -> None:
        runs = [run for group in groups for run in results[group]]
        for method in runs[0]:
            row(f"**{label}**", method, *np.nanmean([run[method] for run in runs], 0))

    for noise in (10, 30, 50):
        for name in datasets.VASCUSYNTH:
            volume = datasets.vascusynth(options.data, name, noise=noise)
            measure(noise, f"{name}, σ {noise}", volume, 1.5)
    mean("mean, σ 10 and 30", 10, 30)
    mean("mean, σ 30 and 50", 30, 50)
    for name in datasets.DIADEM:
        measure("neurons", name, datasets.diadem(options.data, name), 3.0)
    mean("mean, DIADEM", "neurons")


if __name__ == "__main__":
    main()
