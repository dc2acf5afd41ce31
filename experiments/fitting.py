"""A plain training loop with a budget of processor time, and random patches to feed it."""

import time
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor, nn
from torch.utils.data import default_collate

from curvnet.losses import Targets
from curvnet.losses.objective import GRADIENT_CLIP, objective, optimiser, rate_factor

Example = tuple[Tensor, Targets]


def fit(
    model: nn.Module,
    batches: Iterator[Example],
    minutes: float = 0.0,
    *,
    loss: Callable[..., Tensor] = objective,
    bfloat16: bool = True,
    span: tuple[float, float] = (0.0, 1.0),
    length: int | None = None,
) -> int:
    """Train, and return the number of steps. `span` is the part of the schedule to run.

    The budget is in processor time, so that it is fair on a busy machine. With a `length`, the
    schedule has so many steps instead.
    """
    device = next(model.parameters()).device
    # Without the processor's own bfloat16, it is far slower than single precision.
    bfloat16 &= device.type == "cuda" or torch.ops.mkldnn._is_mkldnn_bf16_supported()
    adam = optimiser(model.train().requires_grad_())
    peaks = [group["lr"] for group in adam.param_groups]
    start, steps = time.process_time(), 0

    def done() -> float:
        return steps / length if length else (time.process_time() - start) / (60 * minutes)

    while (progress := span[0] + done()) < span[1]:
        for group, peak in zip(adam.param_groups, peaks, strict=True):
            group["lr"] = peak * rate_factor(progress)
        image, targets = next(batches)
        with torch.autocast(device.type, torch.bfloat16, enabled=bfloat16):
            value = loss(model, image.to(device), targets, progress)
        adam.zero_grad()
        value.backward()
        nn.utils.clip_grad_norm_(model.parameters(), GRADIENT_CLIP, error_if_nonfinite=True)
        adam.step()
        steps += 1
    model.eval().requires_grad_(False)
    return steps


def patches(examples: Sequence[Example], size: int, batch: int) -> Iterator[Example]:
    """Endless batches of 2D patches, flipped, transposed and with their contrast changed."""

    def one() -> Example:
        image, targets = examples[int(torch.randint(len(examples), ()))]
        y, x = (int(torch.randint(n - size + 1, ())) for n in image.shape[1:])
        fields = [field[:, y : y + size, x : x + size] for field in (image, *targets)]
        for axis in (0, 1):
            if torch.rand(()) < 0.5:
                fields = [field.flip(axis + 1) for field in fields]
                fields[2][axis] *= -1
                fields[3][axis] *= -1
        if torch.rand(()) < 0.5:
            fields = [field.transpose(1, 2) for field in fields]
            fields[2:4] = [field.flip(0) for field in fields[2:4]]
        gains = 0.8 + 0.3 * torch.rand(()) + 0.1 * torch.rand(len(image), 1, 1)
        return fields[0] ** (0.8 + 0.45 * torch.rand(())) * gains, Targets(*fields[1:])

    while True:
        yield default_collate([one() for _ in range(batch)])
