"""Which files of a folder make one stack, judged by the numbers that vary among their names.

A *counter* is such a number. The letters before it are its *label*, which can only hint at what
it counts. Whatever varies besides the slice must be chosen with a flag.
"""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from curvnet.errors import FileError
from curvnet.io.source import AS_SLICES, ChannelError, Choice, pick_index, pick_series

_SLICE_LABELS = ("z", "zs", "slice", "plane", "section")
_PLACE_LABELS = ("position", "series", "scene", "tile", "well", "site", "field", "fov")
# For channels and time points: the flag, the labels that surely mean it, and the single letter that
# may mean it.
_FLAGS = {"C": ("--channel", ("ch", "channel"), "c"), "T": ("--time", ("time",), "t")}
_WHOLE, _DECIMAL = r"([^\W\d_]*)[_ -]?(\d+)", r"([^\W\d_]*)[_ -]?(\d+(?:\.\d+)?)"
_ALL = "all"


class _Key(NamedTuple):
    """Where a number stands in a name: after this label, which came `repeat` times before."""

    label: str
    repeat: int


@dataclass(frozen=True)
class _Name:
    path: Path
    numbers: dict[_Key, re.Match[str]]

    def __getitem__(self, key: _Key) -> float:
        text = self.numbers[key][2]
        return float(text) if "." in text else int(text)


class _Stack(NamedTuple):
    titles: tuple[str, ...]
    names: list[_Name]


def choose_slices(
    folder: Path, files: list[Path], choice: Choice, has_colour: Callable[[Path], bool]
) -> tuple[list[Path], str]:
    """The slices in order, and "C" or "T" for each of those flags that chose among the files."""
    is_all = choice.series == _ALL
    number, names, series = _choose_family(folder, files, choice.series)
    chosen, settled = {"C": choice.channel, "T": choice.time}, ""
    is_grid = len(_varying(names)) > 1
    # Of colour pictures, --channel chooses a colour, unless the names leave no doubt.
    is_colour = choice.channel is not None and has_colour(names[0].path)
    flags = replace(choice, channel=None) if is_colour and not is_grid else choice

    for axis, (flag, *_) in _FLAGS.items():
        key = _counter_of(axis, names, flags, is_grid)
        if key and not (is_all and chosen[axis] is None):
            groups = _grouped(names, [key])
            hint = AS_SLICES * (len(groups) == len(names) and not settled)
            names = groups[pick_index(folder, len(groups), chosen[axis], flag, hint)]
            settled += axis
    if is_all:
        return [name.path for name in names], settled

    stacks, is_sure = _stacks(names, choice, is_grid)
    free = [axis for axis in _FLAGS if chosen[axis] is not None and axis not in settled]
    if len(stacks) > 1 and series is None:
        free = [axis for axis in free if axis == "T" or not is_colour]
        if len(free) == 1 and (groups := _groups_for_flag(names, stacks, is_sure, free[0])):
            names = groups[pick_index(folder, len(groups), chosen[free[0]], _FLAGS[free[0]][0])]
            stacks, settled = [_Stack((), names)], settled + free[0]
    if len(stacks) > 1 or series is not None:
        titles = [(f"{number}{i}", *stack.titles) for i, stack in enumerate(stacks)]
        may_be_channels = bool(_groups_for_flag(names, stacks, is_sure, "C"))
        others = ", --channel or --time" * may_be_channels
        hint = f"{others}, or stack them all with --series {_ALL}"
        error = ChannelError if may_be_channels else FileError
        stacks = [stacks[pick_series(folder, titles, series, hint, error)]]
    files = [name.path for name in stacks[0].names]
    _check_numbering(folder, files)
    return files, settled


def _choose_family(
    folder: Path, files: list[Path], series: str | None
) -> tuple[str, list[_Name], str | None]:
    """Choose a family: files whose names differ only in their numbers. A lone preview is left out.

    Gives the prefix for the numbers of its stacks, such as "1.", the family's names, and the part
    of `series` that still has to choose among those stacks.
    """
    groups = defaultdict(list)
    for file in files:
        groups[re.sub(r"\d+", "#", file.name.lower())].append(file)
    runs = {pattern: group for pattern, group in groups.items() if len(group) > 1}
    if len(runs) < 2 or series == _ALL:
        names = _parse(next(iter(runs.values())) if len(runs) == 1 else files)
        return "", names, None if series in runs or not runs else series
    titles = [(str(i), pattern) for i, pattern in enumerate(runs)]
    family, rest = series, None
    if series is not None and series not in (title for own in titles for title in own):
        # It names one of a family's stacks, by a number such as 1.2 or by a part of its name.
        fitting = [x for x in runs if re.sub(r"\d+", "#", series.lower()) in x]
        is_number = re.fullmatch(r"\d+\.\d+", series) or len(fitting) != 1
        family, rest = series.partition(".")[0] if is_number else fitting[0], series
    index = pick_series(folder, titles, family)
    return f"{index}.", _parse(list(runs.values())[index]), rest


