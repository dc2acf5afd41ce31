"""From an `Estimate` to a `Graph` (Marin et al., end of section 5.2)."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch

from curvnet.errors import check_number
from curvnet.fields import Estimate, from_windows, is_from_windows, spacing_of
from curvnet.graph.arrays.vectors import normalised
from curvnet.graph.geometry.shaping import with_geometry
from curvnet.graph.graph import Graph
from curvnet.graph.sampling import ImageSampler
from curvnet.graph.topology.beam import MAX_GAP
from curvnet.graph.topology.connection import candidates, decided, finished
from curvnet.graph.topology.energy import WEIGHTS
from curvnet.graph.topology.grouping import Points
from curvnet.graph.topology.surroundings import FAINT_Q, Support

THRESHOLD, MIN_LENGTH = 0.5, 5.0
# A voxel lies inside a vessel from this probability on. At 0.5, drawn tubes come out too thin.
INSIDE = 0.38
# The arguments of `trace` for which a tuned model may carry its own defaults.
TUNABLE = {"max_gap": MAX_GAP, "min_length": MIN_LENGTH}
# It may also carry this weight of the energy on pieces of curve. See `Weights`.
TUNED_WEIGHT = "join"


def trace(
    estimate: Estimate,
    *,
    threshold: float = THRESHOLD,
    max_gap: float | None = None,
    min_length: float | None = None,
    trees: bool = False,
) -> list[Graph]:
    """Link the pixels that a detector found into curves, which can be measured and saved.

    An `Estimate` gives each pixel a probability q of lying on a structure, a position finer than
    the grid, and a tangent, which is the direction of the curve there. This function links the
    likely pixels along their tangents, links the pieces through faded stretches, and removes
    specks. If the estimate has a `radius`, as for vessels, the curves are also smoothed. If it has
    an `image`, the links follow it, the radii are measured in it, and cell bodies are found.

    To go from a file or an array to a graph in one call, use `trace_scan`.

    Args:
        estimate: The output of a detector or a `CurvatureLayer` for B images or volumes, on any
            device. Or what MONAI's `sliding_window_inference` makes of such outputs.
        threshold: Pixels whose q is below this are left out. Lower it to keep fainter curves.
        max_gap: The longest gap of plain background to bridge, in voxels. By default it is 2.5, or
            the value that a tuned model carries. With 0, no loose end is linked at all.
        min_length: Pieces (groups of connected curves) shorter than this many voxels are dropped,
            and a thick piece or one with a low q must be longer still. By default it is 5, or the
            value that a tuned model carries. 0 keeps everything, even the shortest side branches.
        trees: Open every loop, as `Graph.spanning_forest` does.

    Returns:
        A list of B graphs, on the CPU and without gradients. Points and radii are in the units of
        the estimate's `spacing`, or in pixels if it has none. If the estimate has no `radius`, as
        for edges, each point gets one of half a pixel.

    Raises:
        TypeError: If `estimate` is not an `Estimate`.
        ValueError: If `threshold` is not above 0 and at most 1, or if `max_gap` or `min_length` is
            negative or not finite.

    Example:
        A bright line along row 16 of a picture:

        >>> import torch
        >>> import curvnet
        >>> image = torch.zeros(1, 1, 32, 48)
        >>> image[..., 15:18, :] = 1
        >>> (graph,) = curvnet.trace(curvnet.VesselDetector(polarity="bright")(image))
        >>> graph.summary()["branches"], round(graph.points[:, 0].mean().item(), 1)
        (1, 16.0)
    """
    if is_from_windows(estimate):
        estimate = from_windows(estimate)
    if not isinstance(estimate, Estimate):
        raise TypeError(f"trace got a {type(estimate).__name__}: pass a layer's Estimate")
    linking = Linking(threshold, max_gap, min_length, trees)
    spacing = spacing_of(estimate.spacing, estimate.point.shape[1])
    tubes, graphs = estimate.radius is not None, []
    for item in range(len(estimate.q)):
        view = None if estimate.image is None else ImageSampler.of(estimate.image[item, 0], spacing)
        values = [] if estimate.tracing is None else estimate.tracing[item].tolist()
        own = linking.with_defaults(dict(zip((*TUNABLE, TUNED_WEIGHT), values, strict=False)))
        sites = likely_sites(estimate, item, least_q(threshold, tubes))
        body = None if (inside := body_of(estimate, item)) is None else inside.__getitem__
        shape = tuple(estimate.q.shape[2:])
        topology = own.connect(Support(sites, shape, view, body=body), spacing)
        graph = with_geometry(topology, spacing, view, tubes)
        graphs.append(graph.spanning_forest() if trees else graph)
    return graphs


@dataclass(frozen=True)
class Linking:
    """The arguments of `trace`."""

    threshold: float = THRESHOLD
    max_gap: float | None = None
    min_length: float | None = None
    """None means `MIN_LENGTH` for an image. For a mask it means that every piece is kept."""
    trees: bool = False
    somas: bool = True
    join: float | None = None
    root: np.ndarray | None = None
    """In units of the finest spacing: the place to which plausible links may join pieces."""

    def __post_init__(self) -> None:
        if not 0 < self.threshold <= 1:
            remedy = "pass a probability above 0, such as 0.5"
            raise ValueError(f"threshold is {self.threshold}: {remedy}")
        for name in ("max_gap", "min_length"):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name))

    def with_defaults(self, tracing: Mapping[str, float]) -> "Linking":
        """With a model's own settings in place of those that were not given."""
        max_gap = tracing.get("max_gap") if self.max_gap is None else self.max_gap
        min_length = tracing.get("min_length") if self.min_length is None else self.min_length
        return replace(self, max_gap=max_gap, min_length=min_length, join=tracing.get(TUNED_WEIGHT))

    def connect(self, support: Support, spacing: tuple[float, ...]) -> Graph:
        """The topology, in units of the finest spacing."""
        max_gap = MAX_GAP if self.max_gap is None else self.max_gap
        min_length = MIN_LENGTH if self.min_length is None else self.min_length
        weights, stretch = WEIGHTS[len(spacing)], np.divide(spacing, min(spacing))
        weights = weights if self.join is None else weights._replace(join=self.join)
        graph, links = candidates(support, spacing, self.threshold, max_gap, min_length, weights)
        kept = decided(graph, links, stretch, weights, keep_all=not min_length, root=self.root)
        return finished(kept.graph, stretch, max_gap, min_length)


