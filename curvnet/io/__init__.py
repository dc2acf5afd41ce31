"""Files in and out, as NumPy arrays. Internal: import from the submodules."""
