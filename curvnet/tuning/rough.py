"""Move rough labels onto the axes that a model finds, before learning from them."""

import warnings
from collections.abc import Sequence

from curvnet.detectors.model import Model
from curvnet.graph.graph import Graph
from curvnet.labels.reading import Labelled
from curvnet.labels.snapping import LEAST_SITE_Q, SNAP_SENSITIVITY, Snapped, snapped
from curvnet.pipeline.opening.images import Image
from curvnet.pipeline.rough_tracings import certainty_near, with_faint_sites
from curvnet.pipeline.tiles.sizing import Tiling
from curvnet.tuning.search import with_settings


def guide_for(labelled: Sequence[Labelled], reach: float, models: Sequence[Model]) -> Model:
    """The one of these models that is surest of curves near the labels."""

    def certainty(model: Model, one: Labelled) -> float:
        assert isinstance(one.label, Graph)
        return certainty_near(
            one.label, _image(model, one), with_settings(model, one.stretch), reach
        )

    if len(models) == 1:
        return models[0]
    return max(models, key=lambda model: sum(certainty(model, one) for one in labelled))


def snap_to(model: Model, labelled: Labelled, reach: float) -> Snapped:
    """The labels, which are a graph as from `as_graph`, moved by at most `reach` voxels.

    They keep their own radii.
    """
    assert isinstance(labelled.label, Graph)
    sensitive = with_settings(model, labelled.stretch, shift=min(model.settings.shift, 0.0))
    sensitive.sensitivity = SNAP_SENSITIVITY
    tiling = Tiling(device=next(model.parameters()).device, progress=False)
    sites = with_faint_sites(_image(model, labelled), sensitive, tiling, warnings.warn).sites(
        LEAST_SITE_Q
    )
    return snapped(labelled.label, sites, labelled.stretch, reach)


def _image(model: Model, labelled: Labelled) -> Image:
    return Image(list(labelled.image) * (model.channels // len(labelled.image) or 1))
