"""How long does the command take to start?"""

import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from PIL import Image
from reporting import header, parser, row
from skimage import data


def seconds(arguments: list[str], folder: str) -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], cwd=folder, check=True, capture_output=True)
    return time.perf_counter() - start


def main() -> None:
    arguments = parser(__doc__, data=False)
    arguments.add_argument("--repeats", type=int, default=5)
    settings = arguments.parse_args()
    edges = ["-m", "curvnet", "edges", "a.jpg", "-o", "a.png", "--device", settings.device]
    calls = {
        "import torch": ["-c", "import torch"],
        "import torch, curvnet": ["-c", "import torch, curvnet"],
        "curvnet edges, later calls": edges,
        "curvnet --help": ["-m", "curvnet", "--help"],
    }
    with tempfile.TemporaryDirectory() as folder:
        Image.fromarray(data.astronaut()[:321, :481]).save(Path(folder, "a.jpg"))
        first = seconds(edges, folder)
        # The calls take turns, so that a drift hits all alike.
        runs = [[seconds(call, folder) for call in calls.values()] for _ in range(settings.repeats)]
    times = dict(zip(calls, map(statistics.median, zip(*runs, strict=True)), strict=True))
    header("call", "seconds", "beyond import torch")
    for name, value in {**times, "curvnet edges, first call": first}.items():
        row(name, value, "" if "--help" in name else value - times["import torch"], digits=2)


if __name__ == "__main__":
    main()
