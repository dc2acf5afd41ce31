"""The curvature layer: Algorithm 2 of Marin et al., unrolled."""

import inspect
import math
from collections.abc import Collection
from dataclasses import fields, replace
from typing import Any

import torch
from torch import Tensor

from curvnet.energy.bends import curvature_vector
from curvnet.energy.constants import RANGES, WithConstants, set_constant
from curvnet.energy.curvature import Curvature
from curvnet.energy.layouts import ChosenPixels, EveryPixel, Layout
from curvnet.energy.potentials import Energy, entropy, expected_energy
from curvnet.energy.tangents import through
from curvnet.errors import check_choice
from curvnet.fields import Estimate, Evidence, full_precision, pixel_centres, spacing_of
from curvnet.kernels import blocks
from curvnet.kernels.components import TINY, Scalar, Vector, dot, scale, subtract, unit
from curvnet.kernels.stages import holds_data, is_plain, path_on, run_stage
from curvnet.kernels.tables import numbers
from curvnet.solver.mean_field import Colouring
from curvnet.solver.options import MEANS, OPTIONS
from curvnet.solver.variational import Problem, Schedule, solve

# The tuned path solves larger grids in blocks, which bounds its memory and keeps it in the cache.
BLOCK_EDGE = {2: 448, 3: 96}
BLOCK_OVERLAP = 12


