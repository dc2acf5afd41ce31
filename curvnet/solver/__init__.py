"""Minimisers of the energy. Internal: `CurvatureLayer` is the way in."""
