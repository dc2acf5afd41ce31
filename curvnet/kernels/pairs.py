"""Which sites are neighbours, the paper's N, for sites laid out along one axis as ``(B, N)``.

Kernels work on `LANES` sites at a time. So the sites are padded to a multiple of that with dead
sites, which stand for no pixel or point. The two sites of a pair are called its ends.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from curvnet.kernels.components import map_leaves

LANES = 16


class Pairs(ABC):
    """The pairs of neighbours. Each is held once."""

    @abstractmethod
    def ends(self, field: Tensor) -> tuple[Tensor, Tensor]:
        """A field of the sites at the first and at the second end of each pair."""

    @abstractmethod
    def collect(self, to_first: Tensor, to_second: Tensor) -> Tensor:
        """Sum values of the pairs into the sites at their ends."""

    @abstractmethod
    def for_kernels(self, device: torch.device) -> tuple[Tensor, int, int]:
        """The neighbours as an int32 table, its stride between items, and the count per site."""

    def for_totals(self) -> "Pairs":
        """The same pairs, for a stage whose results are only used as a total over all sites.

        Both ends of a pair must add the same amount to that total. A kernel may then save half the
        work by visiting each pair from one end, and doubling. Such a stage has no gradient.
        """
        return self

    def sum(
        self, visit: Callable[..., Any], sites: Any, *stored: Any, only: Tensor | None = None
    ) -> tuple[Any, Any]:
        """Visit every pair and sum the results at each site.

        Args:
            visit: ``visit(first, second, *stored)`` gives ``(to_first, to_second, keep)``: what to
                add at each end, and what to store for the pair. It must not matter which end comes
                first, since the fused kernels visit a pair from both.
            sites: Nested tuples of fields, which `visit` gets at each end.
            stored: What an earlier visit kept.
            only: Marks the sites whose sums are needed. A kernel may give the others 0.

        Returns:
            The sums at the sites, and what `visit` asked to keep for each pair.
        """
        both = map_leaves(lambda x: [*self.ends(x)] if isinstance(x, Tensor) else [x, x], sites)
        first, second = map_leaves(lambda x: x[0], both), map_leaves(lambda x: x[1], both)
        to_first, to_second, keep = visit(first, second, *stored)
        return map_leaves(self.collect, to_first, to_second), keep


class GridPairs(Pairs):
    """The neighbours on a flattened grid: site i is paired with i + offset, for each offset.

    Dead sites between the rows keep the end of one row from being paired with the next row's start.
    """

    def __init__(self, offsets: tuple[int, ...], one_way: bool = False) -> None:
        self.offsets, self.one_way = offsets, one_way

    def for_totals(self) -> "GridPairs":
        return GridPairs(self.offsets, one_way=True)

    def for_kernels(self, device: torch.device) -> tuple[Tensor, int, int]:
        return _both_ways(self.offsets, device), 0, 2 * len(self.offsets)

    def ends(self, field: Tensor) -> tuple[Tensor, Tensor]:
        return field[:, None], torch.stack([field.roll(-o, -1) for o in self.offsets], 1)

    def collect(self, to_first: Tensor, to_second: Tensor) -> Tensor:
        total = to_first.sum(1)
        for offset, values in zip(self.offsets, to_second.unbind(1), strict=True):
            total = total + values.roll(offset, -1)
        return total


class ListPairs(Pairs):
    """Any symmetric neighbourhood.

    Args:
        table: The neighbours of each item's sites, int32 of shape ``(B, K, N)``. Unused places
            name the last site, which is dead.
        compact: Whether each site's unused places come last, so that a kernel may stop at them.
    """

    def __init__(self, table: Tensor, compact: bool = False) -> None:
        self.table, self.compact = table.int().contiguous(), compact
        self._links: tuple[Tensor, Tensor] | None = None

    def for_kernels(self, device: torch.device) -> tuple[Tensor, int, int]:
        items, neighbours, sites = self.table.shape
        return self.table, neighbours * sites * (items > 1), neighbours

    def links(self) -> tuple[Tensor, Tensor]:
        """The two ends of each pair, shape ``(B, M)``. The first call waits for a GPU's result."""
        if self._links is None:
            rows, dead = self.table.mT, self.table.shape[-1] - 1
            own = torch.arange(dead + 1, device=rows.device)[:, None]
            item, first, place = ((rows > own) & (rows < dead)).nonzero(as_tuple=True)
            slot, most = slots_of(item, len(rows))
            ends = first.new_full((2, len(rows), most), dead)
            ends[:, item, slot] = torch.stack([first, rows[item, first, place].long()])
            self._links = ends[0], ends[1]
        return self._links

    def ends(self, field: Tensor) -> tuple[Tensor, Tensor]:
        first, second = self.links()
        return field.gather(1, first), field.gather(1, second)

    def collect(self, to_first: Tensor, to_second: Tensor) -> Tensor:
        first, second = self.links()
        total = to_first.new_zeros(len(to_first), self.table.shape[-1])
        return total.scatter_add(1, first, to_first).scatter_add(1, second, to_second)


@lru_cache(256)
def _both_ways(offsets: tuple[int, ...], device: torch.device) -> Tensor:
    """The offsets and their opposites, sorted so that the first half holds each pair once."""
    both = sorted(sign * offset for offset in offsets for sign in (1, -1))
    return torch.tensor(both, dtype=torch.int32, device=device)


def slots_of(item: Tensor, items: int) -> tuple[Tensor, int]:
    """For entries sorted by item: the place of each within its item, and the most an item has."""
    if items == 1:
        return torch.arange(len(item), device=item.device), len(item)
    counts = torch.bincount(item, minlength=items)
    starts = counts.cumsum(0) - counts
    return torch.arange(len(item), device=item.device) - starts[item], int(counts.max())


def padded_count(count: int) -> int:
    """Room for `count` sites and at least one dead one."""
    return (count // LANES + 1) * LANES
