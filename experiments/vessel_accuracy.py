"""How close are the default centre-lines to the true axes, beside skeletons tuned on the truth?"""

import datasets
import numpy as np
from reporting import header, parser, row
from vessel_peers import best_masks, kimimaro_graph, thinned

import curvnet
from curvnet import metrics


def scores(found: curvnet.Graph, truth: curvnet.Graph, tolerance: float) -> list[float]:
    axis = metrics.tree_score(found, truth, tolerance=tolerance)
    forks = metrics.junction_score(found, truth)
    return [axis.f, axis.distance, forks.f, forks.angle_error, metrics.radius_error(found, truth)]


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--noise", type=float, nargs="+", default=[10, 30])
    arguments.add_argument("--model", help="score this model too, such as vessels3d")
    arguments.add_argument("--no-neurons", action="store_true")
    options = arguments.parse_args()
    trees = {
        f"{name}, σ {noise:g}": datasets.vascusynth(options.data, name, noise=noise)
        for noise in options.noise
        for name in datasets.VASCUSYNTH
    }
    stacks = () if options.no_neurons else datasets.DIADEM
    neurons = {name: datasets.diadem(options.data, name) for name in stacks}
    header("volume", "method", "F", "distance", "junction F", "angle error, °", "radius error")
    for title, volumes, tolerance in (("VascuSynth", trees, 1.5), ("DIADEM", neurons, 3.0)):
        results: dict[str, list[list[float]]] = {}
        for name, (_, image, truth, spacing) in volumes.items():
            plain, mask = best_masks(image[0].numpy(), truth, spacing, tolerance)
            detectors = {
                "curvnet": curvnet.VesselDetector(spacing=spacing),
                "curvnet, ridges": curvnet.VesselDetector(spacing=spacing, mode="ridges"),
                "curvnet, paper": curvnet.VesselDetector.paper(spacing=spacing),
            }
            if options.model:
                model = curvnet.load(options.model, spacing=spacing)
                detectors[options.model] = model.to(options.device)
            volume = image[None].to(options.device)
            graphs = {method: curvnet.trace(d(volume))[0] for method, d in detectors.items()}
            graphs |= {
                "skeleton": thinned(plain, spacing),
                "skeleton, specks removed": thinned(mask, spacing),
                "kimimaro": kimimaro_graph(mask, spacing),
            }
            for method, graph in graphs.items():
                results.setdefault(method, []).append(scores(graph, truth, tolerance))
                row(name, method, *results[method][-1])
        for method, values in results.items():
            row(f"**{title}, mean**", method, *np.nanmean(values, 0))


if __name__ == "__main__":
    main()
