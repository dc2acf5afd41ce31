"""Front-ends: the first half of a detector, which looks at an image or a volume.

A front-end gives `Evidence`. For each pixel that holds `unary`, the cost of calling the pixel part
of a curve (the paper's λ), and a guess at the curve's direction. A classical front-end measures a
response first, and a λ-mapping turns that response into the cost.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
