"""How well do detectors that have never seen a retina find DRIVE's centre-lines, at defaults?"""

import datasets
from drive_ablation import score
from reporting import header, parser, row

import curvnet


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--split", default="test", choices=["training", "test"])
    arguments.add_argument("--model", default="vessels2d")
    options = arguments.parse_args()
    retinas = list(datasets.drive(options.data, options.split))
    methods = {
        "VesselDetector": curvnet.VesselDetector(polarity="dark"),
        options.model: curvnet.load(options.model, polarity="dark").to(options.device),
    }
    header("method", "input", "F", "pieces per retina")
    files = sorted((options.data / "drive" / options.split / "images").glob("*.tif"))
    settings = {"model": options.model, "polarity": "dark", "device": options.device}
    f, pieces = score([curvnet.trace_scan(path, **settings) for path in files], retinas)
    row("the command", "the file", f, f"{pieces:.1f}")
    for name, method in methods.items():
        for label, channels in (("mean of RGB", slice(None)), ("green", slice(1, 2))):
            images = (retina.image[None, channels].to(options.device) for retina in retinas)
            f, pieces = score([curvnet.trace(method(image))[0] for image in images], retinas)
            row(name, label, f, f"{pieces:.1f}")


if __name__ == "__main__":
    main()
