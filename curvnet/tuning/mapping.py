"""Fit a λ-mapping to curves that are wanted and curves that are not, by logistic regression."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn.functional import grid_sample

from curvnet.detectors.model import Model
from curvnet.frontends.shipped.front_end import ShippedFrontEnd
from curvnet.frontends.shipped.preferences import PLAIN_FEATURES, standardised
from curvnet.graph.arrays.nearness import kd_tree
from curvnet.graph.graph import Graph
from curvnet.graph.measure import resample
from curvnet.graph.tracing import Linking
from curvnet.labels.truth import Truth
from curvnet.pipeline.run import link
from curvnet.pipeline.solved import SolvedWhole
from curvnet.tuning.search import with_settings

# The curves to choose among are those found with λ lower by this. No mapping lowers it further.
LENIENCE = 2.0
# The log of the odds that a curve is wanted falls by this for each unit of λ.
ODDS_PER_UNARY = 0.4
# The cost of a squared weight, which pulls the mapping toward the default: for a plain feature, one
# of the network's, and the bias. Chosen on the fields of experiments/one_picture.py.
PULLS = 0.1, 0.2, 0.03
# A mapping suits its own picture better than any other, so only this share of it is applied.
TRUST = 0.7
# F is highest if curves are kept whose odds are a little under even, so λ is lowered by this.
BOLDNESS = 0.15
# With only this many labelled points, that pull is twice as strong.
FEW_POINTS = 1000
# Unwanted curves weigh at most this share of all. Else a picture of little but clutter would
# teach that nothing is wanted.
MOST_UNWANTED = 0.35
# Deleted curves weigh at least this share, since their like are still among the others. They
# differ from those in less, so the pull is weaker. Chosen on `coronary` and `barley`.
DELETED_SHARE, DELETED_PULLS = 0.35, (0.03, 0.06, 0.01)
# Two places are very alike if their plain features lie this near, in standard deviations.
ALIKE = 0.5
NEWTON_STEPS = 12


class Samples(NamedTuple):
    """N places on curves: their features ``(N, F)``, their λ, and whether each is wanted."""

    features: Tensor
    unary: Tensor
    is_wanted: Tensor


def fitted_to_labels(model: Model, solved: Sequence[SolvedWhole], truths: Sequence[Truth]) -> Model:
    """The model with one more mapping, for the scans that it has solved and their labels."""
    parts = []
    for one, truth in zip(solved, truths, strict=True):
        lenient = one.again(one.detector, one.unary - LENIENCE)
        points = truth.counted_points(link(lenient, Linking()).graph)
        parts.append(_samples(one, points, truth.holds(points)))
    samples = Samples(*map(torch.cat, zip(*parts, strict=True)))
    if len(samples.unary) < 2:
        return model
    wanted = max(int(samples.is_wanted.sum()), 1)
    others = max(len(samples.unary) - wanted, 1)
    weight = min(1.0, MOST_UNWANTED / (1 - MOST_UNWANTED) * wanted / others)
    weights = torch.where(samples.is_wanted, 1.0, weight).double()
    rows = _regression(model, samples, weights, [x * (1 + FEW_POINTS / wanted) for x in PULLS])
    rows |= {"weight": TRUST * rows["weight"], "bias": TRUST * rows["bias"] - BOLDNESS}
    return _with_mapping(model, rows, -LENIENCE)


def without_the_like_of(solved: SolvedWhole, deleted: Graph, kept: Graph) -> Model:
    """The detector with one more mapping, which only removes. The graphs are at its spacing."""
    model, pixel = solved.detector, min(solved.spacing)
    if not (isinstance(model, Model) and model.settings.bodies):
        raise ValueError("only the shipped model, or one tuned from it, can learn from deletions")
    gone, left = (resample(x, pixel)[0] / pixel for x in (deleted, kept))
    if not len(gone) or not len(left):
        raise ValueError("delete a few unwanted branches, and keep some that are wanted")
    is_wanted = np.arange(len(gone) + len(left)) >= len(gone)
    samples = _samples(solved, np.r_[gone, left], is_wanted)
    share = max(DELETED_SHARE, 1 - is_wanted.mean())
    weights = torch.from_numpy(np.where(is_wanted, (1 - share) / len(left), share / len(gone)))
    # What was kept may only not have been deleted yet. So the very like of the deleted have no say.
    plain = samples.features[:, :PLAIN_FEATURES].numpy()
    plain = plain / (plain.std(0) + 1e-3)
    distance = kd_tree(plain[: len(gone)]).query(plain[len(gone) :])[0]
    weights[len(gone) :] *= torch.from_numpy(distance > ALIKE)
    return _with_mapping(model, _regression(model, samples, weights, DELETED_PULLS), 0.0)


@torch.no_grad()
def _samples(solved: SolvedWhole, points: np.ndarray, is_wanted: np.ndarray) -> Samples:
    front_end = solved.detector.front_end
    assert isinstance(front_end, ShippedFrontEnd)
    voxels = points / np.divide(solved.spacing, min(solved.spacing))
    columns = []
    for values, steps, _ in front_end.described(solved.pixels.to(solved.unary)):
        grid = torch.from_numpy((voxels + 0.5) / steps / values.shape[2:] * 2 - 1).flip(1)
        grid = grid.view(1, *[1] * (len(steps) - 1), *grid.shape).to(values)
        sampled = grid_sample(values, grid, padding_mode="border", align_corners=False)
        columns.append(sampled.flatten(2)[0].T.cpu().double())
    lowest = ndimage.minimum_filter(solved.unary[0, 0].numpy(force=True), 3)
    unary = ndimage.map_coordinates(lowest, voxels.T, order=0, mode="nearest").clip(-10, 4)
    return Samples(torch.cat(columns, 1), *map(torch.from_numpy, (unary.astype(float), is_wanted)))


def _regression(
    model: Model, samples: Samples, weights: Tensor, pull: Sequence[float]
) -> dict[str, Tensor]:
    """A mapping's values, under the names of the buffers of `Preferences`."""
    features, unary, is_wanted = samples
    weights, is_hidden = weights / weights.sum(), _is_hidden(model, features.shape[1])
    mean = weights @ features
    spread = (weights @ (features - mean).square()).sqrt() + 1e-3
    # A feature of the network's that hardly varies in the example may vary much elsewhere.
    spread += 0.3 * spread[is_hidden].mean() * is_hidden
    inputs = torch.nn.functional.pad(standardised(features, mean, spread), (0, 1), value=1)
    pulls = torch.tensor(pull)[[*is_hidden.long().tolist(), 2]]
    found = inputs.new_zeros(inputs.shape[1])
    for _ in range(NEWTON_STEPS):
        wanted = (inputs @ found - ODDS_PER_UNARY * unary).sigmoid()
        slope = inputs.T @ (weights * (wanted - is_wanted.double())) + pulls * found
        # The floor keeps a step short where the odds are extreme.
        bend = (inputs.T * weights * (wanted * (1 - wanted)).clamp(min=0.05)) @ inputs
        found -= torch.linalg.solve(bend + pulls.diag(), slope)
    change = -found / ODDS_PER_UNARY
    return {"mean": mean, "spread": spread, "weight": change[:-1], "bias": change[-1]}


def _with_mapping(model: Model, rows: dict[str, Tensor], least: float) -> Model:
    other = with_settings(model, model.spacing, mappings=model.settings.mappings + 1)
    for name, row in (rows | {"least": least}).items():
        other.get_buffer(f"front_end.preferences.{name}")[-1] = row
    return other


def _is_hidden(model: Model, count: int) -> Tensor:
    after_plain = torch.arange(count) - PLAIN_FEATURES
    width = model.settings.widths[1]
    return (after_plain >= 0) & (after_plain % (width + 1) < width)
