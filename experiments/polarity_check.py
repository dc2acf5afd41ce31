"""Does a run at the wrong polarity get its warning, and what share of a run does the check take?"""

import time
import warnings
from unittest import mock

import fields
import numpy as np
from reporting import header, parser, row

import curvnet
from curvnet.pipeline import diagnostics


def traced(scan: fields.Scan, polarity: str, device: str) -> tuple[bool, float, float]:
    """Whether the run warns of the polarity, the seconds of the check, and those of the run."""
    check, seconds = diagnostics.other_polarity_fits, []

    def timed(*arguments: object) -> bool:
        start = time.perf_counter()
        answer = check(*arguments)
        seconds.append(time.perf_counter() - start)
        return answer

    with (
        mock.patch.object(diagnostics, "other_polarity_fits", timed),
        warnings.catch_warnings(record=True, action="always") as caught,
    ):
        start = time.perf_counter()
        curvnet.trace_scan(scan.image, polarity=polarity, spacing=scan.spacing[::-1], device=device)
        total = time.perf_counter() - start
    warned = any(getattr(x.message, "kind", "") == "wrong polarity" for x in caught)
    return warned, sum(seconds), total


def main() -> None:
    options = parser(__doc__).parse_args()
    sets = {x: fields.scans(options.data, x) for x in (*fields.ALL_PICTURES, *fields.STACKS)}
    sets["DRIVE's training half"] = fields.drive(options.data, "training")
    header(
        "field", "scans", "warned when right", "when wrong", "% of a right run", "of a wrong one"
    )
    for name, scans in sets.items():
        traced(scans[0], scans[0].polarity, options.device)  # This compiles the kernels.
        right = np.sum([traced(x, x.polarity, options.device) for x in scans], 0)
        other = {"bright": "dark", "dark": "bright"}
        wrong = np.sum([traced(x, other[x.polarity], options.device) for x in scans], 0)
        shares = (100 * x[1] / x[2] for x in (right, wrong))
        row(name, len(scans), int(right[0]), int(wrong[0]), *shares, digits=1)


if __name__ == "__main__":
    main()
