"""Scans larger than memory, in overlapping tiles on Dask. `scans.trace_scan` is the way in."""
