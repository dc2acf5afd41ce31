"""How fast is `trace` on a photograph's edges, alone or beside another checkout of curvnet?"""

import statistics
from argparse import SUPPRESS
from pathlib import Path

from reporting import header, parser, row
from timing import beside, seconds


def measure(data: Path) -> tuple[float, float]:
    """The mean seconds for a photograph, and the mean number of points."""
    import datasets
    import torch

    import curvnet

    with torch.no_grad():
        estimates = [curvnet.EdgeDetector()(x.image[None]) for x in datasets.cfgd(data, "tune")]
    points = statistics.mean(len(curvnet.trace(x)[0].points) for x in estimates)
    (time,) = seconds(lambda: [curvnet.trace(x) for x in estimates], repeats=3, warm=False)
    return time / len(estimates), points


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--against", type=Path, help="a folder that holds the other `curvnet`")
    arguments.add_argument("--rounds", type=int, default=5)
    arguments.add_argument("--bare", action="store_true", help=SUPPRESS)
    options = arguments.parse_args()
    if options.against is None:
        time, points = measure(options.data)
        if options.bare:
            return print(time, points)
        header("ms", "points")
        return row(1e3 * time, round(points), digits=1)
    runs = beside(options.against, ["--data", options.data, "--bare"], options.rounds)
    header("curvnet", "ms", "points", "times as fast")
    for name, (time, points) in runs.items():
        row(name, 1e3 * time, round(points), runs["the other"][0] / time, digits=2)


if __name__ == "__main__":
    main()
