"""Masks, and the pairing of images with their labels."""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable
from pathlib import Path

import numpy as np

from curvnet.io.atomic import suffix_of
from curvnet.io.errors import FileError, PathLike, reading
from curvnet.io.pictures import natural_key
from curvnet.io.volumes import SCAN_SUFFIXES, read_scan

_ROLES = re.compile(
    r"images?|imgs?|raw|volumes?|vol|train(ing)?|test|labels?|lbl|masks?|seg(mentation)?|gt"
    r"|(ground)?truth|manual|annotations?"
)


def read_mask(path: PathLike) -> np.ndarray:
    """Which samples are labelled, as booleans of shape ``(*S)``.

    Whatever is brighter than the darkest value counts, so 0/1, 0/255, numbered classes and any
    colour on black all work. A JPEG is cut at half its range, because it rings around each line.
    """
    values = read_scan(path).data
    values = np.nan_to_num(values, copy=False)
    low, high = float(values.min()), float(values.max())
    if low == high:
        return values > 0
    if suffix_of(path) in (".jpg", ".jpeg"):
        return values > (low + high) / 2
    return values > (0 if low < 0 < high else low)


def pair_files(images_folder: PathLike, labels_folder: PathLike) -> list[tuple[Path, Path]]:
    """Pair each image with its label, in natural order, or name every file that has no partner.

    Names are matched whole, then without words such as "mask", then by their numbers, and last
    by their first number: ``21_training.tif`` goes with ``21_manual1.gif``.
    """
    images, labels = _list_scans(Path(images_folder)), _list_scans(Path(labels_folder))
    if Path(images_folder).samefile(labels_folder):
        raise FileError(f"{labels_folder}: holds the images too; give the labels their own folder")
    pairs = []
    for key in _KEYS:
        groups: dict[Hashable, tuple[list[Path], list[Path]]] = defaultdict(lambda: ([], []))
        for side, files in enumerate((images, labels)):
            for file in files:
                groups[key(_words(file))][side].append(file)
        for name, (some, others) in groups.items():
            if name and len(some) == len(others) == 1 and _agree(some[0], others[0]):
                pairs.append((some[0], others[0]))
        paired = {file for pair in pairs for file in pair}
        images, labels = ([f for f in files if f not in paired] for files in (images, labels))
    if images or labels:
        causes = [
            f"no single {missing} for {', '.join(file.name for file in files)}"
            for missing, files in (("label", images), ("image", labels))
            if files
        ]
        raise FileError(
            f"{images_folder} and {labels_folder}: {'; '.join(causes)}; "
            "give each image and its label the same name or number"
        )
    return sorted(pairs, key=lambda pair: natural_key(pair[0]))


def _list_scans(folder: Path) -> list[Path]:
    if not folder.is_dir():
        raise FileError(f"{folder}: no such folder; check the path")
    with reading(folder, "a folder"):
        files = [file for file in folder.iterdir() if not file.name.startswith(".")]
    files = [file for file in files if suffix_of(file) in SCAN_SUFFIXES or file.is_dir()]
    if not files:
        raise FileError(f"{folder}: holds no pictures or scans; check the path")
    return sorted(files, key=natural_key)


def _words(path: Path) -> tuple[str | int, ...]:
    stem = path.name[: len(path.name) - len(suffix_of(path))].casefold().removesuffix(".ome")
    return tuple(int(w) if w.isdecimal() else w for w in re.findall(r"\d+|[^\W\d_]+", stem))


def _content(words: tuple[str | int, ...]) -> tuple[str | int, ...]:
    return tuple(word for word in words if not _ROLES.fullmatch(str(word)))


def _numbers(words: tuple[str | int, ...]) -> tuple[int, ...]:
    return tuple(word for word in words if isinstance(word, int))


def _agree(image: Path, label: Path) -> bool:
    """Whether one name only adds to the other: ``a_1`` is not ``b_1``, nor ``1_2`` ``1_3``."""
    short, long = sorted((_content(_words(image)), _content(_words(label))), key=len)
    rest = iter(long)
    return all(word in rest for word in short)


_KEYS: tuple[Callable[[tuple[str | int, ...]], Hashable], ...] = (
    lambda words: words,
    _content,
    _numbers,
    lambda words: _numbers(words)[:1],
    lambda words: _content(words)[:1],
)
