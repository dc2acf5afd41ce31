"""From a scan to its result, whole or in tiles. `run.py` holds the five stages."""
