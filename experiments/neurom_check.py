"""Do lengths, orders and Sholl counts on the DIADEM tracings agree with NeuroM's?"""

import tempfile
from pathlib import Path

import datasets
import neurom
import numpy as np
from reporting import header, parser, row


def main() -> None:
    options = parser(__doc__).parse_args()
    columns = (
        "branches",
        "NeuroM's",
        "length",
        "NeuroM's",
        "largest difference in a branch's length",
    )
    header("tracing", *columns, "same Strahler order", "same generation", "same Sholl count")
    for name in datasets.DIADEM:
        volume = datasets.diadem(options.data, name)
        rows = np.loadtxt(options.data / "diadem" / f"{name}.swc")
        rows[:, 4] *= volume.spacing[0]
        rows[:, 1] = 2  # One axon, whatever the tracer called its parts.
        with tempfile.TemporaryDirectory() as folder:
            np.savetxt(path := Path(folder, "a.swc"), rows, "%d %d %f %f %f %f %d")
            cell = neurom.load_morphology(path)
        root = rows[rows[:, 6] < 0][0, 2:5]
        graph = volume.truth.rooted(root[::-1])
        table = graph.branch_table()
        ours = np.c_[*(table[x] for x in ("length", "strahler", "generation"))]
        features = "section_lengths", "section_strahler_orders", "section_branch_orders"
        theirs = np.c_[*(neurom.get(x, cell) for x in features)]
        ours, theirs = (x[np.lexsort((x[:, 2], x[:, 0].round(2)))] for x in (ours, theirs))
        radii = np.arange(10.0, 500, 10)
        crossings = neurom.get("sholl_crossings", cell, center=root, radii=radii)
        same = *(ours == theirs).T[1:], graph.sholl(root[::-1], radii).numpy() == crossings
        lengths = ours[:, 0].sum(), theirs[:, 0].sum(), abs(ours - theirs)[:, 0].max()
        row(name, len(ours), len(theirs), *lengths, *(f"{x.sum()} of {len(x)}" for x in same))


if __name__ == "__main__":
    main()
