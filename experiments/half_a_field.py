"""Does ``curvnet train`` at its defaults beat `tune` and the tuned peer, on half of a field?

All three get every second picture, from the first, and are scored on the others.
"""

import tempfile
import warnings
from collections import defaultdict
from pathlib import Path

import fields
import numpy as np
from field_peers import skeletons
from reporting import header, parser, row
from trained import trained

import curvnet
from curvnet.errors import ResultWarning


def peer(given: list[fields.Scan], scored: list[fields.Scan]) -> float:
    counts = defaultdict(dict)
    for scan in (*given, *scored):
        image = -scan.image if scan.polarity == "dark" else scan.image
        for setting, thin in skeletons(image, scan.spacing):
            counts[setting][scan] = scan.counts(np.argwhere(thin))
    best = max(counts.values(), key=lambda own: fields.pooled(map(own.get, given))[0])
    return fields.pooled(map(best.get, scored))[0]


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--fields", nargs="+", default=fields.PICTURES)
    options = arguments.parse_args()
    warnings.simplefilter("ignore", ResultWarning)
    header("field", "tuned peer", "the default", "`tune`", "`train`")
    for field in options.fields:
        scans = fields.scans(options.data, field)
        given, scored = scans[::2], scans[1::2]
        paths = [x.path for x in given], [x.label for x in given]
        with tempfile.TemporaryDirectory() as folder:
            models = [
                curvnet.load("vessels2d", polarity=scans[0].polarity),
                curvnet.tune(*paths, device=options.device),
                curvnet.load(trained(Path(folder), given, "--device", options.device)),
            ]
        scores = (fields.pooled(fields.counts_of(x, scored, options.device))[0] for x in models)
        row(field, peer(given, scored), *scores)


if __name__ == "__main__":
    main()
