"""The terms of the energy, the cost that the layer lowers, for points and tangents of your own.

They are ordinary PyTorch operations with gradients. `CurvatureLayer.energy` and
`CurvatureLayer.free_energy` give the whole sum over an image.
"""

from curvnet.energy.terms import absolute_curvature, distance, squared_curvature

__all__ = ["absolute_curvature", "distance", "squared_curvature"]
