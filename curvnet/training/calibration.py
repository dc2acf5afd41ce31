"""The last step of training a vessel model: set its threshold to where it traces best.

The threshold is an offset of λ, the cost of calling a pixel part of a curve.
"""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from curvnet import metrics
from curvnet.detectors.model import Model
from curvnet.labels.targets import Targets
from curvnet.training import scores
from curvnet.training.batches import Batch, fitted_to
from curvnet.tuning.threshold import best_shift

SHIFT_STEP = 0.5


@torch.no_grad()
def score_of(model: Model, batches: Iterable[Batch]) -> metrics.EdgeScore:
    """The score of a model in eval mode on the CPU, for batches of one image each."""
    counts = []
    for image, targets, spacing, _ in batches:
        with fitted_to(model, spacing):
            estimate = model(image)
        counts += scores.compare(model.task, estimate, [Targets(*(x[0] for x in targets))])
    return metrics.ods(count for count, _ in counts)


@torch.no_grad()
def calibrate(model: Model, batches: Sequence[Batch]) -> None:
    """Shift the model's λ in place for as long as the score rises.

    `trace` keeps the pixels whose probability is at least ½. Training with a cross-entropy does not
    make that the threshold with the best F-score.
    """
    offset, score = _offset_of(model), score_of(model, batches)
    trained = offset.clone()

    def score_at(shift: float) -> float:
        offset.copy_(trained + shift)
        return score_of(model, batches).f

    step = -SHIFT_STEP if score.precision >= score.recall else SHIFT_STEP
    offset.copy_(trained + best_shift(score_at, score.f, step, patience=1))


def _offset_of(model: Model) -> Tensor:
    """The one learned number that is added to every λ."""
    parameters = dict(model.front_end.named_parameters())
    for name in {"head.bias", "network.head.bias"} & parameters.keys():
        return parameters[name][0]
    return next(x for name, x in parameters.items() if name.endswith("offset"))
