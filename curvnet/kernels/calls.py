"""From the arguments of a stage to the inputs of its program."""

from collections.abc import Callable, Hashable, Mapping
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from curvnet.kernels.components import Scalar, map_leaves
from curvnet.kernels.pairs import GridPairs, ListPairs
from curvnet.kernels.program import (
    COMPACT,
    GRID,
    ITEMS,
    NUMBER,
    ONE_WAY,
    PAIRS,
    SITES,
    TABLE,
    Program,
    Recorder,
    Value,
)


class KernelError(RuntimeError):
    """A kind of kernel cannot be used on this system. The tensor path takes over."""


class Extent(NamedTuple):
    """The sizes, dtype, device and neighbourhood of one run of a kernel."""

    items: int
    sites: int
    dtype: torch.dtype
    device: torch.device
    pairs: GridPairs | ListPairs | None = None


Inputs = Mapping[Hashable, Scalar]
Outputs = dict[Hashable, Tensor]

Launch = Callable[[Program, Extent, Inputs], Outputs]
"""Runs a program and gives its outputs. An output whose key is among the inputs goes into that."""


class Recording:
    """A stage recorded as a program. It serves all calls whose arguments are of the same kinds.

    Attributes:
        result: The nested tuples that the stage returns, with a key of `outputs` for each value.
    """

    def __init__(self, stage: Callable[..., Any], kinds: tuple[Any, ...]) -> None:
        self.recorder = Recorder()
        self.outputs: dict[Hashable, Value] = {}
        self.result = map_leaves(self._output, stage(*map_leaves(self._argument, kinds)))
        self.program = Program(self.recorder, self.outputs)

    def _argument(self, kind: object) -> object:
        if isinstance(kind, str) and kind in (GRID, ONE_WAY, TABLE, COMPACT):
            self.recorder.pairs = kind
            return self.recorder
        if isinstance(kind, str) and kind.startswith((NUMBER, ITEMS, SITES, PAIRS)):
            name, number = kind.split()
            return self.recorder.input(int(number), name)
        return kind

    def _output(self, value: Value) -> str:
        self.outputs[key := f"output {value.at}"] = value
        return key


recorded = cache(Recording)


class Call:
    """A stage with its arguments, sorted into the program to run and the values to run it on.

    The arguments are nested tuples. These leaves become inputs of the program: fields of shape
    ``(B, N)`` or ``(1, N)``, floats, tensors of shape ``()`` or ``(B, 1)``, `Pairs`, and what
    earlier stages kept for each pair. Any other leaf, such as a string, is built into the program,
    so each new value of it means a new recording.
    """

    def __init__(self, stage: Callable[..., Any], arguments: tuple[Any, ...], items: int) -> None:
        self.values: dict[Hashable, Scalar] = {}
        self._kinds: dict[int, str] = {}
        self._like: Tensor | None = None
        self._pairs: GridPairs | ListPairs | None = None
        self._sites = 1
        self.recording = recorded(stage, map_leaves(self._take, arguments))
        if (like := self._like) is None:
            raise TypeError("a stage needs a tensor among its arguments")
        self.extent: Extent = Extent(items, self._sites, like.dtype, like.device, self._pairs)

    def _take(self, leaf: object) -> object:
        if isinstance(leaf, Tensor):
            if id(leaf) not in self._kinds:
                self._kinds[id(leaf)] = self._add(self._kind_of(leaf), leaf)
            return self._kinds[id(leaf)]
        if isinstance(leaf, float):
            return self._add(NUMBER, leaf)
        if isinstance(leaf, GridPairs | ListPairs):
            self._pairs = leaf
            if isinstance(leaf, GridPairs):
                return ONE_WAY if leaf.one_way else GRID
            return COMPACT if leaf.compact else TABLE
        return leaf

    def _add(self, kind: str, value: Scalar) -> str:
        self.values[number := len(self.values)] = value
        return f"{kind} {number}"

    def _kind_of(self, tensor: Tensor) -> str:
        shape = tensor.shape
        if len(shape) > 2:
            return PAIRS
        if not shape or shape[-1] == 1:
            self._like = tensor if self._like is None else self._like
            return ITEMS
        # A kernel checks nothing, so a mismatch here would read beyond an array.
        like = self._like if self._sites > 1 else None
        if like is not None and (shape[1], tensor.dtype) != (self._sites, like.dtype):
            raise ValueError("the fields of a stage differ in size or dtype")
        self._sites, self._like = shape[1], tensor
        return SITES


def readable(tensor: Tensor, kind: str, extent: Extent) -> tuple[Tensor, int]:
    """An input in a layout that a kernel can read, and its stride from one item to the next."""
    if kind == ITEMS:
        tensor = tensor.to(extent.device, extent.dtype)
    elif tensor.stride(-1) != 1:
        tensor = tensor.contiguous()
    if not tensor.ndim or tensor.shape[0] == 1:
        return tensor, 0
    if tensor.shape[0] != extent.items:
        raise ValueError("the fields of a stage differ in their number of items")
    return tensor, tensor.stride(0)
