"""How long do the shipped models take, and a whole run, beside another checkout of curvnet?"""

import warnings
from argparse import SUPPRESS
from functools import partial
from pathlib import Path

import torch
from reporting import header, parser, row
from timing import beside, seconds

import curvnet

# The files, with their polarity and their spacing in (x, y, z) order.
SCANS = {
    "drive/test/images/01_test.*": ("dark", None),
    "fields/coronary/images/02.*": ("dark", None),
    "vascusynth/tree_200.tif": ("bright", (1, 1, 1)),
    "two_photon/images/clean.*": ("bright", (1.59, 1.59, 5)),
}


@torch.no_grad()
def measure(path: Path, polarity: str, spacing: tuple[float, ...] | None) -> list[float]:
    """The seconds from the file to its graph, and those from the image to its `Estimate`."""
    image = torch.from_numpy(curvnet.io.read_scan(path).data.astype("f4"))[None, None]
    name, steps = f"vessels{image.ndim - 2}d", spacing and spacing[::-1]
    model = curvnet.load(name, polarity=polarity, spacing=steps)
    whole = partial(curvnet.trace_scan, path, polarity=polarity, spacing=spacing, device="cpu")
    whole()  # This compiles the kernels.
    return seconds(whole, partial(model, image), repeats=1 if spacing else 3, warm=False)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--against", type=Path, help="a folder that holds the other `curvnet`")
    arguments.add_argument("--rounds", type=int, default=3)
    arguments.add_argument("--bare", action="store_true", help=SUPPRESS)
    options = arguments.parse_args()
    warnings.simplefilter("ignore")
    if options.bare:
        each = (measure(next(options.data.glob(name)), *own) for name, own in SCANS.items())
        return print(*(x for pair in each for x in pair))
    if options.against is None:
        arguments.error("--against is needed")
    runs = beside(options.against, ["--data", options.data, "--bare"], options.rounds)
    header("scan", "file to graph, s", "÷ the other's", "the model alone, s", "÷ the other's")
    old, new = (torch.tensor(x).view(-1, 2) for x in runs.values())
    for name, own, ratio in zip(SCANS, new.tolist(), (new / old).tolist(), strict=True):
        row(name, own[0], ratio[0], own[1], ratio[1], digits=2)


if __name__ == "__main__":
    main()
