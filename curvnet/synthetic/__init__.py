"""Generated images whose true structure is known. The same seed gives the same result."""

from curvnet.synthetic.samples import Sample, vessel_tree
from curvnet.synthetic.shapes import disc, ellipse, half_plane
from curvnet.synthetic.training import training_sample
from curvnet.synthetic.trees import random_tree
from curvnet.synthetic.tubes import draw

__all__ = [
    "Sample",
    "disc",
    "draw",
    "ellipse",
    "half_plane",
    "random_tree",
    "training_sample",
    "vessel_tree",
]
