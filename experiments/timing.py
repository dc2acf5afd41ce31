"""Timing for the benchmarks."""

import resource
import statistics
import sys
import time
from collections.abc import Callable

import torch


def seconds(*jobs: Callable[[], object], repeats: int = 9, warm: bool = True) -> list[float]:
    """The median time of each job. They take turns, so that a drift hits all alike."""
    times: list[list[float]] = [[] for _ in jobs]
    for _ in range(repeats):
        for job, record in zip(jobs, times, strict=True):
            if warm:
                job()
            _finish()
            start = time.perf_counter()
            job()
            _finish()
            record.append(time.perf_counter() - start)
    return [statistics.median(record) for record in times]


def peak_gigabytes() -> float:
    """The most memory that this process has held."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def _finish() -> None:
    if torch.cuda.is_available():
        torch.cuda.synchronize()
