"""The terms of the energy on plain tensors, for use on their own."""

from torch import Tensor

from curvnet.energy.curvature import Curvature, between
from curvnet.energy.potentials import excess
from curvnet.energy.tangents import Tangents, complement
from curvnet.kernels.components import Vector, apply, subtract, unit


def squared_curvature(
    point: Tensor, tangent: Tensor, links: Tensor, *, chord_smoothing: float = 0.0
) -> Tensor:
    """How sharply a curve bends between linked points, with sharp bends counted most.

    Use it as a smoothness loss on points and directions of your own. Each point p_i has a
    *tangent* l_i, the straight line through it along the curve. For a link from i to j the result
    is (Marin et al., section 1)::

        (‖l_i − p_j‖² + ‖l_j − p_i‖²) / ‖p_i − p_j‖²

    where ‖l_i − p_j‖ is the distance from the point p_j to the line l_i. That is the sum of the
    squared sines of the angles between the link and the two tangents.

    Args:
        point: The positions of N points in D = 2 or 3 dimensions, as floats of shape
            ``(..., N, D)``.
        tangent: The curve's direction at each, of any length and sign, as floats of the same shape.
        links: M pairs of indices into the points, as integers of shape ``(M, 2)``.
        chord_smoothing: A length s in the units of `point`. The link's length d is replaced by
            √(d² + s²), which keeps gradients small where two points nearly coincide.

    Returns:
        One value for each link, shape ``(..., M)``, with gradients. It has no unit, and runs from 0
        on a straight line to 2 where both tangents lie across the link.

    Example:
        The first link is straight. The second meets both tangents at 45°, and sin² 45° = 0.5.

        >>> import torch
        >>> import curvnet
        >>> point = torch.tensor([[0.0, 0.0], [0.0, 1.0], [1.0, 2.0]])
        >>> tangent = torch.tensor([[0.0, 1.0], [0.0, 1.0], [1.0, 0.0]])
        >>> links = torch.tensor([[0, 1], [1, 2]])
        >>> [round(x, 3) for x in curvnet.energy.squared_curvature(point, tangent, links).tolist()]
        [0.0, 1.0]
    """
    return _along_links(Curvature("squared", chord_smoothing), point, tangent, links)


def absolute_curvature(
    point: Tensor,
    tangent: Tensor,
    links: Tensor,
    *,
    chord_smoothing: float = 0.0,
    reweighting_offset: float = 0.0,
) -> Tensor:
    """The angle through which a curve turns between linked points, for small angles.

    As a smoothness loss it charges one sharp corner no more than a gentle bend through the same
    angle, so it keeps corners that `squared_curvature` would round. In the letters defined there,
    the result for a link from i to j is (Marin et al., section 1)::

        (‖l_i − p_j‖ + ‖l_j − p_i‖) / ‖p_i − p_j‖

    That is the sum of the sines of the angles between the link and the two tangents.

    Args:
        point: The positions of N points, as in `squared_curvature`.
        tangent: The curve's direction at each, as in `squared_curvature`.
        links: M pairs of indices into the points, as in `squared_curvature`.
        chord_smoothing: A length that steadies very short links, as in `squared_curvature`.
        reweighting_offset: The paper's ε (equation 15), in the units of `point`. 0 gives the
            formula above. A larger value smooths its kink at a straight line, and a very large one
            gives `squared_curvature`.

    Returns:
        One value for each link, from 0 to 2, shape ``(..., M)``, with gradients.

    Example:
        A circle makes one full turn, 2π.

        >>> import torch
        >>> import curvnet
        >>> angle = torch.arange(100) * 2 * torch.pi / 100
        >>> point = torch.stack([angle.sin(), angle.cos()], 1)
        >>> tangent = torch.stack([angle.cos(), -angle.sin()], 1)
        >>> links = torch.stack([torch.arange(100), torch.arange(100).roll(1)], 1)
        >>> round(curvnet.energy.absolute_curvature(point, tangent, links).sum().item(), 2)
        6.28
    """
    term = Curvature("absolute", chord_smoothing, reweighting_offset)
    return _along_links(term, point, tangent, links)


def distance(site: Tensor, point: Tensor, tangent: Tensor, *, truncation: float = 0.0) -> Tensor:
    """How far a measured position lies from a straight line.

    Its square is the part of the energy that keeps a fitted curve near the data. In the paper's
    letters it is max(0, ‖l_i − p̃_i‖ − `truncation`) (Marin et al., equation 3).

    Args:
        site: The measured position p̃_i in D = 2 or 3 dimensions, such as a pixel's centre, as
            floats of shape ``(..., D)``.
        point: Any point on the line l_i, as floats of shape ``(..., D)``.
        tangent: The line's direction, of any length and sign, as floats of shape ``(..., D)``.
        truncation: A distance that counts as 0, and is subtracted from larger ones. The paper uses
            1 pixel, since a pixel's centre is only that precise.

    Returns:
        The distance in the units of `site`, shape ``(...)``, with gradients.

    Example:
        The position (y, x) = (3, 7) lies 3 away from the x axis.

        >>> import torch
        >>> import curvnet
        >>> site, point, tangent = torch.tensor([[3.0, 7.0], [0.0, 0.0], [0.0, 1.0]])
        >>> round(curvnet.energy.distance(site, point, tangent).item(), 3)
        3.0
        >>> round(curvnet.energy.distance(site, point, tangent, truncation=1).item(), 3)
        2.0
    """
    offset = subtract(_components("point", point), _components("site", site))
    return excess(apply(complement(unit(_components("tangent", tangent))), offset), truncation)[0]


def _along_links(term: Curvature, point: Tensor, tangent: Tensor, links: Tensor) -> Tensor:
    if links.ndim != 2 or links.shape[1] != 2 or links.is_floating_point():
        raise ValueError(f"links is {links.dtype} {tuple(links.shape)}: pass indices, shape (M, 2)")
    if point.shape != tangent.shape or point.ndim < 2:
        shapes = f"{tuple(point.shape)} and {tuple(tangent.shape)}"
        raise ValueError(f"point and tangent have shapes {shapes}: pass both as (..., N, D)")
    ends = []
    for index in links.unbind(1):
        p = _components("point", point[..., index, :])
        axis = unit(_components("tangent", tangent[..., index, :]))
        ends.append(Tangents(axis, p, height=tuple(0 * x for x in p[1:])))
    return between(term, *ends)


def _components(name: str, vectors: Tensor) -> Vector:
    if not vectors.is_floating_point():
        raise TypeError(f"{name} is {vectors.dtype}: convert it with .float()")
    if vectors.shape[-1:] not in ((2,), (3,)):
        raise ValueError(f"{name} has shape {tuple(vectors.shape)}: put its 2 or 3 components last")
    return vectors.unbind(-1)
