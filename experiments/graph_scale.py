"""What do graphs of one and of ten million nodes cost, from their sites to the files?"""

import math
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from reporting import header, parser, row
from timing import peak_gigabytes

from curvnet import Graph, synthetic
from curvnet.graph.editing import divided, link_lengths
from curvnet.graph.geometry.shaping import with_geometry
from curvnet.graph.topology.grouping import Points
from curvnet.graph.topology.surroundings import Support
from curvnet.graph.tracing import Linking
from curvnet.io import write_graph
from curvnet.io.geometry import Geometry

EDGE = 200
STAGES = "trace", "tables", "root and orders", "SWC"


def sites_of(nodes: int) -> tuple[Points, int]:
    """Copies of a generated tree side by side, with a shaky site on every voxel of its axes."""
    tree = synthetic.random_tree((EDGE,) * 3)
    tree = divided(tree, (link_lengths(tree) / 1.2).astype(int))
    copies = math.ceil(nodes / len(tree.points))
    side = math.ceil(copies ** (1 / 3))
    corners = np.stack(np.unravel_index(np.arange(copies), (side,) * 3), 1) * (EDGE + 10)
    position = (corners[:, None] + tree.points.numpy()).reshape(-1, 3)
    position += np.random.default_rng(0).normal(0, 0.1, position.shape)
    tangent, radius = (
        np.concatenate([x.double().numpy()] * copies) for x in (tree.tangent, tree.radius)
    )
    return Points(position, tangent, np.full(len(radius), 0.99), radius), side * (EDGE + 10)


def measure(nodes: int) -> None:
    (sites, edge), times = sites_of(nodes), []

    def timed(work: Callable[[], object]) -> Graph:
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
        return result

    support, spacing = Support(sites, (edge,) * 3), (1.0, 1.0, 1.0)
    graph = timed(lambda: with_geometry(Linking().connect(support, spacing), spacing, None))
    timed(lambda: (graph.summary(), graph.branch_table(), graph.junction_table()))
    timed(lambda: graph.rooted((0, 0, 0)).branch_table())
    with tempfile.TemporaryDirectory() as folder:
        timed(lambda: write_graph(Path(folder, "tree.swc"), graph, Geometry((edge,) * 3)))
    held = sum(x.nbytes for x in vars(graph).values() if x is not None) / 1e9
    row(f"{len(graph.points):,}", *times, f"{held:.2f}", f"{peak_gigabytes():.2f}", digits=1)


def main() -> None:
    arguments = parser(__doc__, data=False)
    arguments.add_argument("--nodes", type=int, help="one size alone")
    if nodes := arguments.parse_args().nodes:
        return measure(nodes)
    header("nodes", *(f"{x}, s" for x in STAGES), "the graph, GB", "peak GB")
    for nodes in (10**6, 10**7):
        subprocess.run([sys.executable, __file__, "--nodes", str(nodes)], check=True)


if __name__ == "__main__":
    main()
