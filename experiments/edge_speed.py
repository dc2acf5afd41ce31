"""How fast is edge detection beside kornia's Canny, and how does it scale?"""

from argparse import SUPPRESS
from pathlib import Path

import datasets
import kornia
import torch
from reporting import header, parser, row
from timing import beside, peak_gigabytes, seconds

import curvnet


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--against", type=Path, help="a folder that holds another `curvnet`")
    arguments.add_argument("--bare", action="store_true", help=SUPPRESS)
    options = arguments.parse_args()
    if options.against:
        runs = beside(options.against, ["--data", options.data, "--bare"])
        header("curvnet", "ms", "× Canny", "the other's time over this")
        for name, (time, ratio) in runs.items():
            row(name, 1e3 * time, ratio, runs["the other"][0] / time, digits=2)
        return
    photos = [p.image[None].to(options.device) for p in datasets.cfgd(options.data, "tune")]
    photos = [image for image in photos if image.shape[2:] == (321, 481)]
    default = curvnet.EdgeDetector()
    if options.bare:
        jobs = (
            lambda f=f: [f(x).__class__ for x in photos] for f in (default, kornia.filters.canny)
        )
        default(photos[0])
        ours, canny = seconds(*jobs, repeats=5, warm=False)
        return print(ours / len(photos), ours / canny)
    on_tensors = curvnet.EdgeDetector()
    on_tensors.layer.backend = "tensor"
    methods = {
        "kornia.filters.canny": kornia.filters.canny,
        "EdgeDetector()": default,
        "its layer on the tensor path": on_tensors,
        "EdgeDetector.precise()": curvnet.EdgeDetector.precise(),
        "EdgeDetector.paper()": curvnet.EdgeDetector.paper(),
    }
    jobs = [lambda f=f: [f(image).__class__ for image in photos] for f in methods.values()]
    times = [t / len(photos) for t in seconds(*jobs, repeats=5)]
    header("481×321 colour", "ms", "ratio")
    for name, time in zip(methods, times, strict=True):
        row(
            name,
            1e3 * time,
            f"{time / times[0]:.2f} × Canny, {time / times[1]:.1f} × the default",
            digits=1,
        )

    tenfold = photos[0].repeat(1, 1, 4, 4)[..., :1015, :1521].contiguous()
    one, ten = seconds(lambda: default(photos[0]), lambda: default(tenfold), repeats=15)
    row("EdgeDetector(), 1521×1015", 1e3 * ten, f"{ten / one:.1f} × the time", digits=1)
    large = torch.nn.functional.interpolate(tenfold, (4000, 6000), mode="bilinear")
    (time,) = seconds(lambda: default(large).rasterize(), repeats=1, warm=False)
    row("the same and rasterize, 6000×4000", 1e3 * time, f"{peak_gigabytes():.2f} GB", digits=0)


if __name__ == "__main__":
    main()
