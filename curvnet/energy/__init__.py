"""The energy as autograd tensor ops.

The single terms are here. `CurvatureLayer.energy` and `CurvatureLayer.free_energy` give the whole
sum over a grid.
"""

from curvnet.energy.terms import absolute_curvature, distance, squared_curvature

__all__ = ["absolute_curvature", "distance", "squared_curvature"]
