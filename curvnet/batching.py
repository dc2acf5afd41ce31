"""Lets `Evidence` and `Estimate` be indexed, moved, collated and exported like tensors."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import Field, fields, replace
from functools import partial, wraps
from typing import Any, ClassVar, Self, TypeVar

import torch
from torch import Tensor
from torch.utils import _pytree as pytree
from torch.utils.data._utils.collate import default_collate_fn_map

Kind = TypeVar("Kind", bound=type["Batched"])
Spacing = tuple[float, ...] | None
# The names of the fields that hold a tensor, and the spacing.
Context = tuple[tuple[str, ...], Spacing]


class Batched:
    """A dataclass of tensors whose first axis counts the items, which share one `spacing`."""

    __dataclass_fields__: ClassVar[dict[str, Field[Any]]]
    # The fields that have values for each item, and not for each pixel.
    _FLAT: ClassVar[tuple[str, ...]] = ()
    spacing: Sequence[float] | None

    def _tensors(self) -> dict[str, Tensor]:
        values = {x.name: getattr(self, x.name) for x in fields(self) if x.name != "spacing"}
        return {name: x for name, x in values.items() if x is not None}

    def _plain_spacing(self) -> Spacing:
        return None if self.spacing is None else tuple(float(x) for x in self.spacing)

    def _map(self, function: Callable[[Tensor], Tensor]) -> Self:
        return replace(self, **{name: function(x) for name, x in self._tensors().items()})

    def to(
        self,
        device: torch.device | str | int | torch.dtype | Tensor | None = None,
        *more: Any,
        **named: Any,
    ) -> Self:
        """Move every tensor to another device or convert it to another precision.

        It takes the arguments of `torch.Tensor.to`. A mask stays boolean, and gradients pass.

        Args:
            device: A device such as "cuda", a dtype, which must be a floating-point one, or a
                tensor whose device and dtype to take.
            *more: Further arguments of `torch.Tensor.to`, such as a dtype after a device.
            **named: Its keyword arguments, such as `dtype` or `non_blocking`.

        Returns:
            A new `Evidence` or `Estimate`, like this one. Tensors that need no change are shared.

        Example:
            >>> import torch
            >>> import curvnet
            >>> unary = torch.zeros(1, 1, 4, 4)
            >>> evidence = curvnet.Evidence(unary, torch.ones(1, 2, 4, 4), mask=unary == 0)
            >>> precise = evidence.to(torch.float64)
            >>> precise.unary.dtype, precise.mask.dtype
            (torch.float64, torch.bool)
        """
        where: tuple[Any, ...] = more if device is None else (device, *more)

        def moved(x: Tensor) -> Tensor:
            result = x.to(*where, **named)
            return result if x.is_floating_point() else result.to(x.dtype)

        return self._map(moved)

    def cpu(self) -> Self:
        """Move every tensor to the CPU, for example to plot it or to convert it to NumPy.

        Returns:
            A copy on the CPU, as from `to`.

        Example:
            >>> import torch
            >>> import curvnet
            >>> device = "cuda" if torch.cuda.is_available() else "cpu"
            >>> evidence = curvnet.Evidence(torch.zeros(1, 1, 4, 4), torch.ones(1, 2, 4, 4))
            >>> evidence.to(device).cpu().unary.device
            device(type='cpu')
        """
        return self.to("cpu")

    def cuda(self, device: torch.device | int | None = None) -> Self:
        """Move every tensor to a GPU. Without one, it fails as `torch.Tensor.cuda` does.

        Args:
            device: The GPU, or its number. By default the current one.

        Returns:
            A copy on that GPU, as from `to`.

        Example:
            >>> import torch
            >>> import curvnet
            >>> evidence = curvnet.Evidence(torch.zeros(1, 1, 4, 4), torch.ones(1, 2, 4, 4))
            >>> if torch.cuda.is_available():
            ...     evidence = evidence.cuda()
            >>> evidence.unary.is_cuda == torch.cuda.is_available()
            True
        """
        return self._map(lambda x: x.cuda(device))

    def pin_memory(self) -> Self:
        """Copy every tensor into page-locked memory, from which it moves to a GPU faster.

        A `DataLoader` with ``pin_memory=True`` calls this for you. Without a GPU, it fails as
        `torch.Tensor.pin_memory` does.

        Returns:
            A copy that is still on the CPU.

        Example:
            >>> import torch
            >>> import curvnet
            >>> evidence = curvnet.Evidence(torch.zeros(1, 1, 4, 4), torch.ones(1, 2, 4, 4))
            >>> if torch.cuda.is_available():
            ...     evidence = evidence.pin_memory()
            >>> evidence.unary.is_pinned() == torch.cuda.is_available()
            True
        """
        return self._map(Tensor.pin_memory)

    def detach(self) -> Self:
        """Cut every tensor off from gradients, for example to keep a result during training.

        Returns:
            A new `Evidence` or `Estimate`, whose tensors share their memory with this one's.

        Example:
            >>> import torch
            >>> import curvnet
            >>> unary = torch.zeros(1, 1, 4, 4, requires_grad=True)
            >>> evidence = curvnet.Evidence(unary, torch.ones(1, 2, 4, 4))
            >>> evidence.unary.requires_grad, evidence.detach().unary.requires_grad
            (True, False)
        """
        return self._map(Tensor.detach)

    def __getitem__(self, items: int | slice | list[int] | Tensor) -> Self:
        """Pick items by a number, a slice, a list or a mask. A number gives a batch of one."""
        if isinstance(items, tuple | str) or items is None:
            raise TypeError(
                f"{items!r} does not select items of the batch: "
                "to get at pixels, index a field, as in estimate.q[0, 0]"
            )
        return self._map(lambda x: part if (part := x[items]).ndim == x.ndim else part[None])

    def __getstate__(self) -> dict[str, Any]:
        """Store the spacing as Python floats, since `torch.load` refuses NumPy's by default."""
        return vars(self) | {"spacing": self._plain_spacing()}

    def __iter__(self) -> Iterator[Tensor]:
        """Not a loop over the items. It gives each field as a tensor of shape ``(B, C, *S)``.

        DataParallel and MONAI's sliding windows iterate over a result of a type that they do not
        know, and join the tensors that they get. A field that is None has no channels.
        """
        lead = getattr(self, fields(self)[0].name)
        exact = torch.float32 if lead.is_mps else torch.float64
        for field in fields(self):
            value = getattr(self, field.name)
            if value is None:
                value = lead.new_zeros(len(lead), 0)
            elif field.name == "spacing":
                value = lead.new_tensor(self._plain_spacing(), dtype=exact).expand(len(lead), -1)
            value = value[:, :, *[None] * (lead.ndim - value.ndim)]
            # A copy, since MONAI weighs it in place.
            yield value.expand(-1, -1, *lead.shape[2:]).clone()

    @classmethod
    def _named(cls, tensors: Iterable[Tensor]) -> dict[str, Any]:
        """The arguments of the constructor, from what a loop gave."""
        named: dict[str, Any] = {}
        for field, value in zip(fields(cls), tensors, strict=False):
            if value.shape[1]:
                is_flat = field.name in ("spacing", *cls._FLAT)
                named[field.name] = value.flatten(2)[..., 0] if is_flat else value
        if (steps := named.get("spacing")) is not None:
            digits = 17 if steps.dtype == torch.float64 else 6
            named["spacing"] = tuple(float(f"{x:.{digits}g}") for x in steps[0].tolist())
        return named


