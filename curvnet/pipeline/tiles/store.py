"""The folder that keeps a job's finished tiles.

``job.json`` holds the format's version, the tiles' edge and what the job must match. Each finished
task is a NumPy archive, ``STAGE-NUMBER.npz``, that appears whole or not at all.
"""

import json
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from curvnet import __version__
from curvnet.errors import FileError, reading
from curvnet.io.atomic import atomic_output
from curvnet.pipeline.tiles.workers import Arrays, Tasks, Workers

FORMAT_VERSION = 3
STAGES = ("survey", "census", "solve")
_DIFFERENCES = {
    "outputs": "other kinds of output",
    "edge": "another size of tile",
    "shape": "another input",
    "within": "another mask for --within",
    "input": "an input that has changed since",
}


class Store:
    def __init__(self, folder: Path) -> None:
        self.folder, self._header = folder, folder / "job.json"
        self.job: dict[str, Any] = {}
        if self._header.exists():
            with reading(self._header, "a tiled job"):
                self.job = dict(json.loads(self._header.read_bytes()))
            if self.job.get("version") not in range(1, FORMAT_VERSION + 1):
                raise FileError(
                    f"{folder}: holds a job of format {self.job.get('version')}, which this "
                    "release cannot open; upgrade curvnet, or delete the folder"
                )
            if not any(folder.glob("*.npz")):  # No tile was finished, so any job may start here.
                self.job = {}
        elif folder.exists() and (not folder.is_dir() or any(folder.glob("[!.]*"))):
            raise FileError(f"{folder}: is in use for something else; choose another work folder")

    @property
    def version(self) -> int:
        """The format of the job that is here, or of a new one."""
        return self.job.get("version", FORMAT_VERSION)

    @property
    def is_from_other_release(self) -> bool:
        """Whether another release made some of the tiles. Then settings cannot be compared."""
        own = {"version": FORMAT_VERSION, "release": __version__}
        return bool(self.job) and any(self.job.get(name) != x for name, x in own.items())

    def check(self, **job: Any) -> None:
        """Refuse to mix this job's tiles with another's."""
        for name, value in job.items() if self.job else ():
            if name != "detector":
                difference = self.job.get(name) != value and _DIFFERENCES[name]
            elif self.is_from_other_release:
                continue
            elif changes := _changed_settings(self.job.get(name), value, name):
                difference = f"other settings ({changes[0]})"
            else:
                continue
            if difference:
                raise FileError(
                    f"{self.folder}: holds the tiles of a job with {difference}; "
                    "repeat that job to resume it, or delete the folder to start again"
                )

    def finished(self, count: int) -> list[int]:
        """The numbers of the solved tiles, out of `count`, with the largest archive first."""
        paths = {n: x for n in range(count) if zipfile.is_zipfile(x := self._path("solve", n))}
        return sorted(paths, key=lambda n: -paths[n].stat().st_size)

    def begin(self, **job: Any) -> None:
        self.check(**job)
        if self.is_from_other_release:
            # What another release measured on the scan need not suit this one's detector.
            self._delete(*(f"{stage}-*.npz" for stage in STAGES[:-1]))
            return
        self.job = {"version": FORMAT_VERSION, "release": __version__, **job}
        with suppress(OSError):  # Writing the header names the cause.
            self.folder.mkdir(parents=True, exist_ok=True)
        with atomic_output(self._header) as temporary:
            temporary.write_text(json.dumps(self.job, indent=1) + "\n")

    def complete(self, stage: str, tasks: Tasks, workers: Workers) -> None:
        """Run the tasks whose results are missing, or were cut short by a power failure."""

        def save(number: int, result: Arrays) -> None:
            write: Any = np.savez_compressed if result.keys() & {"grid", "map"} else np.savez
            with atomic_output(self._path(stage, number)) as temporary:
                write(temporary, **result)

        left = {n: x for n, x in tasks.items() if not zipfile.is_zipfile(self._path(stage, n))}
        workers.run(stage, left, save, finished=len(tasks) - len(left))

    def load(self, stage: str, number: int, *names: str) -> Arrays:
        """All of a result, or those of the named arrays that it has."""
        path = self._path(stage, number)
        try:
            with np.load(path) as archive:
                return {name: archive[name] for name in archive if not names or name in names}
        except Exception as error:  # A damaged archive may raise anything.
            raise FileError(f"{path}: is damaged; delete it and repeat the job") from error

    def remove(self) -> None:
        """Delete what the job wrote, and the folder if that was all."""
        self._delete(*(f"{stage}-*.npz" for stage in STAGES), ".part-*", "q.raw", "job.json")
        with suppress(OSError):
            self.folder.rmdir()

    def _delete(self, *patterns: str) -> None:
        for path in [path for pattern in patterns for path in self.folder.glob(pattern)]:
            path.unlink()

    def _path(self, stage: str, number: int) -> Path:
        return self.folder / f"{stage}-{number}.npz"


def _changed_settings(before: Any, now: Any, name: str) -> list[str]:
    if isinstance(before, dict) and isinstance(now, dict):
        return [
            x for key in now if key in before for x in _changed_settings(before[key], now[key], key)
        ]
    if json.dumps(before) == json.dumps(now) or before == now:
        return []
    return ["the weights differ" if name == "weights" else f"{name} was {before} and is now {now}"]
