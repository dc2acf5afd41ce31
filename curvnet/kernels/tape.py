"""Records a sequence of kernels, so that autograd can treat it as one operation.

Values that stages keep for each pair are used only inside the sequence. So their gradients can be
added up in place. The whole sequence can also be run again on plain tensors when kernels cannot do
the backward pass: for second derivatives, for batched gradients, and after a kernel has failed.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from curvnet.kernels import adjoint
from curvnet.kernels.calls import Call, Extent, Launch, Recording
from curvnet.kernels.components import Scalar, map_leaves
from curvnet.kernels.program import PAIRS


class Step(NamedTuple):
    """One recorded run of a stage. It names each tensor by its slot, which is the tensor's `id`."""

    stage: Recording
    extent: Extent
    numbers: dict[Hashable, float]
    kept: dict[Hashable, int]
    needs: dict[Hashable, int]
    outputs: dict[Hashable, int]


class Tape:
    """A `Run` that uses kernels, and records the stages that depend on the `wanted` tensors."""

    def __init__(self, launch: Launch, items: int, wanted: Sequence[Tensor] = ()) -> None:
        self.launch, self.items = launch, items
        self.steps: list[Step] = []
        self.kept: dict[int, Tensor] = {}
        # The tensors that have a gradient. Holding them keeps Python from reusing their ids.
        self.varying = {id(x): x for x in wanted}

    def __call__(self, stage: Callable[..., Any], *arguments: Any) -> Any:
        call = Call(stage, arguments, self.items)
        needs = {}
        if self.varying and torch.is_grad_enabled():
            needs = {key: id(x) for key, x in call.values.items() if id(x) in self.varying}
        if not needs:
            outputs = self.launch(call.recording.program, call.extent, call.values)
            return map_leaves(outputs.__getitem__, call.recording.result)
        plan = adjoint.forward(call.recording, frozenset(needs))
        outputs = self.launch(plan.program, call.extent, call.values)
        read = {key: x for key, x in (call.values | outputs).items() if key in plan.kept}
        kept = {key: id(x) for key, x in read.items() if isinstance(x, Tensor)}
        self.kept |= {id(x): x for x in read.values() if isinstance(x, Tensor)}
        self.varying |= {id(outputs[key]): outputs[key] for key in plan.varying}
        numbers = {key: x for key, x in read.items() if not isinstance(x, Tensor)}
        slots = {key: id(outputs[key]) for key in plan.varying}
        self.steps.append(Step(call.recording, call.extent, numbers, kept, needs, slots))
        return map_leaves(outputs.__getitem__, call.recording.result)


def rewind(
    launch: Launch, steps: Sequence[Step], kept: dict[int, Tensor], bars: dict[int, Tensor]
) -> None:
    """The backward pass over the recorded steps. It updates `bars`, the gradients by slot.

    `bars` starts with the gradients by the outputs, and ends with those by the inputs. The gradient
    by a single number comes as one value for each site, which the caller must sum.
    """
    zeros: dict[int, Tensor] = {}
    for stage, extent, numbers, slots, needs, outputs in reversed(steps):
        given = {key: bars.pop(slot) for key, slot in outputs.items() if slot in bars}
        if not given:
            continue
        if extent.sites not in zeros:
            zeros[extent.sites] = torch.zeros(
                1, extent.sites, dtype=extent.dtype, device=extent.device
            )
        kinds = stage.program.inputs
        begun = frozenset(k for k, slot in needs.items() if kinds.get(k) == PAIRS and slot in bars)
        values: dict[Hashable, Scalar] = numbers | {key: kept[slot] for key, slot in slots.items()}
        values |= {("bar", key): bar for key, bar in given.items()}
        values |= {("new", key): bars[needs[key]] for key in begun}
        for program in adjoint.backward(stage, frozenset(needs), frozenset(given), begun):
            values |= {("so far", k): bars.get(x, zeros[extent.sites]) for k, x in needs.items()}
            result = launch(program, extent, values)
            bars |= {x: result.pop(("new", k)) for k, x in needs.items() if ("new", k) in result}
            values |= result
