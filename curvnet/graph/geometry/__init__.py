"""Exact positions and radii, for a graph whose links are settled."""
