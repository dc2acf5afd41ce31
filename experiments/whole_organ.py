"""What do a whole organ's voxels cost, and how does that change with size and with workers?"""

import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import torch
from distributed import Client, LocalCluster
from reporting import header, parser, row

import curvnet
from curvnet import Graph, metrics, synthetic
from curvnet.io.swc import read_swc

HEART = (585, 525, 892)
# The command, which also prints the seconds that its two threads spent in the detector.
TIMED = """
import atexit, os, time
os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
from curvnet import Detector, cli
spent, solve = [], Detector.solve_tile
def timed(*arguments):
    start, result = time.perf_counter(), solve(*arguments)
    spent.append(time.perf_counter() - start)
    return result
Detector.solve_tile = timed
atexit.register(lambda: print(sum(spent)))
cli.main()
"""

Run = tuple[Graph, float, float]


def generate(path: Path, shape: tuple[int, ...]) -> Graph:
    """A 16-bit scan of a tree, with noise at a tenth of its contrast, written slab by slab."""
    tree, rng = synthetic.random_tree(shape), np.random.default_rng(0)
    with path.open("wb") as file:
        layout = {"descr": "<u2", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, layout)
        for start in range(0, shape[0], 32):
            size = (min(32, shape[0] - start), *shape[1:])
            slab = synthetic.draw(tree, size, origin=(start, 0, 0))[0].numpy()
            slab += 0.1 * rng.standard_normal(size, np.float32)
            file.write((10_000 + 10_000 * slab).astype("<u2").data)
    return tree


def watched(work: Callable[[], Graph], *, with_self: bool) -> Run:
    """The result, its seconds, and the peak gigabytes of all processes together."""
    start, peak, own = time.perf_counter(), 0, psutil.Process()
    with ThreadPoolExecutor(1) as pool:
        job = pool.submit(work)
        while wait([job], 0.1).not_done:
            with suppress(psutil.Error):
                processes = own.children(recursive=True) + [own] * with_self
                peak = max(peak, sum(process.memory_info().rss for process in processes))
    return job.result(), time.perf_counter() - start, peak / 1e9


def by_command(scan: Path, device: str, code: Path | None = None) -> tuple[Run, float]:
    """From the start of Python to the SWC file, and the seconds outside the detector's tiles.

    `code` holds another `curvnet`.
    """
    output, said = scan.with_suffix(".swc"), []
    command = [sys.executable, "-c", TIMED, "vessels", scan, "-o", output, "--spacing", *"111"]

    def work() -> Graph:
        # The limit only makes the smaller scan use tiles too.
        flags, environment = ["--memory", "4", "--device", device], {"OMP_NUM_THREADS": "2"}
        environment = os.environ | environment | ({"PYTHONPATH": str(code)} if code else {})
        said.extend(
            subprocess.check_output(command + flags, env=environment, cwd=scan.parent).split()
        )
        points, edges, _ = map(torch.tensor, read_swc(output))
        return Graph.from_edges(points.flip(1).float(), edges.long())

    run = watched(work, with_self=False)
    return run, run[1] - float(said[-1]) / 2


def on_cluster(scan: Path, workers: int, device: str, killing: bool = False) -> Run:
    """From the file to the graph, on warm workers of one thread each.

    With `killing`, one is killed in the middle of the solving, and one as the linking starts.
    """
    settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=workers, **settings) as cluster, Client(cluster) as client:
        client.run(warm_up, device)
        due = ["solve", "link"] * killing

        def progress(name: str, share: float) -> None:
            if due and name == "solve" and share >= (0.5 if due[0] == "solve" else 1):
                pid = min(client.run(os.getpid).values())
                threading.Timer(due.pop(0) == "link", psutil.Process(pid).kill).start()

        settings = {"scheduler": client, "device": device, "progress": progress}
        return watched(
            lambda: curvnet.trace_scan(scan, spacing=(1, 1, 1), **settings), with_self=True
        )


def warm_up(device: str) -> None:
    torch.set_num_threads(1)
    volume = synthetic.vessel_tree((32, 32, 32)).image[0]
    curvnet.trace_scan(volume, spacing=(1, 1, 1), tile=32, device=device)


def main() -> None:
    arguments = parser(__doc__, data=False)
    arguments.add_argument("--shape", type=int, nargs=3, default=HEART, metavar=("Z", "Y", "X"))
    arguments.add_argument("--against", type=Path, help="a folder that holds another `curvnet`")
    options = arguments.parse_args()
    large = tuple(options.shape)
    small = tuple(round(size * 0.1 ** (1 / 3)) for size in large)
    header("voxels", "run", "s", "GB", "F", "route F", "pieces", "s outside the detector")

    def show(shape: tuple[int, ...], name: str, run: Run, outside: float | str = "") -> None:
        graph, seconds, peak = run
        axes = metrics.tree_score(graph, trees[shape], step=0.5).f
        scores = axes, metrics.route_score(graph, trees[shape]).f, graph.summary()["pieces"]
        row("×".join(map(str, shape)), name, f"{seconds:.1f}", f"{peak:.2f}", *scores, outside)

    with tempfile.TemporaryDirectory() as folder:
        scans = {small: Path(folder, "small.npy"), large: Path(folder, "large.npy")}
        trees = {shape: generate(path, shape) for shape, path in scans.items()}
        for shape, scan in scans.items():
            show(shape, "the command", *by_command(scan, options.device))
        if other := options.against:
            show(large, "the other's", *by_command(scans[large], options.device, other.resolve()))
        for count, killing in ((1, False), (2, False), (2, True)):
            name = f"a cluster of {count}{', with two workers killed' * killing}"
            show(small, name, on_cluster(scans[small], count, options.device, killing))


if __name__ == "__main__":
    main()
