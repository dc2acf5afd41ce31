"""Whether the vessels that were labelled are bright or dark, as the shipped model sees them."""

from collections.abc import Callable, Sequence
from itertools import islice

from torch import Tensor

from curvnet.detectors.files import load
from curvnet.detectors.polarity import certainties
from curvnet.graph.graph import Graph
from curvnet.graph.measure import resample
from curvnet.kernels.blocks import Box
from curvnet.labels.example import Example

# The polarity is judged on at most this many examples.
MOST_EXAMPLES = 4
# Even an exact label may lie this many voxels from the axis that a detector finds.
LEAST_REACH = 3.0


def polarity_of(examples: Sequence[Example], reach: float = 0.0) -> str:
    """Either "bright" or "dark". The labels may lie `reach` voxels off their vessels."""
    labelled = islice((x for x in examples if len(x.graph.edges)), MOST_EXAMPLES)
    lead = sum(lead_of_bright(x.graph, x.read, x.ignore.shape, x.stretch, reach) for x in labelled)
    return "bright" if lead >= 0 else "dark"


def lead_of_bright(
    label: Graph,
    read: Callable[[Box], Tensor],
    shape: Sequence[int],
    spacing: tuple[float, ...],
    reach: float,
) -> float:
    """Below 0 if the vessels near a label, which is at index × spacing, are dark."""
    model = load(f"vessels{len(shape)}d", spacing=spacing)
    voxels = resample(label, min(spacing))[0] / spacing
    bright, dark = certainties(model, read, shape, voxels, reach=max(reach, LEAST_REACH))
    return bright - dark
