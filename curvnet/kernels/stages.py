"""The ways to run stages: on tensors, through `torch.compile`, or as kernels for a CPU or a GPU."""

import os
import warnings
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from curvnet.errors import check_choice
from curvnet.kernels.calls import KernelError, Launch
from curvnet.kernels.components import map_leaves
from curvnet.kernels.loops import loops_compile
from curvnet.kernels.pairs import LANES, ListPairs
from curvnet.kernels.tape import Tape, rewind

BACKENDS = ("auto", "tensor", "compiled", "triton")
# `torch.compile` compiles a stage anew for each structure, curvature, dtype and gradient mode. Its
# default limit of 8 versions is too low for that.
RECOMPILE_LIMIT = 128

Run = Callable[..., Any]
"""``run(stage, *arguments)`` gives ``stage(*arguments)``."""

# The kinds of kernel that have failed in this process, and are not tried again.
_failed: set[str] = set()


def run_stage(stage: Callable[..., Any], *arguments: Any, backend: str = "auto") -> Any:
    """Run a single stage. It must return only values for the sites, and none for the pairs."""
    return run_stages(backend, lambda run, *given: run(stage, *given), *arguments)


def run_on_grids(stage: Callable[..., Any], *arguments: Any) -> Any:
    """Run a stage on fields ``(B, *S)``, and give its results in the shape of the first."""
    shape = (tensors := [x for x in arguments if isinstance(x, Tensor)])[0].shape
    flat = [x.flatten(1) if isinstance(x, Tensor) else x for x in arguments]
    backend = "auto" if len({x.dtype for x in tensors}) == 1 else "tensor"
    return map_leaves(lambda x: x.unflatten(1, shape[1:]), run_stage(stage, *flat, backend=backend))


def run_small(stage: Callable[..., Any], *arguments: Any) -> Any:
    """Run a stage on a few values.

    On a GPU it becomes a kernel, which saves launches. On a CPU that is not worth compiling.
    """
    if torch.compiler.is_compiling() or on_cpu(_tensors(arguments)[0]):
        return stage(*arguments)
    return run_stage(stage, *arguments)


