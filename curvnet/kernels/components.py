"""Small vectors and matrices as tuples of components.

A formula written this way is plain elementwise arithmetic. It runs on tensors of any shape, under
autograd and `torch.compile`, and the fused CPU kernels are compiled from the very same lines.
"""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

Vector = tuple[Tensor, ...]
Matrix = tuple[Vector, ...]
Scalar = float | Tensor

# Keeps roots and quotients, and their gradients, finite at zero. It is large enough that its square
# does not underflow in float32.
TINY = 1e-12


def dot(a: Sequence[Tensor], b: Sequence[Tensor]) -> Tensor:
    total = a[0] * b[0]
    for x, y in zip(a[1:], b[1:], strict=True):
        total = total.addcmul(x, y)
    return total


def add(a: Vector, b: Vector) -> Vector:
    return tuple(x + y for x, y in zip(a, b, strict=True))


def subtract(a: Vector, b: Vector) -> Vector:
    return tuple(x - y for x, y in zip(a, b, strict=True))


def scale(a: Vector, factor: Scalar) -> Vector:
    return tuple(x * factor for x in a)


def stretch(a: Vector, factors: Sequence[float]) -> Vector:
    return tuple(x * factor for x, factor in zip(a, factors, strict=True))


def transpose(matrix: Sequence[Vector]) -> Matrix:
    return tuple(zip(*matrix, strict=True))


def apply(matrix: Sequence[Vector], a: Sequence[Tensor]) -> Vector:
    """The product of a matrix, given by its rows, and a vector."""
    return tuple(dot(row, a) for row in matrix)


def combine(vectors: Sequence[Vector], weights: Sequence[Tensor]) -> Vector:
    """The weighted sum of vectors."""
    return apply(transpose(vectors), weights)


def cross(a: Vector, b: Vector) -> Vector:
    return tuple(a[k - 2] * b[k - 1] - a[k - 1] * b[k - 2] for k in range(3))


def unit(a: Vector) -> Vector:
    """The unit vector along `a`, or a fixed one where `a` vanishes."""
    # The fallback is oblique on purpose. A tangent exactly perpendicular to its neighbours has a
    # gradient of 0 and would never turn, and along an axis that would happen often.
    fallback = (0.6, 0.8) if len(a) == 2 else (0.48, 0.6, 0.64)
    length2 = dot(a, a)
    inverse = length2.clamp(min=TINY).rsqrt()
    usable = length2 > TINY
    return tuple((x * inverse).where(usable, y) for x, y in zip(a, fallback, strict=True))


def map_leaves(function: Callable[..., Any], tree: Any, *others: Any) -> Any:
    """Apply a function to matching leaves of nested tuples, named or not."""
    if not isinstance(tree, tuple):
        return function(tree, *others)
    if others:
        items = [map_leaves(function, *branches) for branches in zip(tree, *others, strict=True)]
    else:  # A faster loop for one tree, since every launch of a kernel runs it.
        items = [map_leaves(function, x) if isinstance(x, tuple) else function(x) for x in tree]
    return type(tree)(*items) if hasattr(tree, "_fields") else tuple(items)
