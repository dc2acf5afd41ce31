"""How fast is edge detection beside kornia's Canny, and how does it scale?"""

import datasets
import kornia
import torch
from reporting import header, parser, row
from timing import peak_gigabytes, seconds

import curvnet
from curvnet.detectors.edges import EDGE_LAYER


def main() -> None:
    options = parser(__doc__).parse_args()
    photos = [p.image[None].to(options.device) for p in datasets.cfgd(options.data, "tune")]
    photos = [image for image in photos if image.shape[2:] == (321, 481)]
    default = curvnet.EdgeDetector()
    methods = {
        "kornia.filters.canny": kornia.filters.canny,
        "EdgeDetector()": default,
        "its layer on the tensor path": curvnet.EdgeDetector(
            layer=curvnet.CurvatureLayer(**EDGE_LAYER, backend="tensor")
        ),
        "EdgeDetector.precise()": curvnet.EdgeDetector.precise(),
        "EdgeDetector.paper()": curvnet.EdgeDetector.paper(),
    }
    jobs = [lambda f=f: [f(image).__class__ for image in photos] for f in methods.values()]
    times = [t / len(photos) for t in seconds(*jobs, repeats=5)]
    header("481×321 colour", "ms", "ratio")
    for name, time in zip(methods, times, strict=True):
        row(name, 1e3 * time, f"{time / times[0]:.2f} × Canny", digits=1)

    tenfold = photos[0].repeat(1, 1, 4, 4)[..., :1015, :1521].contiguous()
    one, ten = seconds(lambda: default(photos[0]), lambda: default(tenfold), repeats=15)
    row("EdgeDetector(), 1521×1015", 1e3 * ten, f"{ten / one:.1f} × the time", digits=1)
    large = torch.nn.functional.interpolate(tenfold, (4000, 6000), mode="bilinear")
    (time,) = seconds(lambda: default(large).rasterize(), repeats=1, warm=False)
    row("the same and rasterize, 6000×4000", 1e3 * time, f"{peak_gigabytes():.2f} GB", digits=0)


if __name__ == "__main__":
    main()
