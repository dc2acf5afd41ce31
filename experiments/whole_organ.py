"""What do a whole organ's voxels cost, and how does that change with size and with workers?"""

import os
import subprocess
import sys
import tempfile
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


def watched(work: Callable[[], Graph], *, with_self: bool) -> tuple[Graph, float, float]:
    """The result, its seconds, and the peak gigabytes of all processes together."""
    start, peak, own = time.perf_counter(), 0, psutil.Process()
    with ThreadPoolExecutor(1) as pool:
        job = pool.submit(work)
        while wait([job], 0.1).not_done:
            with suppress(psutil.Error):
                processes = own.children(recursive=True) + [own] * with_self
                peak = max(peak, sum(process.memory_info().rss for process in processes))
    return job.result(), time.perf_counter() - start, peak / 1e9


def by_command(scan: Path, device: str, code: Path | None = None) -> tuple[Graph, float, float]:
    """From the start of Python to the SWC file, on two cores. `code` holds another `curvnet`."""
    output = scan.with_suffix(".swc")
    command = [sys.executable, "-m", "curvnet", "vessels", scan, "-o", output, "--spacing", *"111"]

    def work() -> Graph:
        # The limit only makes the smaller scan use tiles too.
        flags, environment = ["--memory", "4", "--device", device], {"OMP_NUM_THREADS": "2"}
        environment = os.environ | environment | ({"PYTHONPATH": str(code)} if code else {})
        subprocess.run(
            command + flags, env=environment, cwd=scan.parent, stdout=subprocess.DEVNULL, check=True
        )
        points, edges, _ = map(torch.tensor, read_swc(output))
        return Graph.from_edges(points.flip(1).float(), edges.long())

    return watched(work, with_self=False)


def on_cluster(scan: Path, workers: int, device: str) -> tuple[Graph, float, float]:
    """From the file to the graph, on warm workers of one thread each."""
    settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=workers, **settings) as cluster, Client(cluster) as client:
        client.run(warm_up, device)
        return watched(
            lambda: curvnet.trace_scan(scan, spacing=(1, 1, 1), scheduler=client, device=device),
            with_self=True,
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
    header(
        "voxels", "run", "seconds", "peak GB", "F against the true axes", "against the row above"
    )

    def pair(*runs: tuple[tuple[int, ...], str, tuple[Graph, float, float]], speed: bool) -> None:
        before = None
        for shape, name, (graph, seconds, peak) in runs:
            ratio = ""
            if before and speed:
                ratio = f"{before[0] / seconds:.2f} × as fast"
            elif before:
                ratio = f"{seconds / before[0]:.1f} × the time, {peak / before[1]:.2f} × the memory"
            score = metrics.tree_score(graph, trees[shape], step=0.5).f
            row("×".join(map(str, shape)), name, f"{seconds:.1f}", f"{peak:.2f}", score, ratio)
            before = seconds, peak

    with tempfile.TemporaryDirectory() as folder:
        scans = {small: Path(folder, "small.npy"), large: Path(folder, "large.npy")}
        trees = {shape: generate(path, shape) for shape, path in scans.items()}
        runs = [(x, "the command, two cores", by_command(scans[x], options.device)) for x in scans]
        pair(*runs, speed=False)
        if options.against:
            other = by_command(scans[large], options.device, options.against.resolve())
            pair((large, "the other's command", other), runs[-1], speed=False)
        names = {1: "a cluster of one worker", 2: "a cluster of two workers"}
        runs = [(small, x, on_cluster(scans[small], n, options.device)) for n, x in names.items()]
        pair(*runs, speed=True)


if __name__ == "__main__":
    main()
