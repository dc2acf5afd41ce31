"""How well do the edge detectors agree with CFGD's labellers?"""

import datasets
import kornia
import numpy as np
import torch
from reporting import header, parser, row

import curvnet
from curvnet import metrics


def canny_on_lab(image: torch.Tensor) -> torch.Tensor:
    """The thinned gradient magnitude of Lab after a blur of 2, on the strongest channel."""
    planes = kornia.color.rgb_to_lab(image).transpose(0, 1) / 100
    thinned, _ = kornia.filters.canny(planes, kernel_size=13, sigma=(2.0, 2.0), hysteresis=False)
    return thinned.amax(0, keepdim=True) * 2


def main() -> None:
    options = parser(__doc__).parse_args()
    detectors = {
        "EdgeDetector()": curvnet.EdgeDetector(),
        "EdgeDetector.paper()": curvnet.EdgeDetector.paper(),
    }
    methods = {name: lambda x, d=d: d(x).rasterize() for name, d in detectors.items()}
    methods["Canny on Lab, no hysteresis"] = canny_on_lab
    header("method", "F, first 10 (tuning)", "F, other 40", "its threshold", "F, all 50")
    for name, method in methods.items():
        counts = [
            metrics.edge_counts(
                method(photo.image[None].to(options.device))[0, 0],
                photo.labels,
                np.linspace(0.02, 0.98, 25),
            )
            for photo in datasets.cfgd(options.data)
        ]
        tune, test, both = (metrics.ods(part) for part in (counts[:10], counts[10:], counts))
        row(name, tune.f, test.f, test.threshold, both.f)


if __name__ == "__main__":
    main()
