"""How well does `tune`, given one labelled picture, trace the other pictures of its field?

The first three pictures take their turn. DRIVE had no part in choosing how `tune` works: there it
gets three training pictures in turn, and is scored on the test half.
"""

import time
import warnings

import fields
import numpy as np
from reporting import header, pair, parser, row

import curvnet
from curvnet.errors import ResultWarning


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--fields", nargs="+", default=[*fields.ALL_PICTURES, "drive"])
    options = arguments.parse_args()
    warnings.simplefilter("ignore", ResultWarning)
    header("F / route F", "the default", "tuned, mean", "worst", "best", "processor seconds, most")
    means = {}
    for field in options.fields:
        if field == "drive":
            given, scans = (
                fields.drive(options.data, "training")[:3],
                fields.drive(options.data, "test"),
            )
        else:
            scans = fields.scans(options.data, field)
            given = scans[:3]
        default = curvnet.load("vessels2d", polarity=scans[0].polarity)
        plain = dict(zip(scans, fields.scores_of(default, scans, options.device), strict=True))
        rows = []
        for one in given:
            others, start = [x for x in scans if x is not one], time.process_time()
            model = curvnet.tune(one.path, one.label, within=one.view, device=options.device)
            seconds = time.process_time() - start
            tuned = fields.scores_of(model, others, options.device)
            totals = (fields.Scores.total(x).both for x in (map(plain.get, others), tuned))
            rows.append((*totals, seconds))
        before, after, seconds = map(np.array, zip(*rows, strict=True))
        means[field] = before.mean(0), after.mean(0)
        cells = *means[field], after[after[:, 0].argmin()], after[after[:, 0].argmax()]
        row(field, *map(pair, cells), f"{seconds.max():.0f}")
    if set(fields.ALL_PICTURES) <= means.keys():
        mean = np.nanmean([means[x] for x in fields.ALL_PICTURES], 0)
        row("**the mean of the nine**", *map(pair, mean), "", "", "")


if __name__ == "__main__":
    main()
