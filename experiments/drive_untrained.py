"""How well do detectors that were trained on no retina find DRIVE's centre-lines, at defaults?"""

import datasets
from reporting import header, parser, row
from retinas import CONNECTIVITY, connectivity, score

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
    header("method", "input", "F", *CONNECTIVITY)
    files = sorted((options.data / "drive" / options.split / "images").glob("*.tif"))
    settings = {"model": options.model, "polarity": "dark", "device": options.device}

    def report(name: str, label: str, graphs: list[curvnet.Graph]) -> None:
        row(name, label, score(graphs, retinas), *connectivity(graphs, retinas))

    report("the command", "the file", [curvnet.trace_scan(path, **settings) for path in files])
    for name, method in methods.items():
        for label, channels in (("mean of RGB", slice(None)), ("green", slice(1, 2))):
            images = (retina.image[None, channels].to(options.device) for retina in retinas)
            report(name, label, [curvnet.trace(method(image))[0] for image in images])
    if options.split == "test":
        report("the second observer", "", [curvnet.trace_mask(x.second_mask) for x in retinas])


if __name__ == "__main__":
    main()
