"""Timing for the benchmarks."""

import os
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path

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


def beside(other: Path, arguments: Sequence[object], rounds: int = 21) -> dict[str, list[float]]:
    """The medians of the numbers that this script prints, with another `curvnet` and with this.

    The first number is a time. It differs much from process to process, so its spread is printed.
    """
    folders = {"the other": other, "this": Path(__file__).parents[1]}
    runs: dict[str, list[list[float]]] = {name: [] for name in folders}
    for _ in range(rounds):
        for name, folder in folders.items():
            command = [sys.executable, sys.argv[0], *map(str, arguments)]
            said = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(folder)})
            runs[name].append(list(map(float, said.split())))
    ratios = [old[0] / new[0] for old, new in zip(*runs.values(), strict=True)]
    print(f"In single rounds this is {min(ratios):.2f} to {max(ratios):.2f} times as fast.\n")
    return {name: list(map(statistics.median, zip(*x, strict=True))) for name, x in runs.items()}


def peak_gigabytes() -> float:
    """The most memory that this process has held."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def _finish() -> None:
    if torch.cuda.is_available():
        torch.cuda.synchronize()