def register_with_torch(kind: Kind) -> Kind:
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
    original_init = kind.__init__

    @wraps(original_init)
    def construct(self: object, *values: Any, **named: Any) -> None:
        # DataParallel passes the joined fields as a `map`. See `Batched.__iter__`.
        if values and isinstance(values[0], map):
            named, values = kind._named(values[0]), ()
        original_init(self, *values, **named)

    kind.__init__ = construct  # type: ignore[method-assign]
    return kind


def _flatten(value: Batched) -> tuple[list[Tensor], Context]:
    tensors = value._tensors()
    return list(tensors.values()), (tuple(tensors), value._plain_spacing())


def _flatten_with_keys(value: Batched) -> tuple[list[tuple[pytree.KeyEntry, Tensor]], Context]:
    named = value._tensors().items()
    return [(pytree.GetAttrKey(name), x) for name, x in named], _flatten(value)[1]


def _unflatten(kind: type[Batched], leaves: Iterable[object], context: Context) -> Batched:
    """Rebuild without checking shapes: `vmap` adds an axis, and `tree_map` may give any values."""
    (names, spacing), value = context, object.__new__(kind)
    given = dict(zip(names, leaves, strict=True), spacing=spacing)
    for field in fields(kind):
        object.__setattr__(value, field.name, given.get(field.name))
    return value


def _collate(batch: Sequence[Batched], *, collate_fn_map: object = None) -> Batched:
    """Join a DataLoader's samples. Each has a batch axis already, so no new one is added."""
    leaves, contexts = zip(*map(_flatten, batch), strict=True)
    if len(kinds := set(contexts)) > 1:
        found = " and ".join(f"{', '.join(names)} at spacing {spacing}" for names, spacing in kinds)
        raise ValueError(f"the items of a batch need the same fields and spacing, but have {found}")
    joined = [torch.cat(parts) for parts in zip(*leaves, strict=True)]
    return _unflatten(type(batch[0]), joined, contexts[0])
