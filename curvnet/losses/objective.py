"""What training a `Model` minimises, and with which optimiser."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from curvnet.detectors.model import GENERAL, MAPPINGS, Model, unsolved
from curvnet.fields import Evidence
from curvnet.frontends.levels import Levels
from curvnet.frontends.networks import ResNetFrontEnd
from curvnet.losses import terms
from curvnet.losses.targets import Targets

# A front-end first learns alone for this share of the training. That is cheaper, and it leaves the
# layer few sites.
WARM_UP, MAPPING_WARM_UP = 0.7, 0.4
GRADIENT_CLIP = 2.0
CONTINUITY = 0.2


def objective(
    model: Model,
    image: Tensor,
    targets: Targets,
    progress: float = 1.0,
    levels: Levels | None = None,
) -> Tensor:
    """The loss of one batch, at a `progress` of the training from 0 to 1.

    Patches that come with their images' `levels` each show a shipped network one level of its
    pyramid. Its layer then stays as it is.
    """
    if model.settings.front_end == GENERAL and levels is not None:
        estimate = unsolved(model.front_end.on_one_level(image, levels))
        return terms.total(estimate, targets, continuity_weight=0)
    if model.settings.front_end in MAPPINGS:
        evidence = model.evidence(image)
        estimate = unsolved(evidence) if progress < MAPPING_WARM_UP else model.solve(evidence)
        if model.task == "vessels":
            return terms.detection(estimate, targets, thin=True)
        return terms.detection(estimate, _on_crests(targets, evidence))
    if isinstance(model.front_end, ResNetFrontEnd):
        # The crest is found from the whole boundary map, so the whole map is held to the labels.
        logits = model.front_end.logits(image).float()
        evidence = model.front_end.adapter(logits)
        loss = terms.detection(unsolved(replace(evidence, unary=-logits)), targets)
        if progress < WARM_UP:
            return loss
        return loss + 0.3 * terms.detection(model.solve(evidence), targets, thin=True)
    evidence = model.evidence(image)
    if progress < WARM_UP:
        return terms.total(unsolved(evidence), targets, continuity_weight=0)
    return terms.total(model.solve(evidence), targets, continuity_weight=CONTINUITY)


def _on_crests(targets: Targets, evidence: Evidence) -> Targets:
    """Move the labels onto the gradient's crests, so that a thin, unbroken line scores best."""
    assert evidence.anchor is not None
    crest = evidence.anchor.detach().abs().amax(1, keepdim=True) <= 0.55
    return targets._replace(presence=max_pool2d(targets.presence.to(crest.device), 3, 1, 1) * crest)


def optimiser(model: Model, learning_rate: float | None = None) -> torch.optim.Optimizer:
    groups = [{"params": x, "lr": rate} for rate, x in by_rate(model, learning_rate).items()]
    return torch.optim.AdamW(groups, weight_decay=0.01)


def by_rate(model: Model, learning_rate: float | None) -> dict[float, list[Tensor]]:
    """The parameters by their peak rate: low for a pretrained backbone, and high for constants."""
    kind = model.settings.front_end
    rate = learning_rate or (0.02 if kind in MAPPINGS else 0.0005 if kind == GENERAL else 0.004)
    groups: dict[float, list[Tensor]] = {}
    for name, parameter in model.named_parameters():
        factor = 0.1 if ".backbone." in name else 3.0 if name.startswith("layer.") else 1.0
        groups.setdefault(rate * factor, []).append(parameter)
    return groups


def rate_factor(progress: float) -> float:
    """The learning rate's share of its peak: a short rise, then a straight fall to 0."""
    return max(0.0, min(0.1 + progress / 0.03, 1.0, (1 - progress) / 0.7))
