"""The layer's sigma, gamma, beta and damping. Each is a number, a given tensor, or learned."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from curvnet.errors import check_number
from curvnet.kernels.components import Scalar
from curvnet.kernels.stages import holds_data, run_small

# The open interval that a learned constant stays in.
RANGES = {"sigma": (0.05, 50.0), "gamma": (0.0, 2.0), "beta": (0.0, 20.0), "damping": (0.1, 50.0)}


def _between(logit: Tensor, low: float, width: float) -> Tensor:
    return low + width * logit.sigmoid()


class _Within(nn.Module):
    """A learned number that a sigmoid keeps within its range.

    `torch.nn.utils.parametrize` does the same, but its modules cannot be pickled.
    """

    def __init__(self, name: str, value: float) -> None:
        super().__init__()
        self.name, (self.low, high) = name, RANGES[name]
        self.width, self.original = high - self.low, nn.Parameter(torch.empty(()))
        self.assign(value)

    def forward(self) -> Tensor:
        return run_small(
            _between, self.original.view(1, 1), *map(float, (self.low, self.width))
        ).view(())

    @torch.no_grad()
    def assign(self, value: float) -> None:
        """Set the value in place, so an optimiser that holds the parameter keeps training it."""
        low, high = RANGES[self.name]
        if not low < value < high:
            raise ValueError(f"{self.name} is {value}: to learn it, start between {low} and {high}")
        self.original.fill_(math.log((value - low) / (high - value)))


class WithConstants(nn.Module):
    """A module whose constants are read and assigned as plain attributes, even if learned."""

    @property
    def learn(self) -> tuple[str, ...]:
        """The names of the constants that are learned within their ranges."""
        return tuple(self._learned())

    def __getattr__(self, name: str) -> Any:
        if name in RANGES and name in self._learned():
            return self._learned()[name]()
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "learn":
            raise AttributeError(
                "learn cannot be changed, since it decides which parameters exist: "
                "pass it to a new layer"
            )
        if name not in RANGES:
            return super().__setattr__(name, value)
        value = _checked(name, value)
        if name in self._learned():
            if isinstance(value, Tensor) and value.requires_grad:
                remedy = f"assign a number, or leave {name} out of learn"
                raise ValueError(
                    f"{name} is learned, so your tensor would get no gradient: {remedy}"
                )
            return self._learned()[name].assign(float(value))
        own = self._parameters.get(name, self._buffers.get(name))
        if own is not None and not isinstance(value, Tensor):
            own.detach().fill_(value)
            return None
        return super().__setattr__(name, value)

    def extra_repr(self) -> str:
        values = {name: getattr(self, name) for name in RANGES}
        shown = [f"{name}={_number(x):.4g}" for name, x in values.items()]
        return ", ".join(shown + [f"learn={self.learn}"] * bool(self.learn))

    def _learned(self) -> Any:
        return self._modules.get("parametrizations") or {}


def set_constant(module: WithConstants, name: str, value: Scalar, learn: bool) -> None:
    value = _checked(name, value)
    if learn:
        if not hasattr(module, "parametrizations"):
            module.add_module("parametrizations", nn.ModuleDict())
        has_no_value = isinstance(value, Tensor) and value.is_meta
        module.parametrizations[name] = _Within(name, 1.0 if has_no_value else _number(value))
    elif isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
        module.register_buffer(name, value)
    else:
        setattr(module, name, value)


def _checked(name: str, value: Scalar) -> Scalar:
    positive = name in ("sigma", "damping")
    if not isinstance(value, Tensor):
        return check_number(name, float(value), positive)
    if value.numel() != 1:
        remedy = "Evidence(scale=...) gives σ per site" if name == "sigma" else "pass one"
        raise ValueError(f"{name} has {value.numel()} values instead of one: {remedy}")
    if holds_data(value):
        check_number(name, _number(value), positive)
    # An integer tensor would round whatever is assigned later.
    return value if value.is_floating_point() else value.float()


def _number(value: Scalar) -> float:
    if isinstance(value, Tensor):
        return float(value.detach()) if holds_data(value) else math.nan
    return value
