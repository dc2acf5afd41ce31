"""The layer's constants, each a number, the user's own tensor, or learned within its range."""

from typing import Any

import torch
from torch import Tensor, nn

from curvnet.errors import check_number
from curvnet.kernels.components import Scalar

# The open interval that a learned constant stays in.
RANGES = {"sigma": (0.05, 50.0), "gamma": (0.0, 2.0), "beta": (0.0, 20.0), "damping": (0.1, 50.0)}


class _Within(nn.Module):
    """A learned number. `torch.nn.utils.parametrize` would do, but its modules do not pickle."""

    def __init__(self, value: float, low: float, high: float) -> None:
        super().__init__()
        self.low, self.width = low, high - low
        self.original = nn.Parameter(torch.tensor((value - low) / self.width).logit())

    def forward(self) -> Tensor:
        return self.low + self.width * self.original.sigmoid()


class WithConstants(nn.Module):
    """A module whose learned constants read as attributes, as the others do."""

    def __getattr__(self, name: str) -> Any:
        learned: Any = self._modules.get("parametrizations") if name in RANGES else None
        if learned is not None and name in learned:
            return learned[name]()
        return super().__getattr__(name)


def set_constant(
    module: WithConstants, name: str, value: Scalar, learn: bool, positive: bool
) -> None:
    if isinstance(value, Tensor):
        if value.numel() != 1:
            remedy = "Evidence(scale=...) gives σ per site" if name == "sigma" else "pass one"
            raise ValueError(f"{name} has {value.numel()} values instead of one: {remedy}")
        number = 1.0 if value.is_meta else float(value.detach())
    else:
        number = value = float(value)
    check_number(name, number, positive)
    if learn:
        low, high = RANGES[name]
        if not low < number < high:
            raise ValueError(f"{name} is {number}: to learn it, start between {low} and {high}")
        if not hasattr(module, "parametrizations"):
            module.add_module("parametrizations", nn.ModuleDict())
        module.parametrizations[name] = _Within(number, low, high)
    elif isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
        module.register_buffer(name, value)
    else:
        setattr(module, name, value)
