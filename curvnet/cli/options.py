"""The flags that several commands share."""

import math
import shlex
import warnings
from collections import Counter
from collections.abc import Callable
from functools import reduce
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    import torch


Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

# Click does not check that a path is readable, since our own errors say more.
PATH = click.Path(readable=False, path_type=Path)


class Number(click.ParamType):
    """A finite number above 0, or with `zero` from 0. Click's own ranges let NaN through."""

    name = "number"

    def __init__(self, *, zero: bool = False, most: float = math.inf) -> None:
        self.zero, self.most = zero, most

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> float:
        number = float(value) if _is_number(value) else math.nan
        if not (math.isfinite(number) and 0 <= number <= self.most and (number or self.zero)):
            limit = f", up to {self.most:g}" if self.most < math.inf else ""
            least = "from 0" if self.zero else "above 0"
            self.fail(f"got {value!r}; give a number {least}{limit}", param, ctx)
        return number


class _Coordinates(click.ParamType):
    """Two or three numbers. They may be any, unless `each` gives their type."""

    def __init__(self, name: str, each: Number | None = None) -> None:
        self.name, self.each = name, each

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> tuple[float, ...]:
        parts = value.split() if isinstance(value, str) else value
        if len(parts) not in (2, 3) or not (self.each or all(map(_is_number, parts))):
            self.fail(f"got {value!r}; give X Y for a picture, or X Y Z for a volume", param, ctx)
        return tuple(self.each.convert(x, param, ctx) if self.each else float(x) for x in parts)


class _Time(click.ParamType):
    name = "time"

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> int | str:
        return value if value == "all" else click.INT.convert(value, param, ctx)


class Command(click.Command):
    """Refuses a flag that takes one value and is given twice. Click would keep the last."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        if not ctx.resilient_parsing:
            for flag, count in Counter(self.make_parser(ctx).parse_args(list(args))[2]).items():
                is_single = isinstance(flag, click.Option) and not (flag.multiple or flag.is_flag)
                if is_single and count > 1:
                    raise click.UsageError(f"{flag.opts[-1]} is given {count} times; give it once")
        return super().parse_args(ctx, args)


class ScanCommand(Command):
    """A command with flags that take two or three numbers, such as ``--spacing``.

    Click needs a fixed count, so the numbers after such a flag are joined into one word first.
    """

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        joined: list[str] = []
        flags = [x.opts[0] for x in self.params if isinstance(x.type, _Coordinates)]
        for word in args:
            if joined and joined[-1].startswith(tuple(f"{x}=" for x in flags)) and _is_number(word):
                is_input = len(joined[-1].split()) >= 3 and Path(word).exists()
                if not is_input:
                    joined[-1] += word if joined[-1].endswith("=") else f" {word}"
                    continue
            joined.append(f"{word}=" if word in flags else word)
        return super().parse_args(ctx, joined)


def output(*names: str, help: str) -> Decorator:
    """A flag that names files to write, and may be repeated. See `outputs.plan`."""
    return click.option(*names, multiple=True, metavar="PATH", help=help)


def point(name: str, help: str, multiple: bool = False) -> Decorator:
    """A flag of a `ScanCommand` that takes a position."""
    kind = _Coordinates("point")
    return click.option(name, type=kind, metavar="X Y [Z]", multiple=multiple, help=help)


def together(*flags: Decorator) -> Decorator:
    """Several flags as one decorator. The help lists them in this order."""
    return lambda command: reduce(lambda inner, flag: flag(inner), reversed(flags), command)


device = click.option(
    "--device", metavar="NAME", help="cpu, cuda, cuda:1, ... By default a GPU if there is one."
)
model = click.option(
    "--model",
    metavar="NAME_OR_PATH",
    help="A model file from curvnet tune or train, or the shipped vessels2d or vessels3d.",
)
paper = click.option(
    "--paper", is_flag=True, help="Use the method and the constants of the paper by Marin et al."
)
sensitivity = click.option(
    "--sensitivity", type=Number(), help="Above 1 finds fainter structures, and below 1 fewer."
)
spacing = click.option(
    "--spacing",
    type=_Coordinates("number", Number()),
    metavar="X Y [Z]",
    help="The size of a voxel. By default the file's.",
)
unit = click.option(
    "--unit",
    type=click.Choice(["nm", "um", "mm"]),
    help="Write graphs and tables in this unit. Other flags stay in the scan's own unit, which is "
    "the default. If the scan has none, this is also the unit of --spacing.",
)
snap = click.option(
    "--snap",
    type=Number(most=50),
    metavar="PIXELS",
    help="First move rough labels onto the image's centre-lines, by at most this many pixels.",
)
swc_in_voxels = click.option(
    "--swc-in-voxels",
    is_flag=True,
    help="SWC files hold voxel indices from 0, and not the coordinates that the scan defines.",
)
channel = click.option("--channel", type=int, metavar="N", help="Which channel to read, from 0.")
series = click.option(
    "--series",
    metavar="NAME",
    help="Which series, scene, position or well to read. Without it, the error lists them.",
)
_TIME = "Which time point or frame to read, from 0."
# The flags that choose a part of a file, the same for a command that takes films, and their names.
part = together(channel, click.option("--time", type=int, metavar="N", help=_TIME), series)
part_or_film = together(
    channel,
    click.option(
        "--time",
        type=_Time(),
        metavar="N|all",
        help=f"{_TIME} With all, each is traced: tables gain a column time, and other outputs "
        "need a folder or {time} in their path.",
    ),
    series,
)
PART = ("channel", "time", "series")


def given(**settings: Any) -> dict[str, Any]:
    """The settings that the user gave, so that the library's defaults hold for the others."""
    return {name: x for name, x in settings.items() if x is not None and x is not False}


def as_flags(settings: dict[str, Any]) -> str:
    """The flags that give these settings, each after a space."""
    values = ((x if isinstance(x, tuple | list) else [x]) for x in settings.values())
    pairs = zip(settings, values, strict=True)
    return "".join(f" --{name} {shlex.join(map(str, words))}" for name, words in pairs)


def refuse_with(flag: str, *others: str) -> None:
    """Fail if `flag` is given with one of the `others`, which would then have no effect."""
    present = given(**click.get_current_context().params)
    for other in others:
        if flag in present and other in present:
            first, second = (f"--{name.replace('_', '-')}" for name in (flag, other))
            raise click.UsageError(f"{first} cannot be combined with {second}; leave one out")


def choose_device(name: str | None) -> "torch.device":
    """The named device, once it has proved to work, or else the best one."""
    import torch

    try:
        with warnings.catch_warnings(action="ignore"):
            best = "cuda" if torch.cuda.is_available() else "cpu"
            chosen = torch.device(best if name is None else name)
            torch.ones(1, device=chosen).add(1).cpu()
    except Exception as error:  # Each backend has its own way to say that it is missing.
        cause = str(error).partition("\n")[0].partition(". ")[0][:100]
        raise click.UsageError(
            f"--device {name or 'is a GPU by default, which'} cannot be used ({cause}); "
            "use --device cpu"
        ) from error
    return chosen


def _is_number(word: str) -> bool:
    try:
        float(word)
    except ValueError:
        return False
    return True
