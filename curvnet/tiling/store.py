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

from curvnet.errors import FileError, reading
from curvnet.io.atomic import atomic_output
from curvnet.tiling.workers import Arrays, Tasks, Workers

FORMAT_VERSION = 1
STAGES = ("survey", "census", "solve")
_DIFFERENCES = {
    "release": "another release of curvnet",
    "detector": "other settings",
    "outputs": "other kinds of output",
    "edge": "another size of tile",
    "shape": "another input",
    "input": "an input that has changed since",
}


class Store:
    def __init__(self, folder: Path) -> None:
        self.folder, self._header = folder, folder / "job.json"
        self.job: dict[str, Any] = {}
        if self._header.exists():
            with reading(self._header, "a tiled job"):
                self.job = dict(json.loads(self._header.read_bytes()))
            if self.job.get("version") != FORMAT_VERSION:
                raise FileError(
                    f"{folder}: holds a job of format {self.job.get('version')}, which this "
                    "release cannot open; upgrade curvnet, or delete the folder"
                )
            if not any(folder.glob("*.npz")):  # It ended before there was anything to keep.
                self.job = {}
        elif folder.exists() and (not folder.is_dir() or any(folder.glob("[!.]*"))):
            raise FileError(f"{folder}: is in use for something else; choose another work folder")

    def check(self, **job: Any) -> None:
        """Refuse to mix this job's tiles with another's."""
        for name, value in job.items():
            if self.job and self.job.get(name) != value:
                raise FileError(
                    f"{self.folder}: holds the tiles of a job with {_DIFFERENCES[name]}; "
                    "repeat that job to resume it, or delete the folder to start again"
                )

    def begin(self, **job: Any) -> None:
        self.check(**job)
        self.job = {"version": FORMAT_VERSION, **job}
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
        for pattern in (*(f"{stage}-*.npz" for stage in STAGES), ".part-*", "q.raw", "job.json"):
            for path in self.folder.glob(pattern):
                path.unlink()
        with suppress(OSError):
            self.folder.rmdir()

    def _path(self, stage: str, number: int) -> Path:
        return self.folder / f"{stage}-{number}.npz"
