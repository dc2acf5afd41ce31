"""Thin structures with sub-pixel position and direction (Marin, Boykov and Zhong, ICCV 2015)."""

import importlib

import lazy_loader
import wrapt

__version__ = "0.3.0"

# The names of `__init__.pyi` load on first use, so that `curvnet --help` does not wait for torch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

# Torch must know `Evidence` and `Estimate` before it loads a file that holds one.
wrapt.register_post_import_hook(lambda _: importlib.import_module("curvnet.fields"), "torch")
