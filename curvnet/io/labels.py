"""Masks, and the pairing of images with their labels."""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable
from pathlib import Path

import numpy as np

from curvnet.errors import FileError, PathLike, reading
from curvnet.io.atomic import suffix_of
from curvnet.io.formats.nifti import HEADER_SUFFIXES
from curvnet.io.formats.zarr import is_zarr
from curvnet.io.lazy import SCAN_SUFFIXES
from curvnet.io.pictures import natural_key
from curvnet.io.volumes import read_scan

Words = tuple[str | int, ...]

_ROLE_WORDS = re.compile(
    r"images?|imgs?|raw|volumes?|vol|train(ing)?|test|labels?|lbl|masks?|seg(mentation)?|gt"
    r"|(ground)?truth|manual|annotations?"
)


def read_mask(path: PathLike) -> np.ndarray:
    """Which samples are labelled, as booleans of shape ``(*S)``.

    Whatever is brighter than the darkest value counts, so 0/1, 0/255, numbered classes and any
    colour on black all work. A JPEG is cut at half its range, as compression adds faint ripples.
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
    images = _list_scans(Path(images_folder), SCAN_SUFFIXES)
    labels = _list_scans(Path(labels_folder), (*SCAN_SUFFIXES, ".swc"))
    if Path(images_folder).samefile(labels_folder):
        raise FileError(f"{labels_folder}: holds the images too; give the labels their own folder")
    words = _distinguishing_words(images) | _distinguishing_words(labels)
    keys: list[Callable[[Path], Hashable]] = [
        _words,
        words.__getitem__,
        lambda file: _numbers(words[file]),
        lambda file: _numbers(words[file])[:1],
        lambda file: words[file][:2],
        lambda file: words[file][:1],
    ]
    pairs = []
    for key in keys:
        groups: dict[Hashable, tuple[list[Path], list[Path]]] = defaultdict(lambda: ([], []))
        for side, files in enumerate((images, labels)):
            for file in files:
                groups[key(file)][side].append(file)
        for name, (some, others) in groups.items():
            alone = len(some) == len(others) == 1
            if name and alone and (key is _words or _agree(words[some[0]], words[others[0]])):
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


def _list_scans(folder: Path, suffixes: tuple[str, ...]) -> list[Path]:
    if not folder.is_dir():
        raise FileError(f"{folder}: no such folder; check the path")
    with reading(folder, "a folder"):
        files = [file for file in folder.iterdir() if not file.name.startswith(".")]
    files = [x for x in files if suffix_of(x) in suffixes or x.is_dir() or is_zarr(x)]
    files = [file for file in files if suffix_of(file) not in HEADER_SUFFIXES]  # Keep the .img.
    if not files:
        raise FileError(f"{folder}: holds no pictures or scans; check the path")
    return sorted(files, key=natural_key)


def _words(path: Path) -> Words:
    stem = path.name[: len(path.name) - len(suffix_of(path))].casefold().removesuffix(".ome")
    return tuple(int(w) if w.isdecimal() else w for w in re.findall(r"\d+|[^\W\d_]+", stem))


def _distinguishing_words(files: list[Path]) -> dict[Path, Words]:
    """The words of each name, without the likes of "mask" and those that all the names share."""
    shared = set.intersection(*(set(_words(file)) for file in files)) if len(files) > 1 else set()

    def distinguishes(word: str | int) -> bool:
        return isinstance(word, int) or not (word in shared or _ROLE_WORDS.fullmatch(word))

    return {file: tuple(filter(distinguishes, _words(file))) for file in files}


def _numbers(words: Words) -> Words:
    return tuple(word for word in words if isinstance(word, int))


def _agree(image: Words, label: Words) -> bool:
    """Whether the words of one name all appear in the other, in order.

    So ``a_1`` agrees with ``a_1_left``, but not with ``b_1``, and ``1_2`` not with ``1_3``.
    """
    short, long = sorted((image, label), key=len)
    rest = iter(long)
    return all(word in rest for word in short)
