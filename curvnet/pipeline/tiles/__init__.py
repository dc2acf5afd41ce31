"""Solving a scan that does not fit in memory, tile by tile, here or on a cluster."""