def run_stages(backend: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call ``function(run, *arguments)``, with a `run` that runs each stage on this backend.

    The arguments are nested tuples of tensors and other values. Every tensor that needs a gradient
    must be among them. `function` must compute with those only through `run`, since autograd sees
    nothing else that it does.
    """
    if backend == "compiled":
        return function(_run_compiled, *arguments)
    if backend == "tensor" or torch.compiler.is_compiling():
        return function(run_eagerly, *arguments)
    tensors = _tensors(arguments)
    if (path := _path(backend, tensors)) == "tensor":
        return function(run_eagerly, *arguments)
    items = max(x.shape[0] if x.ndim else 1 for x in tensors)
    try:
        if not (torch.is_grad_enabled() and any(x.requires_grad for x in tensors)):
            return function(Tape(_launcher(path), items), *arguments)
        work = _DeferredCall(path, items, function, arguments, tensors)
        return map_leaves(_Fused.apply(work, *tensors).__getitem__, work.result)
    except KernelError as error:
        _disable_kernels(path, error)
    return function(run_eagerly, *arguments)


def run_eagerly(stage: Callable[..., Any], *arguments: Any) -> Any:
    return stage(*arguments)


def path_on(device: torch.device, backend: str = "auto") -> str:
    """How stages run on this device: as "llvm" or "triton" kernels, or as "tensor" ops."""
    if backend == "auto":
        asked = os.environ.get("CURVNET_BACKEND") or "auto"
        backend = check_choice("CURVNET_BACKEND", asked, ("auto", "tensor", "triton"))
    path = {"cpu": "llvm", "cuda": "triton"}.get(device.type) if backend == "auto" else backend
    return path if path in ("llvm", "triton") and path not in _failed else "tensor"


def holds_data(tensor: Tensor) -> bool:
    """Whether a tensor's values can be read.

    They cannot if it is on `meta`, is a fake tensor, is wrapped by `torch.func` or is being traced.
    """
    return not (
        torch.compiler.is_compiling()
        or torch.jit.is_tracing()
        or tensor.is_meta
        or type(tensor).__torch_dispatch__ is not Tensor.__torch_dispatch__
        or torch._C._functorch.is_functorch_wrapped_tensor(tensor)
        or torch._C._functorch.is_legacy_batchedtensor(tensor)
    )


def on_cpu(tensor: Tensor) -> bool:
    """Whether the values can be read without waiting for a GPU, and small operations are cheap.

    With Triton's interpreter this is False, so that tests on a CPU take the same path as a GPU.
    """
    return holds_data(tensor) and tensor.is_cpu and path_on(tensor.device) != "triton"


def is_cpu_no_grad(*inputs: Any) -> bool:
    """Whether the inputs lie in CPU memory and no gradient is wanted."""
    return all(
        _suits_kernels(x) and on_cpu(x) and not (x.requires_grad and torch.is_grad_enabled())
        for x in _tensors(inputs)
    )


def is_for_loops(tensor: Tensor) -> bool:
    """Whether a compiled loop may take the place of tensor operations on it."""
    is_plain = tensor.dtype in (torch.float32, torch.float64) and is_cpu_no_grad(tensor)
    return is_plain and path_on(tensor.device) == "llvm" and loops_compile()


def _tensors(tree: Any) -> list[Tensor]:
    leaves: list[object] = []
    map_leaves(leaves.append, tree)
    return list({id(x): x for x in leaves if isinstance(x, Tensor)}.values())


def _suits_kernels(x: Tensor) -> bool:
    return holds_data(x) and x.numel() > 0 and forward_ad.unpack_dual(x).tangent is None


def _path(backend: str, tensors: Sequence[Tensor]) -> str:
    if torch._C._are_functorch_transforms_active() or not all(map(_suits_kernels, tensors)):
        return "tensor"
    widest = max(tensors, key=lambda x: x.shape[-1] if x.ndim else 0)
    path = path_on(widest.device, backend)
    is_short = path == "llvm" and (not widest.ndim or widest.shape[-1] < LANES)
    return "tensor" if is_short or widest.dtype not in (torch.float32, torch.float64) else path


def _launcher(path: str) -> Launch:
    try:
        if path == "llvm":
            from curvnet.kernels import fused

            return fused.launch
        from curvnet.kernels import gpu

        return gpu.launch
    except Exception as error:  # A library that is missing or broken may raise anything.
        raise KernelError(f"{type(error).__name__}: {error}") from error


def _disable_kernels(path: str, error: KernelError) -> None:
    if path not in _failed:
        _failed.add(path)
        cause = " ".join(str(error).split())[:300]
        warnings.warn(
            f"curvnet's {'Triton' if path == 'triton' else 'CPU'} kernels cannot be used ({cause}),"
            " so it takes the slower tensor path. Set CURVNET_BACKEND=tensor to choose that path"
            " without this warning",
            RuntimeWarning,
            stacklevel=3,
        )


class _DeferredCall:
    """A function and its arguments, with the tensors taken out and passed in at each call.

    Autograd tracks only tensors that are passed to it directly, not those inside nested tuples.
    """

    def __init__(
        self,
        path: str,
        items: int,
        function: Callable[..., Any],
        arguments: Any,
        tensors: Sequence[Tensor],
    ) -> None:
        self.path, self.items, self.function, self.result = path, items, function, None
        places = {id(x): _TensorIndex(k) for k, x in enumerate(tensors)}
        self._arguments = map_leaves(lambda x: places.get(id(x), x), arguments)

    def __call__(self, run: Run, tensors: Sequence[Tensor]) -> Any:
        filled = map_leaves(lambda x: tensors[x] if type(x) is _TensorIndex else x, self._arguments)
        return self.function(run, *filled)


class _TensorIndex(int):
    """Marks where a tensor was taken out of the arguments, by its position in their list."""


class _Fused(torch.autograd.Function):
    """A sequence of kernels as one operation of autograd. `bars` are gradients, by tensor id."""

    @staticmethod
    def forward(ctx: Any, work: _DeferredCall, *tensors: Tensor) -> tuple[Tensor, ...]:
        own, needs = [x.detach() for x in tensors], ctx.needs_input_grad[1:]
        wanted = [x for x, is_needed in zip(own, needs, strict=True) if is_needed]
        with torch.enable_grad():
            result = work(tape := Tape(_launcher(work.path), work.items, wanted), own)
        outputs = _tensors(result)
        ctx.inputs, ctx.outputs = [id(x) for x in own], [id(x) for x in outputs]
        work.result = map_leaves(lambda x: ctx.outputs.index(id(x)), result)
        ctx.work, ctx.steps, ctx.slots = work, tape.steps, list(tape.kept)
        ctx.save_for_backward(*tensors, *tape.kept.values())
        ctx.mark_non_differentiable(*(x for x in outputs if id(x) not in tape.varying))
        ctx.set_materialize_grads(False)
        return tuple(outputs)

    @staticmethod
    def backward(ctx: Any, *given: Tensor | None) -> tuple[Tensor | None, ...]:
        work, saved, count = ctx.work, ctx.saved_tensors, len(ctx.inputs)
        bars = {slot: x for slot, x in zip(ctx.outputs, given, strict=True) if x is not None}
        if not torch.is_grad_enabled() and all(map(_suits_kernels, bars.values())):
            try:
                kept = dict(zip(ctx.slots, saved[count:], strict=True))
                rewind(_launcher(work.path), ctx.steps, kept, bars)
                return None, *map(_summed_to_shape, map(bars.get, ctx.inputs), saved[:count])
            except KernelError as error:
                _disable_kernels(work.path, error)
        return None, *_backward_on_tensors(work, saved[:count], ctx.needs_input_grad[1:], given)


def _summed_to_shape(bar: Tensor | None, like: Tensor) -> Tensor | None:
    return None if bar is None else bar.sum_to_size(like.shape).to(like)


def _backward_on_tensors(
    work: _DeferredCall,
    inputs: Sequence[Tensor],
    needs: Sequence[bool],
    given: Sequence[Tensor | None],
) -> list[Tensor | None]:
    """The backward pass by autograd, after the forward pass has been run again."""
    needs_second_derivative = torch.is_grad_enabled()
    with torch.enable_grad(), torch.autocast(inputs[0].device.type, enabled=False):
        # Without the views, one input that depends on another would be counted twice.
        own = [x.view_as(x) for x in inputs]
        outputs: dict[int, Tensor] = {}
        map_leaves(outputs.setdefault, work.result, work(run_eagerly, own))
        bars = {k: x for k in outputs if (x := given[k]) is not None and outputs[k].requires_grad}
        wanted = [x for x, is_needed in zip(own, needs, strict=True) if is_needed]
        found = torch.autograd.grad(
            [outputs[k] for k in bars],
            wanted,
            list(bars.values()),
            create_graph=needs_second_derivative,
            allow_unused=True,
        )
    remaining = iter(found)
    return [next(remaining) if is_needed else None for is_needed in needs]


@cache
def _compiled(stage: Callable[..., Any]) -> Callable[..., Any]:
    return torch.compile(stage, fullgraph=True)


def _run_compiled(stage: Callable[..., Any], *arguments: Any) -> Any:
    field = _tensors(arguments)[0]
    for pairs in (x for x in arguments if isinstance(x, ListPairs)):
        pairs.links()  # List them now: torch cannot compile a size that depends on the data.
    # Pass floats as tensors. They change from call to call, and each new float would recompile.
    inputs = [field.new_full((), x) if isinstance(x, float) else x for x in arguments]
    with torch._dynamo.config.patch(recompile_limit=RECOMPILE_LIMIT):
        return _compiled(stage)(*inputs)


ON_TENSORS = run_eagerly, _run_compiled