def _parse(files: list[Path]) -> list[_Name]:
    """Find the numbers in each file's name.

    "1.5" is one decimal number if it is labelled as a slice, or if such numbers rise in even steps.
    Otherwise it is two whole numbers.
    """

    def name(file: Path, pattern: str) -> _Name:
        seen: Counter[str] = Counter()
        numbers = {}
        for match in re.finditer(pattern, file.stem):
            label = match[1].casefold()
            numbers[_Key(label, seen[label])] = match
            seen[label] += 1
        return _Name(file, numbers)

    names = [name(file, _DECIMAL) for file in files]
    for key in _varying(names):
        texts = {name.numbers[key][2] for name in names}
        if any("." in text for text in texts) and key.label not in _SLICE_LABELS:
            steps = np.diff(sorted(map(float, texts)))
            if len(steps) < 2 or not np.allclose(steps, steps[0], rtol=0.05, atol=0):
                return [name(file, _WHOLE) for file in files]
    return names


def _shared(names: list[_Name]) -> list[_Key]:
    return [key for key in names[0].numbers if all(key in name.numbers for name in names)]


def _varying(names: list[_Name]) -> list[_Key]:
    return [key for key in _shared(names) if _count(names, [key]) > 1]


def _count(names: list[_Name], keys: Sequence[_Key]) -> int:
    return len({tuple(name[key] for key in keys) for name in names})


def _grouped(names: list[_Name], keys: Sequence[_Key]) -> list[list[_Name]]:
    groups = defaultdict(list)
    for name in names:
        groups[tuple(name[key] for key in keys)].append(name)
    return [groups[values] for values in sorted(groups)]


def _lone_depth(names: list[_Name]) -> _Key | None:
    """The z of names like ``s2_z00.tif``, which say that each file is a first and only slice."""
    keys = (key for key in _shared(names) if key.label == "z" and _count(names, [key]) == 1)
    return next((key for key in keys if names[0][key] <= 1), None)


def _counter_of(axis: str, names: list[_Name], choice: Choice, is_grid: bool) -> _Key | None:
    """The counter whose label makes it the channel or the time point."""
    _, words, initial = _FLAGS[axis]
    counters = _varying(names)
    # Beside "ch1", a "c01" is something else, such as a well.
    has_full_label = any(key.label in words for key in _shared(names))
    keys = [key for key in counters if key.label in (words if has_full_label else (initial,))]
    if not keys:
        return None
    key, given = keys[-1], choice.channel if axis == "C" else choice.time
    if _count(names, [key]) < len(names):
        # A lone "c" or "t" may mean something else. It is trusted only if the user gave that flag,
        # or if more than two counters vary. Otherwise any flag may choose along this counter later.
        return key if has_full_label or given is not None or len(counters) > 2 else None
    if len(counters) > 1 or (len(choice.spacing) == 3 and given is None):
        return None
    return key if has_full_label or is_grid or given is not None or _lone_depth(names) else None


def _stacks(names: list[_Name], choice: Choice, is_grid: bool) -> tuple[list[_Stack], bool]:
    """The stacks that the names may form, and whether it is clear which counter is the slice."""
    counters = _varying(names)
    places = [key for key in counters if _is_place(key, names, is_grid)]
    if len(counters) == 1 and choice.wants_slices and choice.series is None and not is_grid:
        places = []
    rest = [key for key in counters if key not in places]
    # In "slice2_07", "slice" may mean a slice of tissue, with 07 as the depth. So if any counter
    # has no label, only "z" is trusted to mean the depth.
    labels = _SLICE_LABELS if all(key.label for key in rest) else ("z",)
    depth = next((key for label in labels for key in reversed(rest) if key.label == label), None)
    if depth is not None:
        others = _needed_counters(names, [depth], [key for key in counters if key != depth])
        return _stacks_along(names, depth, others), True
    # If one counter differs in every file, others may merely change along with it, as a time stamp
    # does. Those do not split the files into stacks.
    if any(_count(names, [key]) == len(names) for key in rest):
        places = [key for key in places if _count(names, [key]) < len(names)]
        places += [key for key in rest if _looks_like_channel_or_place(key, names)]
    rest = _needed_counters(names, places, rest, most_first=True)
    if len(rest) < 2 or not _is_grid(names, places, rest):
        return _stacks_along(names, next(iter(rest), None), places), True
    rest.sort(key=lambda key: -_count(names, [key]))
    options = (
        _stacks_along(names, key, [x for x in counters if x in places + rest and x != key], True)
        for key in rest
    )
    return [stack for stacks in options for stack in stacks], False