def least_q(threshold: float, tubes: bool) -> float:
    """The least q of the sites that linking uses. A picture has faint edges nearly everywhere."""
    return min(threshold, FAINT_Q) if tubes else threshold


def body_of(estimate: Estimate, item: int = 0) -> np.ndarray | None:
    """The voxels that are taken to lie inside a vessel, if the detector says."""
    return None if estimate.body is None else (estimate.body[item, 0] > INSIDE).numpy(force=True)


def likely_sites(estimate: Estimate, item: int, threshold: float) -> Points:
    """The sites of one item of the batch whose q is at least `threshold`."""
    spacing = np.array(spacing_of(estimate.spacing, estimate.point.shape[1]))
    index = (estimate.q[item, 0] >= threshold).nonzero(as_tuple=True)

    def read(field: torch.Tensor) -> np.ndarray:
        return field.detach()[item].movedim(0, -1)[index].cpu().double().contiguous().numpy()

    q = read(estimate.q)[:, 0]
    # An edge has no width of its own, so it gets half a pixel.
    half = np.full(len(q), spacing.min() / 2)
    radius = half if estimate.radius is None else read(estimate.radius)[:, 0]
    position, tangent = read(estimate.point) / spacing, read(estimate.tangent) / spacing
    return Points(position, normalised(tangent), q, radius)
