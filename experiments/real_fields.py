"""How well does the command trace and segment real images, given only polarity and spacing?"""

import warnings

import fields
import numpy as np
from reporting import header, parser, row

import curvnet
from curvnet.graph.arrays.reachability import pieces_of
from curvnet.graph.editing import link_lengths


def largest_share(graph: curvnet.Graph) -> float:
    """The share of the length that the largest piece has."""
    piece = pieces_of(graph.edges.numpy(), len(graph.points))[graph.edges[:, 0].numpy()]
    lengths = np.bincount(piece, link_lengths(graph))
    return lengths.max(initial=0) / max(lengths.sum(), 1)


def measure(field: str, scans: list[fields.Scan], **settings: object) -> list[float]:
    """F, precision, recall, route F, Dice, and the number of scans that drew a warning."""
    each, overlaps, doubted = [], [], 0
    for scan in scans:
        result = scan.processed(**settings)
        each.append(scan.scores(result.graph))
        doubted += bool(result.warnings)
        if field not in fields.WITHOUT_WIDTHS:
            mask = result.segmentation() & scan.inside
            overlaps.append((2 * (mask & scan.mask).sum(), mask.sum() + scan.mask.sum()))
        if scan.name == "clean":
            print(f"<!-- the largest piece of clean: {largest_share(result.graph):.0%} -->")
    total = fields.Scores.total(each)
    dice = np.divide(*np.sum(overlaps, 0)) if overlaps else np.nan
    return [*fields.pooled([total.places]), total.both[1], dice, doubted]


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--mode", choices=["full", "ridges"], help="the classical detector")
    everything = [*fields.ALL_PICTURES, "drive", *fields.STACKS]
    arguments.add_argument("--fields", nargs="+", choices=everything, default=everything)
    options = arguments.parse_args()
    warnings.simplefilter("ignore")
    header("field", "F", "precision", "recall", "route F", "Dice", "scans with a warning")
    scores = {}
    for field in options.fields:
        is_drive = field == "drive"
        scans = (
            fields.drive(options.data, "test") if is_drive else fields.scans(options.data, field)
        )
        scores[field] = measure(field, scans, mode=options.mode, device=options.device)
        row("DRIVE test" if is_drive else field, *scores[field])
        if scores.keys() == {*fields.ALL_PICTURES}:
            row("the mean of these", *np.nanmean(list(scores.values()), 0)[:-1], "")


if __name__ == "__main__":
    main()
