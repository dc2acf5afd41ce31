"""The curvature layer: Algorithm 2 of Marin et al., unrolled."""

import inspect
import math
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from curvnet import posing
from curvnet.energy.bends import curvature_vector
from curvnet.energy.constants import RANGES, WithConstants, set_constant
from curvnet.energy.curvature import Curvature
from curvnet.energy.layouts import ChosenPixels, EveryPixel, Layout, steps_within
from curvnet.energy.potentials import Energy, entropy, expected_energy
from curvnet.energy.tangents import through
from curvnet.errors import check_choice
from curvnet.fields import Estimate, Evidence, full_precision, spacing_of
from curvnet.kernels.components import TINY, Scalar, dot, scale, subtract, unit
from curvnet.kernels.stages import holds_data, is_plain, path_on, run_stage
from curvnet.posing import BLOCK_EDGE, as_field, blank_outside_mask, in_full_precision, packed
from curvnet.solver.mean_field import Colouring
from curvnet.solver.options import MEANS, OPTIONS
from curvnet.solver.variational import Problem, Schedule, solve

BLOCK_OVERLAP = 12
# The peak bytes of the tensor path without gradients, for each pair of neighbours in 2D and 3D.
PAIR_BYTES = {2: 200, 3: 560}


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
        evidence = in_full_precision(evidence)
        if getattr(self, "_is_replica", False):
            _check_scattered(evidence.unary)
        q = None if fixed_q is None else as_field(fixed_q, evidence.unary)
        with full_precision(evidence.unary):
            if evidence.mask is not None and holds_data(evidence.mask) and evidence.mask.numel():
                return self._solve(ChosenPixels(evidence.mask[:, 0], self.reach), evidence, q)
            if self._wants_blocks(evidence, q):
                return posing.in_blocks(self._solve_grid, evidence, q, self.overlap)
            return self._solve_grid(evidence, q)

    def energy(self, evidence: Evidence, estimate: Estimate) -> Tensor:
        """The energy, averaged over indicators drawn from q: shape ``(B,)``, differentiable.

        Where q is 0 or 1 this is E(L, X) itself. The estimate may come from anywhere.
        """
        evidence = blank_outside_mask(in_full_precision(evidence))
        q = as_field(estimate.q, evidence.unary)
        q = q if evidence.mask is None else q * evidence.mask
        layout = self._every_pixel(evidence)
        energy = self._problem(layout, evidence).energy
        pixel = min(spacing_of(evidence.spacing, q.ndim - 2))
        offset = subtract(packed(layout, estimate.point.to(q.dtype) / pixel), energy.anchor)
        axis = unit(packed(layout, estimate.tangent.to(q.dtype)))
        tangents = through(energy.anchor, offset, axis, self._plane)
        return expected_energy(layout.pairs, energy, tangents, *packed(layout, q)).sum(-1)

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

    def bytes_per_site(self, dimensions: int) -> float:
        """The peak memory of the tensor path, without gradients."""
        factor = {"squared": 1.0, "absolute": 1.2, "cocircular": 2.0}[self.curvature]
        return factor * PAIR_BYTES[dimensions] * len(steps_within(self.reach, dimensions))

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
    def _term(self) -> Curvature:
        return Curvature(
            self.curvature, self.chord_smoothing, self.reweighting_offset, self.bending
        )

    @property
    def _schedule(self) -> Schedule:
        return Schedule(*(getattr(self, name) for name in Schedule.__match_args__))

    def _every_pixel(self, evidence: Evidence) -> EveryPixel:
        return EveryPixel(evidence.unary.shape[2:], self.reach)

    def _problem(self, layout: Layout, evidence: Evidence) -> Problem:
        dimensions = evidence.unary.ndim - 2
        if self._plane and dimensions == 2:
            raise ValueError("structure is 'sheet', but the evidence is an image: pass a volume")
        sigma, gamma, beta, damping = (
            x.to(evidence.unary).reshape(()) if isinstance(x, Tensor) else float(x)
            for x in (self.sigma, self.gamma, self.beta, self.damping)
        )
        sites = posing.sites_of(layout, evidence, sigma, self.backend)
        energy = Energy(
            *sites[:4],
            weight=1.0,
            curvature=self._term,
            curvature_weight=self.curvature_weight,
            gamma=gamma,
            beta=beta,
            truncation=self.truncation,
        )
        colouring = Colouring(sites.colour, self.stride**dimensions)
        return Problem(layout.pairs, colouring, energy, damping, self._plane)

    def _solve(self, layout: Layout, evidence: Evidence, fixed_q: Tensor | None) -> Estimate:
        problem = self._problem(layout, evidence)
        if fixed_q is not None:
            fixed_q = packed(layout, fixed_q)[0].where(problem.colouring.colour >= 0, 0.0)
        if is_plain(problem.energy, fixed_q):
            posing.check_values(problem.energy, fixed_q)
        tangents, q, history = solve(problem, self._schedule, fixed_q)
        pixel = min(spacing_of(evidence.spacing, len(tangents.axis)))
        point = tangents.point if pixel == 1 else scale(tangents.point, pixel)
        found = [(q,), tangents.axis, point]
        if self.curvature == "cocircular" and not self._plane:
            given = layout.pairs, self._term, tangents, q, float(self.reach)
            bend = run_stage(curvature_vector, *given, backend=self.backend)
            found.append(((dot(bend, bend) + TINY).sqrt() / pixel,))
        return replace(posing.estimate_of(layout, evidence, found), free_energy=history)

    def _solve_grid(self, evidence: Evidence, fixed_q: Tensor | None) -> Estimate:
        return self._solve(self._every_pixel(evidence), blank_outside_mask(evidence), fixed_q)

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


def _check_scattered(unary: Tensor) -> None:
    """DataParallel hands each GPU all of what is no tensor, and would return each item twice."""
    if unary.is_cuda and unary.device.index != torch.cuda.current_device():
        raise ValueError(
            "DataParallel cannot split Evidence: wrap the network and its layer as one"
        )
