"""Thin structures with sub-pixel position and direction (Marin, Boykov and Zhong, ICCV 2015)."""

import lazy_loader

__version__ = "0.2.0"

# The names of `__init__.pyi` load on first use, so that `curvnet --help` does not wait for torch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
