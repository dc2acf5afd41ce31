"""From a scan to its result, whole or in tiles. `scans.run` is the one way in."""
