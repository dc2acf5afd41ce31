"""Do real masks keep their pieces and loops, and how long are their axes beside skan's?"""

import datasets
import fields
import numpy as np
from reporting import header, parser, row
from scipy import ndimage
from skimage.measure import euler_number
from vessel_peers import skan_graph

import curvnet


def pieces_and_loops(mask: np.ndarray) -> tuple[int, int]:
    """From SciPy's labels and scikit-image's Euler number."""
    mask = ndimage.binary_fill_holes(mask) if mask.ndim == 3 else mask
    pieces = ndimage.label(mask, np.ones((3,) * mask.ndim))[1]
    return pieces, pieces - euler_number(mask, mask.ndim)


def main() -> None:
    options = parser(__doc__).parse_args()
    sets = {"drive": [(x.mask, (1.0, 1.0)) for x in datasets.drive(options.data)]}
    for field in (*fields.PICTURES, *fields.STACKS):
        sets[field] = [(x.mask, x.spacing) for x in fields.scans(options.data, field)]
    columns = "exact topology", "skan's", "length", "skan's", "ratio", "ends", "skan's"
    header("masks", "count", *columns, "points in the mask", "somas")
    for name, masks in sets.items():
        totals = np.zeros(9)
        for mask, spacing in masks:
            graph = curvnet.trace_scan(mask.astype(np.uint8), spacing=spacing[::-1])
            both, truth = (
                (graph.summary(), skan_graph(mask, spacing).summary()),
                pieces_and_loops(mask),
            )
            voxels = np.rint(graph.points.numpy() / spacing).astype(int)
            totals += (
                *((x["pieces"], x["loops"]) == truth for x in both),
                *(x[key] for key in ("length", "ends") for x in both),
                mask[tuple(voxels.clip(0, np.array(mask.shape) - 1).T)].sum(),
                len(voxels),
                0 if graph.type is None else graph.type.sum().item(),
            )
        whole, ratio, inside = (
            totals.round().astype(int),
            totals[2] / totals[3],
            totals[6] / totals[7],
        )
        row(name, len(masks), *whole[:4], ratio, *whole[4:6], inside, whole[8])


if __name__ == "__main__":
    main()
