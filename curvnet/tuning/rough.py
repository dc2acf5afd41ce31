"""Move rough labels onto the axes that a model finds, before learning from them."""

import torch

from curvnet.detectors.model import Model
from curvnet.graph.graph import Graph
from curvnet.graph.grouping import Points
from curvnet.graph.snapping import BOLD, FAINT, Snapped, snapped
from curvnet.graph.tracing import likely_sites
from curvnet.tuning.labelled import Labelled


@torch.no_grad()
def snap_to(model: Model, labelled: Labelled, reach: float) -> Snapped:
    """The labels, which are a graph as from `as_graph`, moved by at most `reach` voxels.

    They keep their own radii.
    """
    assert isinstance(labelled.label, Graph)
    return snapped(labelled.label, _sites(model, labelled), labelled.stretch, reach)


def _sites(model: Model, labelled: Labelled) -> Points:
    before = model.spacing, model.sensitivity
    model.spacing, model.sensitivity = labelled.stretch, BOLD
    try:
        image = torch.from_numpy(labelled.image)[None].to(next(model.parameters()).device)
        return likely_sites(model(image), 0, FAINT)
    finally:
        model.spacing, model.sensitivity = before
