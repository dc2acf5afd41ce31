"""One module for each format of scan. Each opens a file as a ``Source``."""
