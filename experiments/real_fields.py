"""How well does the command trace real images, given only their polarity and spacing?"""

import warnings

import fields
import numpy as np
from reporting import header, parser, row

import curvnet


def measure(scans: list[fields.Scan], **settings: object) -> tuple[float, float, float, int]:
    """F, precision, recall, and the number of scans that drew a warning."""
    counts, doubted = [], 0
    for scan in scans:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            graph = curvnet.trace_scan(
                scan.image, polarity=scan.polarity, spacing=scan.spacing[::-1], **settings
            )
        counts.append(scan.counts(fields.points_of(graph)))
        doubted += bool(caught)
    return *fields.pooled(counts), doubted


def main() -> None:
    options = parser(__doc__).parse_args()
    header("field", "detector", "F", "precision", "recall", "scans with a warning")
    modes, scores = {"the default": None, "classical": "full"}, {}
    for field in (*fields.PICTURES, *fields.STACKS):
        scans = fields.scans(options.data, field)
        for name, mode in modes.items():
            scores[field, name] = measure(scans, mode=mode, device=options.device)
            row(field, name, *scores[field, name])
    for name in modes:
        row(
            "**pictures**", name, np.mean([scores[x, name][0] for x in fields.PICTURES]), "", "", ""
        )


if __name__ == "__main__":
    main()
