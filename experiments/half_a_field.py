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
from reporting import header, pair, parser, row
from trained import trained

import curvnet
from curvnet.errors import ResultWarning


def peer(given: list[fields.Scan], scored: list[fields.Scan]) -> list[fields.Scores]:
    def thinned(scan: fields.Scan, only: list[str] | None = None) -> dict[str, np.ndarray]:
        image = -scan.image if scan.polarity == "dark" else scan.image
        return dict(skeletons(image, scan.spacing, only))

    counts = defaultdict(list)
    for scan in given:
        for setting, thin in thinned(scan).items():
            counts[setting].append(scan.counts(np.argwhere(thin)))
    best = max(counts, key=lambda setting: fields.pooled(counts[setting])[0])
    return [scan.scores(thinned(scan, [best])[best]) for scan in scored]


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--fields", nargs="+", default=fields.PICTURES)
    options = arguments.parse_args()
    warnings.simplefilter("ignore", ResultWarning)
    header("F / route F", "tuned peer", "the default", "`tune`", "`train`")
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
        each = peer(given, scored), *(fields.scores_of(x, scored, options.device) for x in models)
        row(field, *(pair(fields.Scores.total(x).both) for x in each))


if __name__ == "__main__":
    main()
