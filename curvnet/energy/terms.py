"""The terms of the energy on plain tensors, for use on their own."""

from torch import Tensor

from curvnet.energy.curvature import Curvature, between
from curvnet.energy.potentials import excess
from curvnet.energy.tangents import Tangents, complement
from curvnet.kernels.components import Vector, apply, subtract, unit


def squared_curvature(
    point: Tensor, tangent: Tensor, links: Tensor, *, chord_smoothing: float = 0.0
) -> Tensor:
    """(‖l_i − p_j‖² + ‖l_j − p_i‖²) / ‖p_i − p_j‖² for each link (Marin et al., section 1).

    Args:
        point: p_i, shape ``(..., N, D)``.
        tangent: The direction of l_i, of any length and sign, shape ``(..., N, D)``.
        links: Pairs of indices, shape ``(M, 2)``.
        chord_smoothing: A length added in quadrature to ‖p_i − p_j‖.

    Returns:
        Shape ``(..., M)``.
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
    """(‖l_i − p_j‖ + ‖l_j − p_i‖) / ‖p_i − p_j‖ for each link, by the reweighting of section 4.1.

    The arguments are those of `squared_curvature`, and `reweighting_offset` is the paper's ε.
    """
    term = Curvature("absolute", chord_smoothing, reweighting_offset)
    return _along_links(term, point, tangent, links)


def distance(site: Tensor, point: Tensor, tangent: Tensor, *, truncation: float = 0.0) -> Tensor:
    """max(0, ‖l_i − p̃_i‖ − truncation), for the line through `point` along `tangent`.

    All three have shape ``(..., D)``, and the result has shape ``(...)``.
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
