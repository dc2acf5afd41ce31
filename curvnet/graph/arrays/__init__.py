"""A graph as flat arrays, so that no step needs a Python object for each node."""
