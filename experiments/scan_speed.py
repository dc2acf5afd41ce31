"""How long do the shipped models take, and a whole run, beside another checkout of curvnet?"""

import tempfile
import warnings
from argparse import SUPPRESS
from functools import partial
from pathlib import Path

import numpy as np
import torch
from reporting import header, parser, row
from timing import beside, seconds

import curvnet

# The files, with their polarity and their spacing in (x, y, z) order.
SCANS = {
    "a generated tree, 81×187×173": ("bright", (1, 1, 1)),
    "drive/test/images/01_test.*": ("dark", None),
    "fields/coronary/images/02.*": ("dark", None),
    "vascusynth/tree_200.tif": ("bright", (1, 1, 1)),
    "two_photon/images/clean.*": ("bright", (1.59, 1.59, 5)),
}


@torch.no_grad()
def measure(path: Path, polarity: str, spacing: tuple[float, ...] | None) -> list[float]:
    """The seconds from the file to its tables, and those from the image to its `Estimate`."""
    image = torch.from_numpy(curvnet.io.read_scan(path).data.astype("f4"))[None, None]
    name, steps = f"vessels{image.ndim - 2}d", spacing and spacing[::-1]
    model = curvnet.load(name, polarity=polarity, spacing=steps)

    def whole() -> None:
        result = curvnet.process_scan(path, polarity=polarity, spacing=spacing, device="cpu")
        result.branch_table(), result.junction_table()

    whole()  # This compiles the kernels.
    return seconds(
        whole, partial(model, image), repeats=1 if image.numel() > 4e6 else 5, warm=False
    )


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--against", type=Path, help="a folder that holds the other `curvnet`")
    arguments.add_argument("--rounds", type=int, default=3)
    arguments.add_argument("--bare", action="store_true", help=SUPPRESS)
    options = arguments.parse_args()
    warnings.simplefilter("ignore")
    if options.bare:
        with tempfile.TemporaryDirectory() as folder:
            tree = curvnet.synthetic.vessel_tree((81, 187, 173), noise=0.1).image[0]
            np.save(drawn := Path(folder, "tree.npy"), tree.numpy())
            paths = [drawn, *(next(options.data.glob(name)) for name in [*SCANS][1:])]
            each = (measure(path, *own) for path, own in zip(paths, SCANS.values(), strict=True))
            return print(*(x for pair in each for x in pair))
    if options.against is None:
        arguments.error("--against is needed")
    runs = beside(options.against, ["--data", options.data, "--bare"], options.rounds)
    header("scan", "file to tables, s", "÷ the other's", "the model alone, s", "÷ the other's")
    old, new = (torch.tensor(x).view(-1, 2) for x in runs.values())
    for name, own, ratio in zip(SCANS, new.tolist(), (new / old).tolist(), strict=True):
        row(name, own[0], ratio[0], own[1], ratio[1], digits=2)


if __name__ == "__main__":
    main()
