"""What lets a dataclass of batched tensors go wherever PyTorch takes a batch."""

import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import fields, replace
from functools import partial, wraps
from typing import Any, Self, TypeVar

import torch
from torch import Tensor
from torch.utils import _pytree as pytree
from torch.utils.data._utils.collate import default_collate_fn_map

Kind = TypeVar("Kind", bound=type["Batched"])


class Batched:
    """Every tensor has the items along its first axis. The items share one `spacing`."""

    spacing: Sequence[float] | None

    def _tensors(self: Any) -> dict[str, Any]:
        values = {x.name: getattr(self, x.name) for x in fields(self) if x.name != "spacing"}
        return {name: x for name, x in values.items() if x is not None}

    def _plain_spacing(self) -> tuple[float, ...] | None:
        return None if self.spacing is None else tuple(float(x) for x in self.spacing)

    def _map(self: Any, function: Callable[[Tensor], Tensor]) -> Any:
        return replace(self, **{name: function(x) for name, x in self._tensors().items()})

    def to(self, device: Any = None, *more: Any, **named: Any) -> Self:
        """As `Tensor.to`. A mask stays boolean."""
        where = more if device is None else (device, *more)

        def moved(x: Tensor) -> Tensor:
            result = x.to(*where, **named)
            return result if x.is_floating_point() else result.to(x.dtype)

        return self._map(moved)

    def cpu(self) -> Self:
        """The same in host memory."""
        return self.to("cpu")

    def cuda(self, device: torch.device | int | None = None) -> Self:
        """The same on a GPU."""
        return self._map(lambda x: x.cuda(device))

    def pin_memory(self) -> Self:
        """For a `DataLoader` with ``pin_memory=True``."""
        return self._map(Tensor.pin_memory)

    def detach(self) -> Self:
        """The same without gradients."""
        return self._map(Tensor.detach)

    def __getitem__(self, items: Any) -> Self:
        """Some of the items, by a number, a slice, a list or a mask. One item is a batch of one."""
        if isinstance(items, tuple | str) or items is None:
            raise TypeError(f"{items!r} picks no items: index a field, as in estimate.q[0, 0]")
        return self._map(lambda x: part if (part := x[items]).ndim == x.ndim else part[None])

    def __getstate__(self) -> dict[str, Any]:
        """At its defaults, `torch.load` would refuse a spacing of NumPy's numbers."""
        return vars(self) | {"spacing": self._plain_spacing()}

    def __iter__(self) -> Iterator[Any]:
        """For DataParallel's gather, which iterates over what it does not know, joins the
        dictionaries that it gets key by key, and calls the class with the result."""
        yield _ToGather(((name, self._plain_spacing()), x) for name, x in self._tensors().items())


class _ToGather(dict[tuple[str, Any], Tensor]):
    def __getattr__(self, name: str) -> Any:
        raise AttributeError("a loop does not give the items: index them, as in estimate[k]")


def at_home_in_torch(kind: Kind) -> Kind:
    """Make a dataclass known to pytrees, export, `torch.load`, collation and DataParallel."""
    pytree.register_pytree_node(
        kind,
        _flatten,
        partial(_unflatten, kind),
        serialized_type_name=f"curvnet.{kind.__name__}",
        to_dumpable_context=json.dumps,
        from_dumpable_context=lambda text: tuple(x and tuple(x) for x in json.loads(text)),
        flatten_with_keys_fn=_flatten_with_keys,
    )
    torch.serialization.add_safe_globals([kind])
    default_collate_fn_map[kind] = _collate
    start = kind.__init__

    @wraps(start)
    def construct(self: Any, *values: Any, **named: Any) -> None:
        if values and isinstance(values[0], map):
            (gathered,), values = values[0], ()
            for (name, spacing), field in gathered.items():
                named |= {name: field, "spacing": spacing}
        start(self, *values, **named)

    kind.__init__ = construct  # type: ignore[method-assign]
    return kind


def _flatten(value: Batched) -> tuple[list[Any], Any]:
    tensors = value._tensors()
    return list(tensors.values()), (tuple(tensors), value._plain_spacing())


def _flatten_with_keys(value: Batched) -> tuple[list[Any], Any]:
    keyed = [(pytree.GetAttrKey(name), x) for name, x in value._tensors().items()]
    return keyed, _flatten(value)[1]


def _unflatten(kind: Any, leaves: Any, context: Any) -> Any:
    """Nothing is checked: `vmap` adds an axis, and `tree_map` may put anything in."""
    (names, spacing), value = context, object.__new__(kind)
    given = dict(zip(names, leaves, strict=True), spacing=spacing)
    for field in fields(kind):
        object.__setattr__(value, field.name, given.get(field.name))
    return value


def _collate(batch: Sequence[Batched], *, collate_fn_map: Any = None) -> Batched:
    """Each is a batch already, so they are joined along that axis."""
    leaves, contexts = zip(*map(_flatten, batch), strict=True)
    if len(kinds := set(contexts)) > 1:
        found = " and ".join(f"{', '.join(names)} at spacing {spacing}" for names, spacing in kinds)
        raise ValueError(f"the items of a batch need the same fields and spacing, but have {found}")
    joined = [torch.cat(parts) for parts in zip(*leaves, strict=True)]
    return _unflatten(type(batch[0]), joined, contexts[0])
