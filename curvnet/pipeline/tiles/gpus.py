"""Which GPU each worker of a cluster takes, and how much of it is free."""

import os
import socket
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import torch

Answer = TypeVar("Answer")


class Gpu(NamedTuple):
    """One GPU of a cluster.

    Attributes:
        node: The host's name, and its ``CUDA_VISIBLE_DEVICES``. Some launchers show each worker a
            different GPU under the same number, so the host alone does not identify it.
        number: Its index among the GPUs that are visible there.
    """

    node: tuple[str, str | None]
    number: int


class GpuAssignment:
    """Spreads the workers of a node over its GPUs, unless `device` names one, or the CPU."""

    def __init__(self, client: Any, device: torch.device | str | None) -> None:
        self._client, self._device = client, torch.device(device or "cuda")
        self._gpu_of: dict[str, Gpu | None] = {}

    def assigned(self) -> dict[str, int]:
        """Each worker's GPU, by the worker's address. A new worker gets the least used GPU."""
        if self._device.type != "cuda":
            return {}
        present = set(self._client.nthreads())
        self._gpu_of = {name: x for name, x in self._gpu_of.items() if name in present}
        joined = sorted(present - set(self._gpu_of))
        for name, (node, count) in self._ask(joined, _node_and_gpu_count).items():
            taken, fixed = Counter(self._gpu_of.values()), self._device.index
            free = (Gpu(tuple(node), k) for k in range(count) if fixed in (None, k))
            self._gpu_of[name] = min(free, key=taken.__getitem__, default=None)
        return {name: gpu.number for name, gpu in self._gpu_of.items() if gpu}

    def free_per_task(self) -> float | None:
        """The free bytes for one task on the most crowded GPU, or None if no worker has a GPU."""
        assigned, threads = self.assigned(), self._client.nthreads()
        tasks: Counter[Gpu | None] = Counter()
        for name in assigned:
            tasks[self._gpu_of[name]] += threads.get(name, 1)
        free = self._ask(list(assigned), _free_gpu_bytes, assigned)
        return min((x / tasks[self._gpu_of[name]] for name, x in free.items()), default=None)

    def _ask(self, names: list[str], question: Callable[..., Any], *more: Any) -> dict[str, Any]:
        """Run a function on the named workers. Those that have died are left out of the answer."""
        return self._client.run(question, *more, workers=names, on_error="ignore") if names else {}


def on_own_gpu(assigned: Mapping[str, int], task: Callable[[], Answer]) -> Answer:
    """Run a task on a worker, with "cuda" standing for its own GPU."""
    from distributed import get_worker

    if not assigned or (number := assigned.get(get_worker().address)) is None:
        return task()
    with torch.cuda.device(number):
        return task()


def _node_and_gpu_count() -> tuple[tuple[str, str | None], int]:
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    return (socket.gethostname(), os.environ.get("CUDA_VISIBLE_DEVICES")), count


def _free_gpu_bytes(assigned: Mapping[str, int], dask_worker: Any) -> int:
    return torch.cuda.mem_get_info(assigned[dask_worker.address])[0]
