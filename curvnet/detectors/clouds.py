"""Curves and surfaces through point clouds: Olsson's energy (equation 1) with indicators."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor
from torch.nn.functional import pad

from curvnet.energy.curvature import KINDS, Curvature
from curvnet.energy.nearest import CHUNK, Nearest, greedy_colours, nearest, spatial_order
from curvnet.energy.potentials import Energy
from curvnet.errors import check_choice, check_count, check_number
from curvnet.fields import check_floating, full_precision
from curvnet.kernels.components import Vector
from curvnet.kernels.pairs import ListPairs, padded_count
from curvnet.solver.mean_field import Colouring
from curvnet.solver.variational import Problem, Schedule, solve

# A neighbourhood is the least of these whose thickness is below a share of its radius.
NEIGHBOURS = (12, 16, 24, 32, 48, 64, 96)
THIN_ENOUGH = 0.22
# Lengths from here on are in median radii of a neighbourhood.
LEAST_NOISE = 0.03
CURVATURE = {"chord_smoothing": 0.5, "reweighting_offset": 0.1, "bending": 0.2}
CURVATURE_WEIGHT = {"squared": 26.0, "absolute": 7.5, "cocircular": 75.0}
# −λ of a point that lies on a thin patch. It must outweigh the curvature at a corner.
REWARD = 40.0
SCHEDULE = Schedule(iterations=4, inner_steps=8, sweeps=1)


@dataclass(frozen=True, eq=False)
class CurveFit:
    point: Tensor
    """Each point's projection onto its tangent, shape ``(N, D)``."""
    tangent: Tensor
    """A unit vector of either sign, shape ``(N, D)``."""
    q: Tensor
    """The probability that the point belongs to a curve, shape ``(N,)``."""


@dataclass(frozen=True, eq=False)
class SurfaceFit:
    point: Tensor
    """Each point's projection onto its tangent plane, shape ``(N, 3)``."""
    normal: Tensor
    """A unit vector of either sign, shape ``(N, 3)``."""
    q: Tensor
    """The probability that the point belongs to a surface, shape ``(N,)``."""


def fit_curve(
    points: Tensor,
    *,
    smoothness: float = 1.0,
    neighbours: int | None = None,
    curvature: str = "cocircular",
    reject_strays: bool = True,
) -> CurveFit:
    """Fit a tangent line to each point. Gradients reach the points, and their unit is free.

    Args:
        points: Shape ``(N, 2)`` or ``(N, 3)``, in any order.
        smoothness: A factor on the weight of the curvature.
        neighbours: How many nearest points each is compared with. By default, enough that a
            neighbourhood is much longer than the noise is wide.
        curvature: "cocircular", or the paper's "squared" or "absolute".
        reject_strays: Without it q is 1 everywhere, which is Olsson's energy itself.

    Example:
        >>> angle = torch.linspace(0, 6.2, 200)
        >>> circle = torch.stack([angle.cos(), angle.sin()], 1)
        >>> fit = fit_curve(torch.cat([circle, torch.zeros(1, 2)]))
        >>> (fit.q < 0.5).nonzero().item()
        200
    """
    _check_points(points, (2, 3))
    return CurveFit(*_fit(points, False, smoothness, neighbours, curvature, reject_strays))


def fit_surface(
    points: Tensor,
    *,
    smoothness: float = 1.0,
    neighbours: int | None = None,
    curvature: str = "cocircular",
    reject_strays: bool = True,
) -> SurfaceFit:
    """Fit a tangent plane to each of the points, shape ``(N, 3)``. See `fit_curve`."""
    _check_points(points, (3,))
    return SurfaceFit(*_fit(points, True, smoothness, neighbours, curvature, reject_strays))


class _Patches(NamedTuple):
    """The least-squares line or plane through each point's neighbourhood."""

    axis: Tensor
    foot: Tensor
    """The shortest way from the point to the patch."""
    variance: Tensor
    """The mean squared distance of the neighbours from the patch."""
    radius: Tensor


