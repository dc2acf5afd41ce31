"""How long do masks take that are dense, thick or of many labels, and is their topology kept?"""

import time

import numpy as np
from reporting import header, parser, row
from scipy import ndimage
from skimage.measure import euler_number

import curvnet


def smooth(*shape: int) -> np.ndarray:
    return ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), 2)


def pieces_and_loops(scan: np.ndarray) -> tuple[int, int]:
    """Counted on the voxels. Labels that touch are apart, and a volume's cavities are filled."""
    if scan.dtype == bool:
        masks = [ndimage.binary_fill_holes(scan)]
    else:
        masks = [scan[box] == k for k, box in enumerate(ndimage.find_objects(scan), 1)]
    pieces = sum(ndimage.label(x, np.ones((3,) * x.ndim))[1] for x in masks)
    return pieces, pieces - sum(euler_number(x, x.ndim) for x in masks)


def main() -> None:
    parser(__doc__, data=False).parse_args()
    scans = {
        "a sponge of 215³": smooth(215, 215, 215) > 0.03,
        "17,000 labels in 1,900²": ndimage.label(smooth(1900, 1900) > 0.12)[0],
        "a ball of radius 97": np.linalg.norm(np.indices((215,) * 3) - 107.5, axis=0) < 97,
    }
    header("mask", "s", "pieces and loops", "those of the voxels")
    for name, scan in scans.items():
        spacing = (1,) * scan.ndim
        curvnet.trace_scan(scan[(slice(40, 80),) * scan.ndim], kind="labels", spacing=spacing)
        start = time.perf_counter()
        summary = curvnet.trace_scan(scan, spacing=spacing).summary()
        seconds, found = time.perf_counter() - start, (summary["pieces"], summary["loops"])
        row(name, seconds, str(found), str(tuple(map(int, pieces_and_loops(scan)))), digits=1)


if __name__ == "__main__":
    main()
