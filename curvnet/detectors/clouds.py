"""Curves and surfaces through point clouds.

They minimise Olsson's energy (Marin et al., equation 1), with a probability q for each point so
that stray points can be left out.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor
from torch.nn.functional import pad

from curvnet.detectors.faces import parted
from curvnet.energy.curvature import KINDS, Curvature
from curvnet.energy.nearest import CHUNK, Nearest, greedy_colours, nearest, spatial_order
from curvnet.energy.potentials import Energy
from curvnet.errors import check_choice, check_count, check_number
from curvnet.fields import check_floating, full_precision
from curvnet.kernels.components import Vector
from curvnet.kernels.pairs import ListPairs, padded_count
from curvnet.solver.mean_field import Colouring
from curvnet.solver.variational import Problem, Schedule, solve

# The number of neighbours is the first of these at which the typical neighbourhood is thin: at most
# `MAX_THICKNESS_RATIO` times as thick as its radius.
NEIGHBOUR_COUNTS = (12, 16, 24, 32, 48, 64, 96)
MAX_THICKNESS_RATIO = 0.22
# More neighbours than those are refused if they make more pairs than this, which take about 20 GB.
MOST_PAIRS = 200_000_000
# The lengths below are in units of the median radius of a neighbourhood.
LEAST_NOISE = 0.03
CURVATURE = {"chord_smoothing": 0.5, "reweighting_offset": 0.1, "bending": 0.2}
CURVATURE_WEIGHT = {"squared": 26.0, "absolute": 7.5, "cocircular": 75.0}
# What a point on a thin patch gains by being kept, which is its −λ. It must outweigh the cost of
# the curvature at a corner, or corners would be dropped as strays.
INLIER_REWARD = 40.0
SCHEDULE = Schedule(iterations=4, inner_steps=8, sweeps=1)


@dataclass(frozen=True, eq=False)
class CurveFit:
    """What `fit_curve` gives: one row for each of the N points, in the order of the input.

    Attributes:
        point: The point, moved onto the fitted curve, shape ``(N, D)``.
        tangent: The curve's direction there, a unit vector of either sign, shape ``(N, D)``.
        q: The probability that the point belongs to a curve and is no stray, shape ``(N,)``.
    """

    point: Tensor
    tangent: Tensor
    q: Tensor


@dataclass(frozen=True, eq=False)
class SurfaceFit:
    """What `fit_surface` gives: one row for each of the N points, in the order of the input.

    Attributes:
        point: The point, moved onto the fitted surface, shape ``(N, 3)``.
        normal: A unit vector at right angles to the surface, of either sign, shape ``(N, 3)``.
        q: The probability that the point belongs to a surface and is no stray, shape ``(N,)``.
    """

    point: Tensor
    normal: Tensor
    q: Tensor


def fit_curve(
    points: Tensor,
    *,
    smoothness: float = 1.0,
    neighbours: int | None = None,
    curvature: str = "cocircular",
    reject_strays: bool = True,
) -> CurveFit:
    """Smooth a cloud of points that lie along curves, and find the points that do not.

    Use it for noisy points from a wire, a fibre or an outline. Each point gets a tangent, a short
    straight line that stands for the curve there. The tangents are chosen to stay near their points
    and to bend little from one neighbour to the next (Marin et al., equation 1). Each point then
    moves onto its tangent. The points are not linked or put in order.

    The scale comes from the data, so metres and millimetres give the same fit. Gradients flow from
    the result back to `points`.

    Args:
        points: N points in a plane or in space, as floats of shape ``(N, 2)`` or ``(N, 3)``. They
            may come in any order and any unit, and must be finite.
        smoothness: A factor on the cost of bending, above 0. Try 2 to 4 if the result is still
            rough, and 0.3 to 0.5 if detail is lost.
        neighbours: How many of its nearest points each point is compared with, at least 2. By
            default it is from 12 to 96, enough that a neighbourhood is much longer than the noise
            is wide. A small cloud gets fewer. Lower it if two close curves merge.
        curvature: How bending is measured. "cocircular" mostly counts how far two tangents are from
            lying on one circle, and is the most accurate on smooth shapes. "absolute" keeps corners
            sharp. "squared" rounds them. The last two are the paper's.
        reject_strays: Whether to look for strays, which are points that lie on no curve. If False,
            every point counts and has a `q` of 1.

    Returns:
        An object with three tensors, whose rows follow those of `points`. D is 2 or 3.

        - `point`: each point, moved onto the curve, shape ``(N, D)``.
        - `tangent`: the curve's direction there, a unit vector of either sign, shape ``(N, D)``.
        - `q`: the probability that the point is on a curve and is no stray, shape ``(N,)``.

    Example:
        Take 200 points on a circle, and add its centre as point number 200.

        >>> import torch
        >>> import curvnet
        >>> angle = torch.linspace(0, 6.25, 200)
        >>> circle = torch.stack([angle.cos(), angle.sin()], 1)
        >>> fit = curvnet.fit_curve(torch.cat([circle, torch.zeros(1, 2)]))
        >>> (fit.q < 0.5).nonzero().item()  # the only stray
        200
        >>> fit.tangent[0].abs().round(decimals=1)  # at (1, 0), the circle runs along (0, 1)
        tensor([0., 1.])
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
    """Smooth a cloud of points that lie on surfaces, and find the points that do not.

    Use it to clean a laser scan, or to get normals for meshing. It works like `fit_curve`, but each
    point gets a tangent plane, a small flat piece that stands for the surface there, and moves onto
    it. No mesh is made. Here too the scale comes from the data, and gradients reach `points`.

    Args:
        points: N points in space, as floats of shape ``(N, 3)``. They may come in any order and any
            unit, and must be finite. Pass float64 for large coordinates, such as those of a map.
        smoothness: A factor on the cost of bending, as in `fit_curve`.
        neighbours: As in `fit_curve`, but at least 3. Lower it if two close sheets merge.
        curvature: How bending is measured. "cocircular" mostly counts how far two planes are from
            touching one sphere, and is the most accurate on smooth shapes. "absolute" keeps creases
            sharp. "squared" rounds them. The last two are the paper's.
        reject_strays: Whether to look for strays, which are points that lie on no surface. If
            False, every point counts and has a `q` of 1.

    Returns:
        An object with three tensors, whose rows follow those of `points`.

        - `point`: each point, moved onto the surface, shape ``(N, 3)``.
        - `normal`: a unit vector at right angles to the surface, shape ``(N, 3)``. It may point to
          either side.
        - `q`: the probability that the point is on a surface and is no stray, shape ``(N,)``.

    Example:
        Take 400 points on a flat floor, and add point number 400 high above it.

        >>> import torch
        >>> import curvnet
        >>> steps = torch.arange(20.0)
        >>> floor = torch.cartesian_prod(steps, steps, torch.zeros(1))
        >>> fit = curvnet.fit_surface(torch.cat([floor, torch.tensor([[10.0, 10.0, 8.0]])]))
        >>> (fit.q < 0.5).nonzero().item()  # the only stray
        400
        >>> fit.normal[0].abs().round(decimals=2)  # the floor's normal is upright
        tensor([0., 0., 1.])
    """
    _check_points(points, (3,))
    return SurfaceFit(*_fit(points, True, smoothness, neighbours, curvature, reject_strays))