class CurvatureLayer(WithConstants):
    """Turns `Evidence` into an `Estimate` by lowering the free energy of

        Σ_ij (κ(l_i, l_j) − γ) x_i x_j + Σ_i (‖l_i − p̃_i‖₊² / σ_i² + β m(l_i, g_i)² + λ_i) x_i

    Lengths are in pixels: with unequal spacing, in units of the finest. `sigma`, `gamma`, `beta`
    and `damping` may each be a number, a tensor or an `nn.Parameter`. Every argument is also an
    attribute, and all but `learn` may be assigned.

    Args:
        iterations: How often a Gauss–Newton step and the mean-field sweeps alternate.
        sigma: How far a tangent may lie from its site. It multiplies the evidence's `scale`.
        gamma: The reward for a pair of aligned neighbours.
        beta: The weight of the evidence's direction.
        curvature: "squared", "absolute" or "cocircular". For curves the last fills in
            `Estimate.curvature`, which is steadier at a wider `reach`.
        curvature_weight: A factor on κ.
        truncation: The distance from the site that costs nothing. 0 is the Euclidean distance,
            and 1 the paper's truncated one.
        structure: "curve", or "sheet" for tangent planes in a volume.
        reach: Neighbours are the 8 or 26 nearest pixels, and all others within this many.
        chord_smoothing: A length added in quadrature to ‖p_i − p_j‖.
        reweighting_offset: The paper's ε for absolute curvature.
        bending: The share of a circle's squared curvature that the co-circular term keeps.
        damping: The least Levenberg–Marquardt damping. The trust-region test may raise it.
        inner_steps: Steps of the linear solver in each Gauss–Newton step.
        sweeps: Mean-field sweeps in each iteration.
        learn: Which of "sigma", "gamma", "beta" and "damping" to train, within safe ranges.
        backward_iterations: Gradients flow through this many of the last iterations. None unrolls
            them all, and so does a `tolerance`.
        checkpoint: Recompute each iteration in the backward pass instead of storing it.
        tolerance: Stop an item once an iteration lowers its free energy by less than this share.
            The test waits for the device.
        record_energy: Fill in `Estimate.free_energy`.
        backend: "auto" uses fused kernels, forward and backward: its own on a CPU and Triton's on
            CUDA. "tensor" uses none, "triton" asks for Triton's, and "compiled" passes each stage
            through `torch.compile`.
        algorithm: "variational" is the paper's Algorithm 2. "block_coordinate" is its baseline,
            Algorithm 1: q is 0 or 1, comes from TRW-S, waits for the device and has no gradient.

    Example:
        >>> unary = torch.full((1, 1, 9, 9), 3.0)
        >>> unary[..., 4, :] = -3
        >>> direction = torch.stack([torch.zeros(1, 9, 9), torch.ones(1, 9, 9)], 1)
        >>> estimate = CurvatureLayer()(Evidence(unary, direction))
        >>> (estimate.q[0, 0, :, 4] > 0.5).nonzero().item()
        4
    """

    sigma: Scalar
    gamma: Scalar
    beta: Scalar
    damping: Scalar

    def __init__(
        self,
        *,
        iterations: int = 6,
        sigma: Scalar = 1.0,
        gamma: Scalar = 0.25,
        beta: Scalar = 1.0,
        curvature: str = "squared",
        curvature_weight: float = 1.0,
        truncation: float = 0.0,
        structure: str = "curve",
        reach: float = 1.0,
        chord_smoothing: float = 0.5,
        reweighting_offset: float = 0.1,
        bending: float = 0.02,
        damping: Scalar = 1.0,
        inner_steps: int = 4,
        sweeps: int = 1,
        learn: Collection[str] = (),
        backward_iterations: int | None = 3,
        checkpoint: bool = False,
        tolerance: float | None = None,
        record_energy: bool = False,
        backend: str = "auto",
        algorithm: str = "variational",
    ) -> None:
        super().__init__()
        learn = (learn,) if isinstance(learn, str) else learn
        for name in learn:
            check_choice("a name in learn", name, tuple(RANGES))
        for name, value in zip(RANGES, (sigma, gamma, beta, damping), strict=True):
            set_constant(self, name, value, name in learn)
        self.iterations, self.inner_steps, self.sweeps = iterations, inner_steps, sweeps
        self.curvature, self.curvature_weight, self.bending = curvature, curvature_weight, bending
        self.chord_smoothing, self.reweighting_offset = chord_smoothing, reweighting_offset
        self.truncation, self.structure, self.reach = truncation, structure, reach
        self.backward_iterations, self.checkpoint = backward_iterations, checkpoint
        self.tolerance, self.record_energy = tolerance, record_energy
        self.backend, self.algorithm = backend, algorithm

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, OPTIONS[name](name, value) if name in OPTIONS else value)

    def forward(self, evidence: Evidence, *, fixed_q: Scalar | None = None) -> Estimate:
        """Solve. With `fixed_q`, a number or of shape ``(B, 1, *S)``, only the tangents move."""
        evidence = _in_full_precision(evidence)
        if getattr(self, "_is_replica", False):
            _check_scattered(evidence.unary)
        q = None if fixed_q is None else _as_field(fixed_q, evidence.unary)
        with full_precision(evidence.unary):
            if evidence.mask is not None and holds_data(evidence.mask) and evidence.mask.numel():
                return self._solve(ChosenPixels(evidence.mask[:, 0], self.reach), evidence, q)
            if self._wants_blocks(evidence, q):
                return self._solve_blocks(evidence, q)
            return self._solve(self._every_pixel(evidence), _blank_outside_mask(evidence), q)

    def energy(self, evidence: Evidence, estimate: Estimate) -> Tensor:
        """The energy, averaged over indicators drawn from q: shape ``(B,)``, differentiable.

        Where q is 0 or 1 this is E(L, X) itself. The estimate may come from anywhere.
        """
        evidence = _blank_outside_mask(_in_full_precision(evidence))
        q = _as_field(estimate.q, evidence.unary)
        q = q if evidence.mask is None else q * evidence.mask
        layout = self._every_pixel(evidence)
        energy = self._problem(layout, evidence).energy
        pixel = min(spacing_of(evidence.spacing, q.ndim - 2))
        offset = subtract(_pack(layout, estimate.point.to(q.dtype) / pixel), energy.anchor)
        axis = unit(_pack(layout, estimate.tangent.to(q.dtype)))
        tangents = through(energy.anchor, offset, axis, self._plane)
        return expected_energy(layout.pairs, energy, tangents, *_pack(layout, q)).sum(-1)

    def free_energy(self, evidence: Evidence, estimate: Estimate) -> Tensor:
        """`energy` less the entropy of q, shape ``(B,)``. This is what the layer lowers."""
        q = estimate.q if evidence.mask is None else estimate.q * evidence.mask
        return self.energy(evidence, estimate) - entropy(q).flatten(1).sum(1)

    @property
    def overlap(self) -> int:
        """The pixels that a tile needs around it to agree closely with the whole."""
        return math.ceil(BLOCK_OVERLAP * self.reach)

    @property
    def stride(self) -> int:
        """A tile must start at a multiple of this, for its colours to match the whole's."""
        return int(self.reach) + 1

    def arguments(self) -> dict[str, Any]:
        """The arguments that the result depends on, with the constants as they are now."""
        return {name: getattr(self, name) for name in (*RANGES, *OPTIONS) if name not in MEANS}

    def extra_repr(self) -> str:
        """Every constant, and each option that is not at its default."""
        defaults = inspect.signature(CurvatureLayer).parameters
        shown = ["iterations", "curvature"]
        shown += [x for x in OPTIONS if x not in shown and getattr(self, x) != defaults[x].default]
        options = [f"{name}={getattr(self, name)!r}" for name in shown]
        return ", ".join([*options, super().extra_repr()])

    @property
    def _plane(self) -> bool:
        return self.structure == "sheet"

    @property
    def _gives_curvature(self) -> bool:
        return self.curvature == "cocircular" and not self._plane

    @property
    def _term(self) -> Curvature:
        return Curvature(
            self.curvature, self.chord_smoothing, self.reweighting_offset, self.bending
        )

    @property
    def _schedule(self) -> Schedule:
        return Schedule(**{x.name: getattr(self, x.name) for x in fields(Schedule)})

    def _every_pixel(self, evidence: Evidence) -> EveryPixel:
        return EveryPixel(evidence.unary.shape[2:], self.reach)

    def _problem(self, layout: Layout, evidence: Evidence) -> Problem:
        unary = evidence.unary
        spacing = spacing_of(evidence.spacing, unary.ndim - 2)
        if self._plane and len(spacing) == 2:
            raise ValueError("structure is 'sheet', but the evidence is an image: pass a volume")
        pixel = min(spacing)
        sigma, gamma, beta, damping = (
            x.to(unary).reshape(()) if isinstance(x, Tensor) else float(x)
            for x in (self.sigma, self.gamma, self.beta, self.damping)
        )
        # A list of sites holds none that the mask leaves out.
        mask = evidence.mask if isinstance(layout, EveryPixel) else None
        stiffness = 1 / (sigma * sigma)
        if evidence.scale is not None:
            size = layout.take(evidence.scale if mask is None else evidence.scale.where(mask, 1.0))
            given = layout.pack(size, dead=1.0)[:, 0], stiffness, pixel
            stiffness = run_stage(_stiffness, *given, backend=self.backend)
        anchor = layout.centres(unary, [step / pixel for step in spacing])
        if evidence.anchor is not None:
            anchor = anchor.add(layout.take(evidence.anchor), alpha=1 / pixel)
        colour = layout.colours(unary)
        colour = colour if mask is None else colour.where(mask, -1.0)
        energy = Energy(
            unary=_pack(layout, unary)[0],
            direction=_pack(layout, evidence.direction),
            anchor=layout.pack(anchor).expand(unary.shape[0], -1, -1).unbind(1),
            stiffness=stiffness,
            weight=1.0,
            curvature=self._term,
            curvature_weight=self.curvature_weight,
            gamma=gamma,
            beta=beta,
            truncation=self.truncation,
        )
        colours = (int(self.reach) + 1) ** len(spacing)
        colouring = Colouring(layout.pack(colour, dead=-1.0)[:, 0], colours)
        return Problem(layout.pairs, colouring, energy, damping, self._plane)

    def _solve(self, layout: Layout, evidence: Evidence, fixed_q: Tensor | None) -> Estimate:
        problem = self._problem(layout, evidence)
        if fixed_q is not None:
            fixed_q = _pack(layout, fixed_q)[0].where(problem.colouring.colour >= 0, 0.0)
        if is_plain(problem.energy, fixed_q):
            _check_values(problem.energy, fixed_q)
        tangents, q, history = solve(problem, self._schedule, fixed_q)
        pixel = min(spacing_of(evidence.spacing, len(tangents.axis)))
        point = tangents.point if pixel == 1 else scale(tangents.point, pixel)
        found = [(q,), tangents.axis, point]
        if self._gives_curvature:
            given = layout.pairs, self._term, tangents, q, float(self.reach)
            bend = run_stage(curvature_vector, *given, backend=self.backend)
            found.append(((dot(bend, bend) + TINY).sqrt() / pixel,))
        if isinstance(layout, ChosenPixels):
            values = torch.stack([x for field in found for x in field], 1)
            grids = layout.put(values, *_off_the_sites(evidence, self._gives_curvature))
        else:
            grids = [torch.stack([layout.unpack(x) for x in field], 1) for field in found]
        return Estimate(
            *grids[:3],
            radius=evidence.scale,
            curvature=grids[3] if self._gives_curvature else None,
            free_energy=history,
            spacing=evidence.spacing,
        )

    def _wants_blocks(self, evidence: Evidence, fixed_q: Tensor | None) -> bool:
        shape, schedule = evidence.unary.shape[2:], self._schedule
        constants = self.sigma, self.gamma, self.beta, self.damping
        return (
            math.prod(shape) > 2 * BLOCK_EDGE[len(shape)] ** len(shape)
            and path_on(evidence.unary.device, schedule.backend) == "llvm"
            and schedule.algorithm == "variational"
            and schedule.tolerance is None
            and not schedule.record_energy
            and is_plain(*vars(evidence).values(), *constants, fixed_q)
        )

    def _solve_blocks(self, evidence: Evidence, fixed_q: Tensor | None) -> Estimate:
        shape = evidence.unary.shape[2:]
        spacing = spacing_of(evidence.spacing, len(shape))
        q = torch.empty_like(evidence.unary)
        tangent, point = (q.new_empty(evidence.direction.shape) for _ in range(2))
        curvature = torch.empty_like(q) if self._gives_curvature else None
        edge, overlap = BLOCK_EDGE[len(shape)], self.overlap
        for block in blocks.cut(shape, [edge] * len(shape), [overlap] * len(shape)):
            part, held = _crop(evidence, fixed_q, (..., *block.padded))
            solved = self._solve(self._every_pixel(part), part, held)
            core: Any = (..., *block.core)
            inner: Any = (..., *block.inner)
            origin = [span.start * step for span, step in zip(block.padded, spacing, strict=True)]
            q[core], tangent[core] = solved.q[inner], solved.tangent[inner]
            shift = q.new_tensor(origin).view(-1, *[1] * len(shape))
            torch.add(solved.point[inner], shift, out=point[core])
            if curvature is not None and solved.curvature is not None:
                curvature[core] = solved.curvature[inner]
        return Estimate(
            q, tangent, point, radius=evidence.scale, curvature=curvature, spacing=evidence.spacing
        )


