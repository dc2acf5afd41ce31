"""What do tiled scans of one and of three million points cost, from their sites to the files?"""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from reporting import header, parser, row
from timing import peak_gigabytes

from curvnet import CurvatureLayer, Detector, Graph, synthetic
from curvnet.graph.editing import divided, link_lengths
from curvnet.graph.tracing import Linking
from curvnet.io import write_graph
from curvnet.io.geometry import Geometry
from curvnet.pipeline.opening.images import Image
from curvnet.pipeline.opening.scan import Scan
from curvnet.pipeline.run import traced
from curvnet.pipeline.solved import Kept
from curvnet.pipeline.tiles.sites import TileSites
from curvnet.pipeline.tiles.sizing import tiles_of
from curvnet.pipeline.tiles.solved import SolvedTiles
from curvnet.pipeline.tiles.store import Store
from curvnet.pipeline.tiles.workers import Workers

EDGE = 64


def solved_with(nodes: int, folder: Path) -> SolvedTiles:
    """A blank scan whose tiles hold a generated tree, with a site on each voxel of its axes."""
    tree = synthetic.random_tree((EDGE - 4,) * 3)
    tree = divided(tree, (link_lengths(tree) / 1.2).astype(int))
    shape = (EDGE * round((nodes / len(tree.points)) ** (1 / 3)),) * 3
    detector, rng = Detector(torch.nn.Identity(), CurvatureLayer()), np.random.default_rng(0)
    detector.front_end.reach = 0
    tiles, index = tiles_of(detector, shape, EDGE), tree.points.round().numpy()
    for number, tile in enumerate(tiles):
        np.savez(
            folder / f"solve-{number}.npz",
            index=(index + [x.start + 2 for x in tile.core]).astype("i4"),
            offset=(tree.points.numpy() - index + rng.normal(0, 0.1, index.shape)).astype("f4"),
            tangent=tree.tangent.numpy(),
            q=np.full(len(index), 0.99, "f4"),
            radius=tree.radius.numpy(),
        )
    store = Store(folder / "none")
    store.folder, image = folder, Image([np.broadcast_to(np.uint8(0), shape)])
    parts = image, tiles, store, None, TileSites(store, tiles), None, Workers(), None
    return SolvedTiles(Scan(image, Geometry(shape)), detector, Kept(), *parts)


def measure(nodes: int) -> None:
    columns = []

    def timed(work: Callable[[], object]) -> Graph:
        start = time.perf_counter()
        result = work()
        columns.append(f"{time.perf_counter() - start:.1f} s, {peak_gigabytes():.2f} GB")
        return result

    with tempfile.TemporaryDirectory() as folder:
        solved = solved_with(nodes, Path(folder))
        graph = timed(lambda: traced(solved, Linking()))
        timed(lambda: (graph.summary(), graph.branch_table(), graph.junction_table()))
        timed(lambda: write_graph(Path(folder, "tree.swc"), graph, solved.scan.geometry))
    row(f"{len(graph.points):,}", *columns)


def main() -> None:
    arguments = parser(__doc__, data=False)
    arguments.add_argument("--nodes", type=int, help="one size alone")
    if nodes := arguments.parse_args().nodes:
        return measure(nodes)
    header("points", "the graph, and the peak so far", "tables", "SWC")
    for nodes in (10**6, 3 * 10**6):
        subprocess.run([sys.executable, __file__, "--nodes", str(nodes)], check=True)


if __name__ == "__main__":
    main()