class _Patches(NamedTuple):
    """The least-squares line or plane through each point's neighbourhood.

    Attributes:
        axis: The line's direction, or the plane's normal.
        to_patch: The shortest vector from the point to the line or plane.
        variance: The mean squared distance of the neighbours from the line or plane.
        radius: The distance to the farthest neighbour.
    """

    axis: Tensor
    to_patch: Tensor
    variance: Tensor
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
        pairs = min(neighbours, len(points)) * len(points)
        if neighbours > NEIGHBOUR_COUNTS[-1] and pairs > MOST_PAIRS:
            most = max(NEIGHBOUR_COUNTS[-1], MOST_PAIRS // len(points))
            raise ValueError(
                f"--neighbours is {neighbours}; give at most {most} for so many points"
            )
    with full_precision(points) as points:
        array = points.detach().cpu().double().numpy()
        distinct, order = spatial_order(array) if len(array) else (array, array)
        if len(distinct) < 2:
            axis = torch.eye(points.shape[1]).to(points)[0].repeat(len(points), 1)
            return points.clone(), axis, torch.ones_like(points[:, 0])
        tree = parted(KDTree(array[distinct], balanced_tree=False), plane)
        place = torch.as_tensor(order, device=points.device)
        sites = points[torch.as_tensor(distinct, device=points.device)]
        found = nearest(tree, min(neighbours or _enough_neighbours(tree, plane), tree.n - 1))
        problem, unit = _problem(sites, found, plane, curvature, weight)
        del found, tree
        fixed_q = None if reject_strays else (problem.colouring.colour >= 0).to(points.dtype)
        tangents, q, _ = solve(problem, SCHEDULE, fixed_q)
        # The shift is small, so adding it to the input loses no digit of large coordinates.
        shift = torch.cat(tangents.point) - torch.cat(problem.energy.anchor)
        return points + shift.T[place] * unit, torch.cat(tangents.axis).T[place], q[0, place]


def _problem(
    sites: Tensor, found: Nearest, plane: bool, curvature: str, weight: float
) -> tuple[Problem, Tensor]:
    """The problem in units of the median neighbourhood's radius, and that radius."""
    count, device = len(sites), sites.device
    unused = padded_count(count) - count

    def pack(field: Tensor, filler: float = 0.0) -> Vector:
        return pad(field.reshape(count, -1).T, (0, unused), value=filler).contiguous().split(1)

    index = torch.as_tensor(found.numbers, device=device)
    parts = (_patches(sites[rows], plane) for rows in index.split(CHUNK))
    patches = _Patches(*map(torch.cat, zip(*parts, strict=True)))
    unit = patches.radius.median()
    variance, to_patch = patches.variance / unit**2, patches.to_patch / unit
    noise2 = variance.median() / (1 if plane else sites.shape[1] - 1) + LEAST_NOISE**2
    degree = torch.as_tensor(found.mutual.sum(1)).to(sites)
    unary = _unary(variance + to_patch.square().sum(1), noise2, degree / found.mutual.shape[1])
    # A patch that is much thicker than the noise spans a corner, and would cut it off. There the
    # tangent starts from the point itself, and not from the patch.
    start = to_patch / (1 + (variance / (4 * noise2)).square())[:, None]

    rows = np.where(found.mutual, found.numbers[:, 1:], count + unused - 1)
    colour = torch.as_tensor(greedy_colours(rows)).to(sites)
    table = pad(torch.as_tensor(rows, device=device).T, (0, unused), value=count + unused - 1)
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
    colouring = Colouring(pack(colour, filler=-1.0)[0], int(colour.max()) + 1)
    pairs = ListPairs(table[None].contiguous())
    return Problem(pairs, colouring, energy, damping=1.0, plane=plane, start=pack(start)), unit


def _unary(thickness2: Tensor, noise2: Tensor, mutual_share: Tensor) -> Tensor:
    """λ, the cost of keeping each point. It is high for a stray.

    A stray shows in two ways. No tangent through it passes near its neighbours, so its patch is
    thick. Or its neighbours do not count it among their own nearest points. Low density is not used
    as a sign, since it would also reject the sparse parts of a scan.
    """
    isolation = (1 - 3 * mutual_share).clamp(min=0)
    return INLIER_REWARD * (thickness2 / (0.25 + 8 * noise2) + 2 * isolation - 1)


def _patches(around: Tensor, plane: bool) -> _Patches:
    """Fit a line or a plane to each neighbourhood of K points, shape ``(N, K, D)``.

    A neighbourhood lists its own point first, and its farthest point last.
    """
    offsets = around - around[:, :1]
    radius = (offsets[:, -1].square().sum(1) + torch.finfo(around.dtype).tiny).sqrt()
    # A stray would tilt its own patch toward itself. So the point is left out of the fit, as long
    # as enough neighbours remain.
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
    """The eigenvector of the largest eigenvalue, found by squaring the matrix repeatedly.

    `eigh` would not do, since its gradient is NaN where any two eigenvalues are equal.
    """
    for _ in range(6):
        matrix = matrix / matrix.diagonal(dim1=1, dim2=2).sum(1)[:, None, None]
        matrix = matrix @ matrix
    longest = matrix.diagonal(dim1=1, dim2=2).argmax(1)
    row = matrix.take_along_dim(longest[:, None, None], 1)[:, 0]
    return row / row.norm(dim=1, keepdim=True)


def _enough_neighbours(tree: KDTree, plane: bool) -> int:
    """The fewest neighbours that make the typical neighbourhood thin, judged on a sample.

    If no count does, it is the one that gives the thinnest neighbourhoods.
    """
    # In a neighbourhood that spans much of a small cloud, the shape itself would pass for noise.
    most = min(tree.n - 1, max(4 if plane else 2, tree.n // 12))
    counts = sorted({min(count, most) for count in NEIGHBOUR_COUNTS})
    _, index = tree.query(tree.data[:: tree.n // 1000 + 1], counts[-1] + 1)
    around = torch.from_numpy(tree.data[index])
    widths = []
    for count in counts:
        patches = _patches(around[:, : count + 1], plane)
        extent2 = patches.radius**2
        if plane:
            # Points along one line of a laser scanner reach far, but do not determine a plane. So
            # the neighbourhood must be broad as well.
            spread = around[:, : count + 1] - around[:, : count + 1].mean(1, keepdim=True)
            breadth2 = torch.linalg.eigvalsh(spread.mT @ spread / count)[:, 1].abs()
            extent2 = extent2.minimum(10 * breadth2)
        variance = patches.variance / (1 if plane else tree.m - 1) + 1e-4 * patches.radius**2
        widths.append(max(MAX_THICKNESS_RATIO**2, float((variance / extent2).median())))
    return counts[widths.index(min(widths))]


def _check_points(points: Tensor, dimensions: tuple[int, ...]) -> None:
    check_floating("points", points)
    if points.ndim != 2 or points.shape[1] not in dimensions:
        shapes = " or ".join(f"(N, {size})" for size in dimensions)
        raise ValueError(f"points has shape {tuple(points.shape)}: pass {shapes}, a point to a row")
    if not points.isfinite().all():
        raise ValueError("points holds NaN or infinity: keep points[points.isfinite().all(1)]")