def _pack(layout: Layout, field: Tensor) -> Vector:
    return layout.pack(layout.take(field)).unbind(1)


def _stiffness(size: Tensor, stiffness: Scalar, pixel: float) -> Tensor:
    size = size / pixel
    return stiffness / (size * size).clamp(min=1e-6)


def _crop(evidence: Evidence, q: Tensor | None, where: Any) -> tuple[Evidence, Tensor | None]:
    return evidence._map(lambda x: x[where]), None if q is None else q[where]


def _off_the_sites(evidence: Evidence, with_curvature: bool) -> list[Tensor]:
    """q, tangent, point and curvature of the pixels that are no sites."""
    like, shape = evidence.unary, evidence.direction.shape
    first = numbers(like, (1, 0, 0)[: shape[1]]).view(-1, *[1] * shape[1])
    axis = first.expand(shape).clone(memory_format=torch.contiguous_format)
    point = pixel_centres(like, evidence.spacing).expand(shape)
    zeros = [like.new_zeros(like.shape) for _ in range(1 + with_curvature)]
    return [zeros[0], axis, point, *zeros[1:]]


def _as_field(q: Scalar, like: Tensor) -> Tensor:
    if not isinstance(q, Tensor):
        if not 0 <= q <= 1:
            raise ValueError(f"fixed_q is {q}: pass a probability, from 0 to 1")
        return like.new_full((), q).expand_as(like)
    if q.shape != like.shape:
        raise ValueError(f"q has shape {tuple(q.shape)}: pass {tuple(like.shape)}, like unary")
    return q.to(like)


