"""Which files each input is written to. All of them are checked before any work starts."""

import os
import zlib
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import click

from curvnet.errors import FileError
from curvnet.io.atomic import check_suffix, check_writable, suffix_of


@dataclass(frozen=True)
class Output:
    """An output flag: the paths given to it, its formats, and its file's name in a folder."""

    patterns: Sequence[str]
    suffixes: Collection[str]
    in_folder: str
    is_shared: bool = False
    """Whether all inputs may be written to one file."""
    is_table: bool = False
    """Whether all frames of a film may be."""


@dataclass(frozen=True)
class Job:
    """One input, the paths to write for each output flag, and the mask of where to search."""

    source: Path
    targets: Mapping[str, Sequence[Path]]
    mask: Path | None = None
    shared: Collection[Path] = ()
    time: int | None = None
    """The frame, if all of a film's are traced."""

    def __str__(self) -> str:
        return f"{self.source}" if self.time is None else f"{self.source}, time {self.time}"

    @property
    def name(self) -> str:
        """The name for its work folder: its first output's, with a digest if inputs share that."""
        if self.first not in self.shared:
            return self.first.name
        digest = zlib.crc32(os.fsencode(self.source.resolve()))
        return f"{self.first.name}.{digest:08x}" + f".{self.time}" * (self.time is not None)

    @property
    def first(self) -> Path:
        return next(path for paths in self.targets.values() for path in paths)


def plan(
    sources: Sequence[Path],
    outputs: Mapping[str, Output],
    mask: str | None = None,
    also_read: Sequence[Path] = (),
    frames: Callable[[Path], int] | None = None,
) -> list[Job]:
    """A job for each input, or for each of its `frames`.

    Folders are made for the outputs that are named after their input.
    """
    patterns = {
        flag: [_pattern(text, output, frames is not None) for text in output.patterns]
        for flag, output in outputs.items()
    }
    given = [(flag, text) for flag, texts in patterns.items() for text in texts]
    if not given:
        raise click.UsageError("nothing to write; give -o with a file or a folder")
    for flag, text in given:
        if len(sources) > 1 and "{name}" not in text and not outputs[flag].is_shared:
            raise click.UsageError(
                f"{flag} {text} is one file, but there are {len(sources)} inputs; "
                "give a folder, or put {name} in the path"
            )
        if frames and "{time}" not in text and not outputs[flag].is_table:
            raise click.UsageError(
                f"{flag} {text} is one file, but --time all writes one for each frame; "
                "give a folder, or put {time} in the path"
            )
    shared = [x for flag, x in given if outputs[flag].is_shared or (frames and "{time}" not in x)]
    jobs = [
        Job(
            source,
            {flag: [_fill(x, source, time) for x in texts] for flag, texts in patterns.items()},
            None if mask is None else _fill(mask, source, time),
            [_fill(x, source, time) for x in shared],
            time,
        )
        for source in sources
        for time in (range(frames(source)) if frames else [None])
    ]
    _check_distinct(jobs, also_read, {flag for flag, x in outputs.items() if x.is_shared})
    for job in jobs:
        for flag, text in given:
            path = _fill(text, job.source, job.time)
            check_suffix(path, outputs[flag].suffixes)
            if "{name}" in text or "{time}" in text or text not in outputs[flag].patterns:
                make_folder(path.parent)
            check_writable(path)
    return jobs


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FileError(
            f"{folder}: cannot be made a folder ({error.strerror}); choose another place"
        ) from error


def _pattern(text: str, output: Output, is_film: bool) -> str:
    """The output's path, with the default file name added if `text` is a folder.

    It is one if it ends in a slash, has no suffix, or is an existing folder whose suffix names no
    format.
    """
    if not text:
        raise click.UsageError("an output's path is empty; give a file or a folder")
    suffix = suffix_of(text)
    exists = Path(text).is_dir() and suffix not in output.suffixes
    if exists or text.endswith(("/", os.sep)) or not suffix:
        stem = "{name}" + "-{time}" * (is_film and not output.is_table)
        return str(Path(text, output.in_folder.replace("{name}", stem)))
    return text


def _fill(pattern: str, source: Path, time: int | None) -> Path:
    """The pattern with the input's name in place of {name}, and its suffix in place of {type}."""
    pattern = pattern if time is None else pattern.replace("{time}", str(time))
    name = source.name if source.name not in ("", "..") else source.resolve().name
    suffix = "" if source.is_dir() and suffix_of(name) != ".zarr" else suffix_of(name)
    parts = (part.replace("{type}", suffix[1:]) for part in pattern.split("{name}"))
    return Path(name[: len(name) - len(suffix)].join(parts))


def _check_distinct(
    jobs: Sequence[Job], also_read: Sequence[Path], of_all: Collection[str]
) -> None:
    """The flags `of_all` may name one file for all inputs."""
    read = [*also_read, *(x for job in jobs for x in (job.source, job.mask))]
    inputs = {_identity(x) for x in read if x and x.exists()}
    writers: dict[str, Job] = {}
    for job in jobs:
        for flag, path in ((flag, x) for flag, paths in job.targets.items() for x in paths):
            if path.exists() and _identity(path) in inputs:
                raise FileError(f"{path}: this is an input; choose another name for the output")
            # Many disks ignore letter case.
            key = os.path.realpath(path).casefold()
            if writers.get(key) is job:
                raise FileError(f"{path}: named for two outputs; give each its own name")
            first, writers[key] = writers.get(key, job), job
            may_share = flag in of_all or (first.source == job.source and first.time != job.time)
            if first is not job and not (may_share and path in job.shared and path in first.shared):
                raise FileError(
                    f"{path}: both {first.source} and {job.source} would be written here; "
                    "run them separately, or put {name}-{type} in the path"
                )


def _identity(path: Path) -> object:
    """A value that is equal for all paths to the same file, even through links."""
    status = path.stat()
    return (status.st_dev, status.st_ino) if status.st_ino else path.resolve()
