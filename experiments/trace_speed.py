"""How fast is `trace` on a photograph's edges, beside that of another checkout of curvnet?"""

import os
import statistics
import subprocess
import sys
from pathlib import Path

from reporting import header, parser, row

ROUNDS = 5


def measure(data: Path) -> None:
    """Print the mean seconds for a photograph, and the mean number of points."""
    import datasets
    import torch
    from timing import seconds

    import curvnet

    with torch.no_grad():
        estimates = [curvnet.EdgeDetector()(x.image[None]) for x in datasets.cfgd(data, "tune")]
    points = statistics.mean(len(curvnet.trace(x)[0].points) for x in estimates)
    (time,) = seconds(lambda: [curvnet.trace(x) for x in estimates], repeats=3, warm=False)
    print(time / len(estimates), points)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--against", type=Path, help="a folder that holds the other `curvnet`")
    options = arguments.parse_args()
    if options.against is None:
        return measure(options.data)
    folders = {"the other": options.against, "this": Path(__file__).parents[1]}
    runs: dict[str, list[list[float]]] = {name: [] for name in folders}
    for _ in range(ROUNDS):
        for name, folder in folders.items():
            command = [sys.executable, __file__, "--data", options.data]
            said = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(folder)})
            runs[name].append(list(map(float, said.split())))
    header("curvnet", "ms", "points", "times as fast")
    times = {name: statistics.median(time for time, _ in x) for name, x in runs.items()}
    for name, time in times.items():
        row(name, 1e3 * time, round(runs[name][0][1]), times["the other"] / time, digits=2)


if __name__ == "__main__":
    main()
