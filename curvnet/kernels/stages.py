"""The three ways to run a stage: on tensors, through `torch.compile`, or as a fused CPU kernel."""

from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from curvnet.kernels.components import map_leaves
from curvnet.kernels.pairs import ListPairs

BACKENDS = ("auto", "tensor", "compiled")
# A stage is compiled for each structure, curvature, dtype and grad mode. Torch allows only 8.
MOST_VARIANTS = 128

Run = Callable[..., Any]
"""``run(stage, *arguments)`` gives ``stage(*arguments)``."""


def runner(backend: str, *inputs: Any) -> Run:
    """The way to run stages on these nested tuples of tensors, in the current grad mode."""
    if backend == "compiled":
        return _run_compiled
    if backend == "auto" and can_fuse(*inputs):
        from curvnet.kernels.fused import run_fused

        return run_fused
    return run_eagerly


def run_eagerly(stage: Callable[..., Any], *arguments: Any) -> Any:
    return stage(*arguments)


def is_fused(run: Run) -> bool:
    """Whether this run's results lie in CPU memory, where reading them costs nothing."""
    return run not in (run_eagerly, _run_compiled)


def holds_data(tensor: Tensor) -> bool:
    """Whether values can be read: not on `meta`, fake, wrapped by `torch.func` or being traced."""
    return not (
        torch.compiler.is_compiling()
        or torch.jit.is_tracing()
        or tensor.is_meta
        or type(tensor).__torch_dispatch__ is not Tensor.__torch_dispatch__
        or torch._C._functorch.is_functorch_wrapped_tensor(tensor)
    )


def can_fuse(*inputs: Any) -> bool:
    """Whether the inputs lie in CPU memory and no gradient is wanted."""
    leaves: list[Any] = []
    map_leaves(leaves.append, inputs)
    return all(
        holds_data(x)
        and x.is_cpu
        and x.numel() > 0
        and not (x.requires_grad and torch.is_grad_enabled())
        and forward_ad.unpack_dual(x).tangent is None
        for x in leaves
        if isinstance(x, Tensor)
    )


@cache
def _compiled(stage: Callable[..., Any]) -> Callable[..., Any]:
    return torch.compile(stage, fullgraph=True)


def _run_compiled(stage: Callable[..., Any], *arguments: Any) -> Any:
    leaves: list[Any] = []
    map_leaves(leaves.append, arguments)
    field = next(x for x in leaves if isinstance(x, Tensor))
    for pairs in (x for x in arguments if isinstance(x, ListPairs)):
        pairs.links()  # Their number depends on values, so a graph cannot list them.
    # These numbers change from call to call, and each new float would be compiled in anew.
    inputs = [field.new_full((), x) if isinstance(x, float) else x for x in arguments]
    with torch._dynamo.config.patch(recompile_limit=MOST_VARIANTS):
        return _compiled(stage)(*inputs)
