"""What training a `Model` minimises, and with which optimiser."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, max_pool2d

from curvnet.detectors.model import Model, without_layer
from curvnet.detectors.settings import GENERAL, MAPPINGS
from curvnet.fields import Estimate, Evidence, spacing_of
from curvnet.frontends.networks.resnet import ResNetFrontEnd
from curvnet.frontends.pyramid import LARGEST_LEVEL_RADIUS, depth_in_vessels
from curvnet.frontends.statistics.levels import Levels
from curvnet.kernels.windows import largest_within
from curvnet.labels.targets import Targets
from curvnet.losses import terms

# For this fraction of the training, a network or a mapping learns without the layer. That is
# cheaper, and by the time the layer joins, few pixels are still likely enough to be its sites.
WARM_UP, MAPPING_WARM_UP = 0.7, 0.4
GRADIENT_CLIP = 2.0
BODY_WEIGHT = 0.7


def objective(
    model: Model,
    image: Tensor,
    targets: Targets,
    progress: float = 1.0,
    levels: Levels | None = None,
) -> Tensor:
    """The loss of one batch, at a `progress` of the training from 0 to 1.

    `levels` are the range and noise of the images that the patches were cut from. With them, a
    shipped network sees each patch at one resolution only, and its layer is not trained.
    """
    if model.settings.front_end == GENERAL and levels is not None:
        evidence = model.front_end.on_one_level(image, levels)
        loss = _total(without_layer(evidence), targets, continuity_weight=0)
        return loss + _body_loss(evidence, targets)
    if model.settings.front_end in MAPPINGS:
        evidence = model.evidence(image)
        estimate = without_layer(evidence) if progress < MAPPING_WARM_UP else model.solve(evidence)
        if model.task == "vessels":
            return terms.cross_entropy(estimate, targets, thin=True)
        return terms.cross_entropy(estimate, _on_crests(targets, evidence))
    if isinstance(model.front_end, ResNetFrontEnd):
        # The evidence keeps only the crest of the network's boundary map. But the crest's place
        # depends on the whole map, so the loss is taken on the whole map.
        logits = model.front_end.logits(image).float()
        evidence = model.front_end.adapter(logits)
        loss = terms.cross_entropy(without_layer(replace(evidence, unary=-logits)), targets)
        if progress < WARM_UP:
            return loss
        return loss + 0.3 * terms.cross_entropy(model.solve(evidence), targets, thin=True)
    evidence = model.evidence(image)
    if progress < WARM_UP:
        loss = _total(without_layer(evidence), targets, continuity_weight=0)
    else:
        loss = _total(model.solve(evidence), targets)
    return loss + _body_loss(evidence, targets)


def _total(estimate: Estimate, targets: Targets, continuity_weight: float = 0.2) -> Tensor:
    found = terms.cross_entropy(estimate, targets)
    return terms.with_shape(found, estimate, targets, continuity_weight)


def _body_loss(evidence: Evidence, targets: Targets) -> Tensor | float:
    """Teach a network's body the labels' tubes. Else it would drift, and the mask with it.

    Near a label that has no radius, the body is held to what it shows already.
    """
    if evidence.body is None:
        return 0.0
    steps = spacing_of(evidence.spacing, evidence.body.ndim - 2)
    presence, offset, _, radius, weight = (x.to(evidence.body) for x in targets)
    anchor = offset * offset.new_tensor(steps).view(-1, *[1] * len(steps))
    voxels, length = (x.norm(dim=1, keepdim=True) for x in (offset, anchor))
    tubes = replace(evidence, scale=radius * min(steps), anchor=anchor)
    is_core = (voxels < 0.5) | ((length < radius * min(steps)) & (presence > 0))
    is_unknown = largest_within(presence * (radius == 0), 2 * LARGEST_LEVEL_RADIUS + 1) > 0
    inside = (
        (depth_in_vessels(tubes, is_core, steps) > 0) | (is_unknown & (evidence.body > 0))
    ).to(weight)
    missed = binary_cross_entropy_with_logits(evidence.body, inside, weight, reduction="sum")
    return BODY_WEIGHT * missed / ((inside + 0.015) * weight).sum().clamp(min=1)


def _on_crests(targets: Targets, evidence: Evidence) -> Targets:
    """Move the labels onto the nearby pixels where the image's gradient peaks.

    Drawn edges are often a pixel off. Moved like this, they give the best score to a thin, unbroken
    line.
    """
    assert evidence.anchor is not None
    # A pixel is on the crest if its anchor, the gradient's peak, lies about within the pixel.
    crest = evidence.anchor.detach().abs().amax(1, keepdim=True) <= 0.55
    return targets._replace(presence=max_pool2d(targets.presence.to(crest.device), 3, 1, 1) * crest)


def optimiser(model: Model, learning_rate: float | None = None) -> torch.optim.Optimizer:
    groups = [
        {"params": x, "lr": rate} for rate, x in parameter_groups(model, learning_rate).items()
    ]
    return torch.optim.AdamW(groups, weight_decay=0.01)


def parameter_groups(model: Model, learning_rate: float | None) -> dict[float, list[Tensor]]:
    """Group the parameters by their peak learning rate.

    The rate is lower for a pretrained backbone, and higher for the layer's constants.
    """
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
