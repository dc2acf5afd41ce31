"""How close are the default centre-lines to the true axes, beside skeletons tuned on the truth?"""

import datasets
import numpy as np
from reporting import header, parser, row
from vessel_peers import best_mask, kimimaro_graph, thinned

import curvnet
from curvnet import metrics


def scores(found: curvnet.Graph, truth: curvnet.Graph, tolerance: float) -> list[float]:
    axis = metrics.tree_score(found, truth, tolerance=tolerance)
    forks = metrics.junction_score(found, truth)
    return [axis.f, axis.distance, forks.f, forks.angle_error, metrics.radius_error(found, truth)]


def compare(volume: datasets.Volume, tolerance: float, device: str) -> dict[str, list[float]]:
    _, image, truth, spacing = volume
    detectors = {
        "classical": curvnet.VesselDetector(spacing=spacing),
        "ridges": curvnet.VesselDetector(spacing=spacing, mode="ridges"),
        "paper": curvnet.VesselDetector.paper(spacing=spacing),
    }
    limits = {"memory": 4, "device": device}
    graphs = {"default": curvnet.trace_scan(image[0], spacing=spacing[::-1], **limits)}
    graphs |= {name: curvnet.trace_scan(image[0], x, **limits) for name, x in detectors.items()}
    mask = best_mask(image[0].numpy(), truth, spacing, tolerance)
    graphs["skeleton"] = thinned(mask, spacing)
    graphs["kimimaro"] = kimimaro_graph(mask, spacing)
    return {name: scores(graph, truth, tolerance) for name, graph in graphs.items()}


def main() -> None:
    options = parser(__doc__).parse_args()
    header("volume", "method", "F", "distance", "junction F", "angle error, °", "radius error")
    results: dict[object, list[dict[str, list[float]]]] = {}

    def measure(group: object, label: str, volume: datasets.Volume, tolerance: float) -> None:
        results.setdefault(group, []).append(compare(volume, tolerance, options.device))
        for method, values in results[group][-1].items():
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