def _fit(
    points: Tensor,
    plane: bool,
    smoothness: float,
    neighbours: int | None,
    curvature: str,
    reject_strays: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    weight = CURVATURE_WEIGHT[check_choice("curvature", curvature, KINDS)]
    weight *= check_number("smoothness", smoothness, positive=True)
    if neighbours is not None:
        check_count("neighbours", neighbours, 3 if plane else 2)
    with full_precision(points) as points:
        array = points.detach().cpu().double().numpy()
        distinct, order = spatial_order(array) if len(array) else (array, array)
        if len(distinct) < 2:
            axis = torch.eye(points.shape[1]).to(points)[0].repeat(len(points), 1)
            return points.clone(), axis, torch.ones_like(points[:, 0])
        tree = KDTree(array[distinct], balanced_tree=False)
        place = torch.as_tensor(order, device=points.device)
        sites = points[torch.as_tensor(distinct, device=points.device)]
        found = nearest(tree, min(neighbours or _enough_neighbours(tree, plane), tree.n - 1))
        problem, unit = _problem(sites, found, plane, curvature, weight)
        del found, tree
        everywhere = None if reject_strays else (problem.colouring.colour >= 0).to(points.dtype)
        tangents, q, _ = solve(problem, SCHEDULE, everywhere)
        # The shift is small, so adding it to the input loses no digit of large coordinates.
        shift = torch.cat(tangents.point) - torch.cat(problem.energy.anchor)
        return points + shift.T[place] * unit, torch.cat(tangents.axis).T[place], q[0, place]


def _problem(
    sites: Tensor, found: Nearest, plane: bool, curvature: str, weight: float
) -> tuple[Problem, Tensor]:
    """The problem in units of the median neighbourhood's radius, and that radius."""
    count, device = len(sites), sites.device
    spare = padded_count(count) - count

    def pack(field: Tensor, dead: float = 0.0) -> Vector:
        return pad(field.reshape(count, -1).T, (0, spare), value=dead).contiguous().split(1)

    index = torch.as_tensor(found.numbers, device=device)
    parts = (_patches(sites[rows], plane) for rows in index.split(CHUNK))
    patches = _Patches(*map(torch.cat, zip(*parts, strict=True)))
    unit = patches.radius.median()
    variance, foot = patches.variance / unit**2, patches.foot / unit
    noise2 = variance.median() / (1 if plane else sites.shape[1] - 1) + LEAST_NOISE**2
    degree = torch.as_tensor(found.mutual.sum(1)).to(sites)
    unary = _unary(variance + foot.square().sum(1), noise2, degree / found.mutual.shape[1])
    # A patch that is much thicker than the noise cuts a corner: start from the point itself there.
    start = foot / (1 + (variance / (4 * noise2)).square())[:, None]

    rows = np.where(found.mutual, found.numbers[:, 1:], count + spare - 1)
    colour = torch.as_tensor(greedy_colours(rows)).to(sites)
    table = pad(torch.as_tensor(rows, device=device).T, (0, spare), value=count + spare - 1)
    energy = Energy(
        unary=pack(unary)[0],
        direction=pack(patches.axis),
        anchor=pack((sites - torch.stack([x.median() for x in sites.detach().T])) / unit),
        stiffness=0.5 / noise2,
        weight=pack(1 / degree.clamp(min=1))[0],
        curvature=Curvature(curvature, **CURVATURE),
        curvature_weight=weight,
        gamma=0.0,
        beta=0.0,
        truncation=0.0,
    )
    colouring = Colouring(pack(colour, dead=-1.0)[0], int(colour.max()) + 1)
    pairs = ListPairs(table[None].contiguous())
    return Problem(pairs, colouring, energy, damping=1.0, plane=plane, start=pack(start)), unit


def _unary(thickness2: Tensor, noise2: Tensor, mutual_share: Tensor) -> Tensor:
    """λ. A stray's neighbours lie off any tangent through it, or do not count it as theirs.

    Density alone would condemn the sparse parts of a scan.
    """
    lonely = (1 - 3 * mutual_share).clamp(min=0)
    return REWARD * (thickness2 / (0.25 + 8 * noise2) + 2 * lonely - 1)


def _patches(around: Tensor, plane: bool) -> _Patches:
    """Fit neighbourhoods of shape ``(N, K, D)``, each with its own point first, farthest last."""
    offsets = around - around[:, :1]
    radius = (offsets[:, -1].square().sum(1) + torch.finfo(around.dtype).tiny).sqrt()
    # A stray would tilt its own patch toward itself, so a point stays out if others are enough.
    offsets = offsets[:, 1:] if around.shape[1] > 6 else offsets
    centre = offsets.mean(1)
    spread = (offsets - centre[:, None]) / radius[:, None, None]
    covariance = spread.mT @ spread / max(1, offsets.shape[1] - (3 if plane else 2))
    identity = torch.eye(around.shape[2]).to(around)
    definite = covariance + 1e-3 * identity
    axis = _leading_eigenvector(torch.linalg.inv_ex(definite).inverse if plane else definite)
    along = (covariance * axis[:, None] * axis[:, :, None]).sum((1, 2))
    across = along if plane else (covariance * identity).sum((1, 2)) - along
    parallel = (centre * axis).sum(1, keepdim=True) * axis
    return _Patches(axis, parallel if plane else centre - parallel, across * radius**2, radius)


def _leading_eigenvector(matrix: Tensor) -> Tensor:
    """By repeated squaring: the gradient of `eigh` is NaN where any two eigenvalues are equal."""
    for _ in range(6):
        matrix = matrix / matrix.diagonal(dim1=1, dim2=2).sum(1)[:, None, None]
        matrix = matrix @ matrix
    longest = matrix.diagonal(dim1=1, dim2=2).argmax(1)
    row = matrix.take_along_dim(longest[:, None, None], 1)[:, 0]
    return row / row.norm(dim=1, keepdim=True)


def _enough_neighbours(tree: KDTree, plane: bool) -> int:
    """The least neighbourhood that is thin, judged on a sample. Failing that, the thinnest."""
    # In a neighbourhood that spans much of a small cloud, the shape itself would pass for noise.
    most = min(tree.n - 1, max(4 if plane else 2, tree.n // 12))
    counts = sorted({min(count, most) for count in NEIGHBOURS})
    _, index = tree.query(tree.data[:: tree.n // 1000 + 1], counts[-1] + 1)
    around = torch.from_numpy(tree.data[index])
    widths = []
    for count in counts:
        patches = _patches(around[:, : count + 1], plane)
        extent2 = patches.radius**2
        if plane:
            # One line of a scanner is long, but fixes no plane.
            spread = around[:, : count + 1] - around[:, : count + 1].mean(1, keepdim=True)
            breadth2 = torch.linalg.eigvalsh(spread.mT @ spread / count)[:, 1].abs()
            extent2 = extent2.minimum(10 * breadth2)
        variance = patches.variance / (1 if plane else tree.m - 1) + 1e-4 * patches.radius**2
        widths.append(max(THIN_ENOUGH**2, float((variance / extent2).median())))
    return counts[widths.index(min(widths))]


def _check_points(points: Tensor, dimensions: tuple[int, ...]) -> None:
    check_floating("points", points)
    if points.ndim != 2 or points.shape[1] not in dimensions:
        shapes = " or ".join(f"(N, {size})" for size in dimensions)
        raise ValueError(f"points has shape {tuple(points.shape)}: pass {shapes}, a point to a row")
    if not points.isfinite().all():
        raise ValueError("points holds NaN or infinity: keep points[points.isfinite().all(1)]")
