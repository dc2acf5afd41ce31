"""How fast do the paper's 81×187×173 voxels become a Graph, beside scikit-image's Frangi alone?"""

from reporting import header, parser, row
from skimage.filters import frangi
from timing import peak_gigabytes, seconds

import curvnet


def main() -> None:
    options = parser(__doc__, data=False).parse_args()
    image = curvnet.synthetic.vessel_tree((81, 187, 173), noise=0.1).image
    volume = image[None].to(options.device)
    detectors = {
        "VesselDetector()": curvnet.VesselDetector(),
        'VesselDetector(mode="ridges")': curvnet.VesselDetector(mode="ridges"),
        "vessels3d": curvnet.load("vessels3d").to(options.device),
        "VesselDetector.paper(), the top 15 %": curvnet.VesselDetector.paper(),
    }
    results = {}
    for name, detector in detectors.items():
        (time,) = seconds(lambda d=detector: curvnet.trace(d(volume)), repeats=3)
        results[name] = time, peak_gigabytes()
    (peer,) = seconds(
        lambda: frangi(image[0].numpy(), sigmas=(1, 2, 3, 4), black_ridges=False),
        repeats=2,
        warm=False,
    )
    header("method", "s", "× frangi", "peak GB of the process so far")
    row("skimage.filters.frangi, four scales", peer, 1.0, "", digits=2)
    for name, (time, memory) in results.items():
        row(f"{name} and trace", time, time / peer, memory, digits=2)


if __name__ == "__main__":
    main()