def _in_full_precision(evidence: Evidence) -> Evidence:
    if not isinstance(evidence, Evidence):
        kind = type(evidence).__name__
        raise TypeError(f"the layer got a {kind}: pass curvnet.Evidence(unary, direction)")
    dtype = torch.promote_types(evidence.unary.dtype, torch.float32)
    return evidence._map(lambda x: x.to(dtype) if x.is_floating_point() else x)


def _blank_outside_mask(evidence: Evidence) -> Evidence:
    """Pixels that are no sites may hold anything, and q = 0 would not cancel a NaN."""
    if (mask := evidence.mask) is None:
        return evidence
    blank = evidence._map(lambda x: x.where(mask, 0.0) if x.is_floating_point() else x)
    return replace(blank, scale=evidence.scale)


def _check_scattered(unary: Tensor) -> None:
    """DataParallel hands each GPU all of what is no tensor, and would return each item twice."""
    if unary.is_cuda and unary.device.index != torch.cuda.current_device():
        raise ValueError(
            "DataParallel cannot split Evidence: wrap the network and its layer as one"
        )


def _check_values(energy: Energy, fixed_q: Tensor | None) -> None:
    """One NaN would make the trust-region test reject every step, in silence."""
    if fixed_q is not None and not ((fixed_q >= 0) & (fixed_q <= 1)).all():
        raise ValueError("fixed_q has values outside [0, 1]: pass probabilities")
    named = {
        "unary": [energy.unary],
        "direction": energy.direction,
        "anchor": energy.anchor,
        "scale": [energy.stiffness] if isinstance(energy.stiffness, Tensor) else [],
    }
    for name, field in named.items():
        # The sum is the quick test, but it may overflow.
        if not all(math.isfinite(x.detach().sum()) or x.isfinite().all() for x in field):
            raise ValueError(f"{name} holds NaN or infinity: replace it, or leave it out by a mask")
