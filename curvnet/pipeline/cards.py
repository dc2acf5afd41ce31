"""Which GPU each worker of a cluster takes, and how much of it is free."""

import os
import socket
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch


class Seat(NamedTuple):
    node: tuple[str, str | None]
    """A host, and the GPUs that it shows to the worker. Some launchers show each one its own."""
    card: int


class Cards:
    """Spreads the workers of a node over its GPUs, unless `device` names one, or the CPU."""

    def __init__(self, client: Any, device: Any) -> None:
        self._client, self._device = client, torch.device(device or "cuda")
        self._seats: dict[str, Seat | None] = {}

    def seats(self) -> dict[str, int]:
        """The GPU of each worker that has one, by its address. Those that join get the emptiest."""
        if self._device.type != "cuda":
            return {}
        present = set(self._client.nthreads())
        self._seats = {name: x for name, x in self._seats.items() if name in present}
        joined = sorted(present - set(self._seats))
        for name, (node, count) in self._ask(joined, _node).items():
            taken, fixed = Counter(self._seats.values()), self._device.index
            free = (Seat(tuple(node), k) for k in range(count) if fixed in (None, k))
            self._seats[name] = min(free, key=taken.__getitem__, default=None)
        return {name: seat.card for name, seat in self._seats.items() if seat}

    def free_per_task(self) -> float | None:
        """The bytes for one task on the most crowded GPU, if any worker has one."""
        seats, threads = self.seats(), self._client.nthreads()
        tasks: Counter[Seat | None] = Counter()
        for name in seats:
            tasks[self._seats[name]] += threads.get(name, 1)
        free = self._ask(list(seats), _free, seats)
        return min((x / tasks[self._seats[name]] for name, x in free.items()), default=None)

    def _ask(self, names: list[str], question: Callable[..., Any], *more: Any) -> dict[str, Any]:
        """A worker that has died since gives no answer."""
        return self._client.run(question, *more, workers=names, on_error="ignore") if names else {}


def on_own_card(seats: Mapping[str, int], task: Callable[[], Any]) -> Any:
    """Run a task on a worker, with "cuda" standing for its own GPU."""
    from distributed import get_worker

    if not seats or (card := seats.get(get_worker().address)) is None:
        return task()
    with torch.cuda.device(card):
        return task()


def _node() -> tuple[tuple[str, str | None], int]:
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    return (socket.gethostname(), os.environ.get("CUDA_VISIBLE_DEVICES")), count


def _free(seats: Mapping[str, int], dask_worker: Any) -> int:
    return torch.cuda.mem_get_info(seats[dask_worker.address])[0]
