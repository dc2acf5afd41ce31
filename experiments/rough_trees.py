"""How close does ``curvnet refine`` bring a shaken VascuSynth tree to the true one, at σ 20?"""

import subprocess
import sys
import tempfile
from pathlib import Path

import datasets
import numpy as np
from reporting import header, parser, row

from curvnet import Graph, metrics
from curvnet.io.swc import read_swc_graph

# In voxels, along each axis.
SHAKE = 1.5


def tips(graph: Graph) -> int:
    return int((graph.degree == 1).sum())


def main() -> None:
    options = parser(__doc__).parse_args()
    names = "F before", "after", "route F before", "after", "distance before", "after"
    header("tree", *names, "radius error", "tips", "after")
    rows = []
    for name in datasets.VASCUSYNTH:
        _, image, truth, _ = datasets.vascusynth(options.data, name, noise=20)
        table = np.loadtxt(options.data / "vascusynth" / f"{name}.swc")
        table[:, 2:5] += np.random.default_rng(2).normal(0, SHAKE, (len(table), 3))
        table[:, 5] = 1
        with tempfile.TemporaryDirectory() as folder:
            np.save(Path(folder, "scan.npy"), image[0].numpy())
            np.savetxt(Path(folder, "rough.swc"), table, "%d %d %.4f %.4f %.4f %g %d")
            line = (
                f"refine scan.npy rough.swc -o better.swc --spacing 1 1 1 --device {options.device}"
            )
            command = [sys.executable, "-m", "curvnet", *line.split()]
            subprocess.run(command, cwd=folder, stdout=sys.stderr, check=True)
            rough, better = (read_swc_graph(Path(folder, f"{x}.swc")) for x in ("rough", "better"))
        before, after = (metrics.tree_score(x, truth) for x in (rough, better))
        radius = metrics.radius_error(better, truth)
        routes = (metrics.route_score(x, truth).f for x in (rough, better))
        rows.append((before.f, after.f, *routes, before.distance, after.distance, radius))
        row(name, *rows[-1], tips(truth), tips(better))
    row("**mean**", *np.mean(rows, 0), "", "")


if __name__ == "__main__":
    main()
