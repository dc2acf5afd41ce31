"""Learning from a few labels, without Lightning: reading them, mending them, and `tune`."""