def _is_place(key: _Key, names: list[_Name], is_grid: bool) -> bool:
    """Whether a counter is known not to count slices."""
    # The only counter of "tilt_series_001" counts slices, and that of "Series001" does not.
    is_joined = names[0].numbers[key].end(1) == names[0].numbers[key].start(2)
    if (key.label in _PLACE_LABELS and (is_grid or is_joined)) or (is_grid and key.label == "c"):
        return True
    order, depth = list(names[0].numbers), _lone_depth(names)
    is_labelled = key.label not in ("", *_SLICE_LABELS)
    return is_labelled and depth is not None and order.index(key) < order.index(depth)


def _looks_like_channel_or_place(key: _Key, names: list[_Name]) -> bool:
    """Whether a counter splits the files into equal groups, as channels and places do.

    It must also cycle through its values from file to file, or have a label of one letter. The
    hours and minutes of a time stamp do neither.
    """
    values, count = [name[key] for name in names], _count(names, [key])
    sizes = set(Counter(values).values())
    takes_turns = values == [values[0] + k % count for k in range(len(values))] and values[0] <= 1
    return len(sizes) == 1 and min(sizes) > 1 and (takes_turns or len(key.label) == 1)


def _needed_counters(
    names: list[_Name], known: list[_Key], keys: list[_Key], most_first: bool = False
) -> list[_Key]:
    """Those of the `keys` that are needed, beside the `known`, to tell the names apart."""
    needed: list[_Key] = []
    for key in sorted(keys, key=lambda key: _count(names, [key]), reverse=most_first):
        if _count(names, [*known, *needed, key]) > _count(names, [*known, *needed]):
            needed.append(key)
    return [key for key in keys if key in needed]


def _is_grid(names: list[_Name], places: list[_Key], keys: list[_Key]) -> bool:
    """Whether the counters vary independently, like nested loops and unlike a time stamp."""
    names = _grouped(names, places)[0]
    if 2 * len(names) >= math.prod(_count(names, [key]) for key in keys):
        return True
    for key in keys:
        runs = _grouped(names, [other for other in keys if other != key])
        if len({min(name[key] for name in run) for run in runs}) == 1:
            return True
    return False


def _stacks_along(
    names: list[_Name], depth: _Key | None, others: list[_Key], by_pattern: bool = False
) -> list[_Stack]:
    """A stack for each value of the `others`, with titles such as ``s2`` and ``s2_z#.tif``."""
    stacks = []
    for group in _grouped(names, others):
        first, title = group[0], group[0].path.name
        if depth is not None:
            start, stop = first.numbers[depth].span(2)
            title = f"{title[:start]}#{title[stop:]}"
            steps = np.diff([float(name[depth]) for name in group])
            is_mixed = (steps < 0).any() and (steps > 0).any()
            if (
                is_mixed
                and _count(group, [depth]) == len(group)
                and (depth.label in _SLICE_LABELS or len(_varying(group)) == 1)
            ):
                group.sort(key=lambda name: name[depth])
        short = "_".join(first.numbers[key][0] for key in others)
        is_clear = others and all(key.label for key in others) and not by_pattern
        stacks.append(_Stack((short, title) if is_clear else (title,), group))
    return stacks


def _groups_for_flag(
    names: list[_Name], stacks: list[_Stack], is_sure: bool, axis: str
) -> list[list[_Name]]:
    """The stacks that ``--channel`` or ``--time`` counts, if that can mean only one counter."""
    counters = _varying(names)
    if is_sure:
        fixed = [x for x in counters if all(_count(s.names, [x]) == 1 for s in stacks)]
        is_one_counter = len(_needed_counters(names, [], fixed)) == 1
        return [stack.names for stack in stacks] if is_one_counter else []
    if len(counters) != 2:
        return []
    fewer, more = sorted(counters, key=lambda key: _count(names, [key]))
    # Channels are fewer than slices. Time points need not be, so they must also come first.
    if _count(names, [fewer]) == _count(names, [more]) or (axis == "T" and fewer != counters[0]):
        return []
    return _grouped(names, [fewer])


def _check_numbering(folder: Path, files: list[Path]) -> None:
    numbers = [[int(digits) for digits in re.findall(r"\d+", file.stem)] for file in files]
    counters = [column for column in zip(*numbers, strict=False) if len(set(column)) > 1]
    if len(counters) != 1:
        return
    steps = np.diff(np.array(counters[0], float))
    if np.mean(steps == steps.min()) >= 0.5 and steps.max() > steps.min():
        at = int(steps.argmax())
        raise FileError(
            f"{folder}: a slice is missing between {files[at].name} and {files[at + 1].name}; "
            "restore it, or number the files without a gap"
        )
