"""The first stage: a file or an array becomes a `Scan`."""
