"""Run independent tasks on Dask: in threads of this process, or on a cluster."""

import itertools
import threading
import uuid
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch

from curvnet.errors import require
from curvnet.kernels.components import map_leaves
from curvnet.pipeline.tiles.gpus import GpuAssignment, on_own_gpu
from curvnet.pipeline.tiles.memory import release_freed

Arrays = dict[str, np.ndarray]
Tasks = Mapping[int, Callable[[], Arrays]]
Done = Callable[[int, Arrays], None]
Progress = Callable[[str, float], None]
"""Is called with the name of a pass over the tiles and the share done. It may raise to stop it."""

Device = torch.device | str | None
"""None stands for a GPU if there is one."""

CONNECT_SECONDS = 15


@dataclass(frozen=True)
class Workers:
    """Runs tasks on a cluster through its `client`, or else in `threads` of this process."""

    client: Any = None
    threads: int = 1
    progress: bool | Progress | None = False
    """Whether to show a bar, or a function to call. None shows a bar on a terminal only."""
    device: Device = None
    tasks_per_release: int = 8
    """Memory that was handed back is slow to get again, and the next tile needs much the same."""

    def run(self, label: str, tasks: Tasks, done: Done, finished: int = 0) -> None:
        """Hand each result to `done` as it arrives, one at a time and in this process."""
        from tqdm import tqdm

        if not tasks:
            return
        callback = self.progress if callable(self.progress) else None
        hidden = None if self.progress is None else callback is not None or not self.progress
        lock, arrived = threading.Lock(), itertools.count(finished + 1)
        counts: dict[str, Any] = {"total": finished + len(tasks), "initial": finished}
        with tqdm(
            desc=label, unit="tile", disable=hidden, leave=False, smoothing=0, **counts
        ) as bar:

            def deliver(number: int, result: Arrays) -> None:
                with lock:
                    done(number, result)
                    bar.update()
                    if callback is not None:
                        callback(label, next(arrived) / counts["total"])

            (self._in_threads if self.client is None else self._on_cluster)(label, tasks, deliver)

    def _in_threads(self, label: str, tasks: Tasks, done: Done) -> None:
        from dask.threaded import get

        def work(number: int) -> None:
            done(number, tasks[number]())
            if not next(count) % self.tasks_per_release:
                release_freed()

        cores, count = torch.get_num_threads(), itertools.count(1)
        graph = {(label, number): (work, number) for number in tasks}
        pool = ThreadPoolExecutor(
            self.threads, "tile", _use_cores, (max(1, cores // self.threads),)
        )
        try:
            get(graph, list(graph), pool=pool)
        finally:
            # After Ctrl-C the tiles under way finish, and are kept.
            pool.shutdown(cancel_futures=True)
            torch.set_num_threads(cores)
            release_freed()

    def _on_cluster(self, label: str, tasks: Tasks, done: Done) -> None:
        """Each task carries its own input, so that Dask can run it again if its worker is lost.

        Data that was scattered to a worker would be lost with it.
        """
        from distributed import KilledWorker, as_completed

        running: dict[Any, int] = {}
        waiting, arrivals = iter(tasks), as_completed(loop=self.client.loop)
        gpus = GpuAssignment(self.client, self.device)

        def submit_more() -> None:
            # Submitting few tasks at a time limits the memory held by inputs and results, and lets
            # workers that join later take part.
            room = 8 + 3 * sum(self.client.nthreads().values()) - len(running)
            assigned = gpus.assigned()
            for number in itertools.islice(waiting, max(room, 0)):
                key = f"{label}-{uuid.uuid4().hex}"
                task = partial(on_own_gpu, assigned, tasks[number])
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "Sending large graph")
                    future = self.client.submit(task, key=key, retries=1)
                running[future] = number
                arrivals.add(future)

        try:
            submit_more()
            for count, future in enumerate(arrivals):
                done(running[future], future.result())
                del running[future]
                future.release()
                if count % 4 == 0 or not running:
                    submit_more()
        except KilledWorker as error:
            raise ValueError(
                "several workers crashed on one tile, probably out of memory: use smaller tiles"
            ) from error
        finally:
            if running and self.client.status == "running":
                self.client.cancel(list(running))


@contextmanager
def connected(scheduler: Any) -> Iterator[Any]:
    """A client for an address or a cluster. A client or None is passed through, and left open."""
    if scheduler is None or hasattr(scheduler, "submit"):
        yield scheduler
        return
    distributed = require("distributed", "dask")
    try:
        client = distributed.Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"no Dask scheduler answers at {scheduler}: check the address, as in tcp://HOST:8786"
        ) from error
    with client:
        yield client


def memory_per_task(client: Any) -> float | None:
    """The bytes for one thread of the worker that has the least, or None if none has a limit.

    It counts 70 % of a worker's limit, because Dask pauses a worker at 80 %.
    """
    # Newer releases of Dask list only the first few workers, unless they are asked for all.
    workers = client.scheduler_info(n_workers=-1)["workers"].values()
    shares = [0.7 * x["memory_limit"] / x["nthreads"] for x in workers if x["memory_limit"]]
    return min(shares, default=None)


def best_device(name: Device) -> torch.device:
    """The named device, or else this machine's GPU if it has one."""
    return torch.device(name or ("cuda" if torch.cuda.is_available() else "cpu"))


def to_device(value: Any, device: torch.device) -> Any:
    """Move a module or a tensor to the device, even inside a partial function or nested tuples."""
    if isinstance(value, partial):
        named = {name: to_device(x, device) for name, x in value.keywords.items()}
        return partial(to_device(value.func, device), *to_device(value.args, device), **named)
    if isinstance(owner := getattr(value, "__self__", value), torch.nn.Module):
        owner.to(device)
    return map_leaves(lambda x: x.to(device) if isinstance(x, torch.Tensor) else x, value)


def _use_cores(count: int) -> None:
    # Torch sets a thread's count on first use. That must happen now, or it would overwrite ours.
    torch.get_num_threads()
    torch.set_num_threads(count)
