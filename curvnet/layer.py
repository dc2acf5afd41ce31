"""The curvature layer: Algorithm 2 of Marin et al., unrolled."""

import inspect
import math
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from curvnet import packing, sparsity
from curvnet.energy.bends import curvature_vector
from curvnet.energy.constants import RANGES, WithConstants, set_constant
from curvnet.energy.curvature import Curvature
from curvnet.energy.layouts import ChosenPixels, EveryPixel, Layout, steps_within
from curvnet.energy.potentials import Energy, entropy, expected_energy
from curvnet.energy.tangents import through
from curvnet.errors import check_choice
from curvnet.fields import Estimate, Evidence, full_precision, spacing_of
from curvnet.kernels.components import TINY, Scalar, dot, scale, subtract, unit
from curvnet.kernels.stages import holds_data, is_cpu_no_grad, path_on, run_stage
from curvnet.packing import BLOCK_EDGE, as_field, blank_outside_mask, in_full_precision, packed
from curvnet.solver.mean_field import Colouring
from curvnet.solver.options import OPTIONS, RESULT_NEUTRAL_OPTIONS
from curvnet.solver.variational import Problem, Schedule, solve

# The margin that a tile needs on each side, in pixels, for each pixel of `reach`.
BLOCK_OVERLAP = 12
# The peak memory of the "tensor" backend without gradients, in bytes per pair of neighbours, for 2D
# and 3D.
PAIR_BYTES = {2: 200, 3: 560}


class CurvatureLayer(WithConstants):
    """Turns a rough guess at each pixel into smooth, connected curves.

    A filter or a network, the *front-end*, judges each pixel on its own and gives `Evidence`. This
    layer lets neighbouring pixels support each other where they line up. That closes small gaps,
    and steadies positions and directions. The result is an `Estimate`. The layer works on images
    and volumes, and gradients pass through it, so a front-end can be trained behind it.

    Each pixel that takes part is a *site*. The layer gives it a *tangent*, a short straight piece
    of the curve, and q, the probability that it lies on a curve at all. It chooses them to lower
    this cost, the *energy* (Marin et al., equations 2 to 5)::

        Σ_ij (κ(l_i, l_j) − γ) x_i x_j + Σ_i (‖l_i − p̃_i‖₊² / σ_i² + β m(l_i, g_i)² + λ_i) x_i

    Here x_i is 1 if site i is on a curve and 0 if not, and l_i is its tangent. The first sum is
    over neighbouring sites, with each pair counted twice. A pair pays κ for the bend between its
    tangents, and earns the reward γ. In the second sum a site pays for the distance of its tangent
    from its own position p̃_i, for the disagreement m with the evidence's `direction` g_i, and the
    evidence's `unary` λ_i. The layer improves the tangents and q in turn (Algorithm 2).

    Lengths are in pixels. With unequal spacing, they are in units of the finest spacing. `sigma`,
    `gamma`, `beta` and `damping` may each be a number, a tensor of one value or an `nn.Parameter`.
    Every argument is also an attribute, and all but `learn` may be assigned later.

    Args:
        iterations: How many times the tangents and then q are improved. With 0, each site keeps
            the evidence's direction, and its q depends on its own `unary` alone.
        sigma: σ, about how far a tangent may lie from its site, in pixels. A higher value gives
            smoother curves. If the evidence has a `scale`, a site's σ is `sigma` times that.
        gamma: γ, the reward for two neighbours that are both on a curve. A higher value closes
            longer gaps. Above about 0.4, flat regions start to fill with curves.
        beta: β, how strongly a tangent is held to the evidence's direction.
        curvature: How a bend is charged. "squared" prefers round bends. "absolute" prefers
            straight runs and sharp corners. "cocircular" hardly charges tangents that touch one
            circle, so circles keep their size. For curves it also fills in `Estimate.curvature`,
            which is steadier at a `reach` of 2 or more.
        curvature_weight: A factor on the cost of a bend, κ. A higher value gives smoother curves.
        truncation: How far a tangent may lie from its site at no cost, in pixels. 1 gives the
            paper's truncated distance (equation 3).
        structure: "curve" for lines, or "sheet" for surfaces in a volume, with tangent planes.
        reach: How far apart two sites may be to count as neighbours, from 1 to 12 pixels. The 8
            adjacent pixels, or 26 in a volume, always count. Time and memory grow with the number
            of neighbours.
        chord_smoothing: A length s in pixels that keeps κ finite when two sites land on the same
            point. κ divides by their distance d, which is replaced by √(d² + s²).
        reweighting_offset: For "absolute" curvature, the paper's ε (equation 15), in pixels. At 0
            the cost is exactly absolute, and it nears the squared cost as ε grows.
        bending: For "cocircular" curvature, the share of the squared cost that a perfect circle
            still pays. 1 gives the same cost as "squared".
        damping: How strongly each move of the tangents is held back (Levenberg–Marquardt damping).
            A lower value takes larger steps. The layer raises it for an item whose step lowered the
            energy much less than predicted.
        inner_steps: How many steps the linear solver takes for each move of the tangents. More
            steps smooth over a longer stretch of curve.
        sweeps: How many times every q is updated in each iteration (equation 13).
        learn: Which of "sigma", "gamma", "beta" and "damping" become trainable parameters. Each
            must start, and then stays, strictly inside its range: 0.05 to 50, 0 to 2, 0 to 20 and
            0.1 to 50, in that order.
        backward_iterations: Gradients flow through only this many of the last iterations, which
            bounds the memory. With None, or with a `tolerance`, they flow through all.
        checkpoint: Save memory by computing each iteration again in the backward pass.
        tolerance: Stop an item of the batch early, once an iteration lowers its `free_energy` by
            less than this fraction, such as 1e-4. On a GPU, the test makes the CPU wait in each
            iteration. None runs all `iterations`.
        record_energy: Fill in `Estimate.free_energy`, to show how the solver converges.
        backend: How the arithmetic runs. "auto" uses compiled kernels, forward and backward:
            curvnet's own on a CPU, and Triton's on CUDA. "tensor" uses ordinary PyTorch operations,
            "triton" asks for Triton's kernels, and "compiled" uses `torch.compile`.
        algorithm: "variational" is the paper's Algorithm 2. "block_coordinate" is Algorithm 1, a
            baseline for comparison. There q is exactly 0 or 1, is found by message passing (TRW-S)
            and has no gradient, and the CPU has to wait for a GPU.

    Raises:
        ValueError: If a setting is out of range or is not one of its choices, if a constant is a
            tensor of several values, or if a learned constant starts outside its range. Assigning
            a setting makes the same checks.
        AttributeError: If `learn` is assigned.

    Example:
        A line runs along row 4, with a gap of two pixels. The layer closes the gap.

        >>> import torch
        >>> import curvnet
        >>> unary = torch.full((1, 1, 9, 20), 3.0)  # positive: probably background
        >>> unary[..., 4, :] = -3  # negative: probably a curve
        >>> unary[..., 4, 9:11] = 0.3  # the gap
        >>> direction = torch.zeros(1, 2, 9, 20)
        >>> direction[:, 1] = 1  # along x
        >>> estimate = curvnet.CurvatureLayer()(curvnet.Evidence(unary, direction))
        >>> (unary[0, 0] < 0).sum(1).tolist()  # pixels on the curve in each row, before
        [0, 0, 0, 0, 18, 0, 0, 0, 0]
        >>> (estimate.q[0, 0] > 0.5).sum(1).tolist()  # and after
        [0, 0, 0, 0, 20, 0, 0, 0, 0]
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
        """Find each pixel's probability of lying on a curve, and the curve's direction there.

        Call the layer itself, as ``layer(evidence)``, so that PyTorch's hooks run.

        Args:
            evidence: The `Evidence` for each pixel of B images or volumes of shape S.
            fixed_q: The probabilities from 0 to 1, if you know them already, as one number or a
                tensor of shape ``(B, 1, *S)``. The layer then keeps them and only fits the
                tangents. By default it finds them too.

        Returns:
            An `Estimate` of the same shape and on the same device. It is in float64 if the
            evidence's `unary` is, and otherwise in float32.

        Raises:
            ValueError: If `structure` is "sheet" for a 2D image, if the evidence holds NaN or
                infinity, or if `DataParallel` wraps the layer without its front-end. The values
                inside tensors are checked only on a CPU, and only when no gradient is needed.

        Example:
            One direction in a row of pixels is 31° off. Its neighbours turn it back.

            >>> import torch
            >>> import curvnet
            >>> direction = torch.zeros(1, 2, 1, 9)
            >>> direction[:, 1] = 1  # along x
            >>> direction[0, :, 0, 4] = torch.tensor([0.06, 0.1])  # short, which means unsure
            >>> evidence = curvnet.Evidence(torch.zeros(1, 1, 1, 9), direction)
            >>> estimate = curvnet.CurvatureLayer()(evidence, fixed_q=1.0)
            >>> [round(x, 1) for x in estimate.tangent[0, :, 0, 4].abs().tolist()]  # (y, x)
            [0.0, 1.0]
        """
        evidence = in_full_precision(evidence)
        if getattr(self, "_is_replica", False):
            _check_on_own_gpu(evidence.unary)
        q = None if fixed_q is None else as_field(fixed_q, evidence.unary)
        with full_precision(evidence.unary):
            if evidence.mask is not None and holds_data(evidence.mask) and evidence.mask.numel():
                return self._solve(ChosenPixels(evidence.mask[:, 0], self.reach), evidence, q)
            if self._should_solve_in_blocks(evidence, q):
                return packing.in_blocks(self._solve_grid, evidence, q, self.overlap, self.stride)
            return self._solve_grid(evidence, q)

    def energy(self, evidence: Evidence, estimate: Estimate) -> Tensor:
        """The cost of an estimate under this layer's settings. Lower is better.

        This is the energy in the class's description, averaged over all ways to switch the sites on
        or off with the probabilities q (Marin et al., equation 12). Where every q is 0 or 1, it is
        that energy itself. It has gradients, so it can serve as a loss that needs no labels.

        Args:
            evidence: The `Evidence` for each pixel of B images or volumes.
            estimate: The probabilities, tangents and points to judge, of the same shape. They need
                not come from this layer.

        Returns:
            One value for each item of the batch, shape ``(B,)``.

        Raises:
            ValueError: If `structure` is "sheet" for a 2D image.

        Example:
            Five pixels lie in a straight row, so no bend is charged. Each costs its `unary` of −3,
            and each of the four pairs earns γ twice: 5 × −3 − 4 × 2 × 0.25 = −17.

            >>> import torch
            >>> import curvnet
            >>> direction = torch.zeros(1, 2, 1, 5)
            >>> direction[:, 1] = 1  # along x
            >>> evidence = curvnet.Evidence(torch.full((1, 1, 1, 5), -3.0), direction)
            >>> layer = curvnet.CurvatureLayer(gamma=0.25)
            >>> round(layer.energy(evidence, layer(evidence, fixed_q=1.0)).item(), 3)
            -17.0
        """
        evidence = blank_outside_mask(in_full_precision(evidence))
        q = as_field(estimate.q, evidence.unary)
        q = q if evidence.mask is None else q * evidence.mask
        layout = self._every_pixel(evidence)
        energy = self._problem(layout, evidence).energy
        pixel = min(spacing_of(evidence.spacing, q.ndim - 2))
        offset = subtract(packed(layout, estimate.point.to(q.dtype) / pixel), energy.anchor)
        axis = unit(packed(layout, estimate.tangent.to(q.dtype)))
        tangents = through(energy.anchor, offset, axis, self._is_sheet)
        return expected_energy(layout.pairs, energy, tangents, *packed(layout, q)).sum(-1)

    def free_energy(self, evidence: Evidence, estimate: Estimate) -> Tensor:
        """The quantity that the layer lowers: `energy` minus the entropy of q.

        The entropy measures how undecided the probabilities are. It is ln 2 for a pixel with
        q = 0.5, and 0 for one with q = 0 or 1. Subtracting it keeps q away from 0 and 1 where the
        evidence is weak. Up to a constant, the result is minus the paper's lower bound
        (Marin et al., equation 7).

        Args:
            evidence: As in `energy`.
            estimate: As in `energy`. The errors are the same too.

        Returns:
            One value for each item of the batch, shape ``(B,)``, with gradients.

        Example:
            Five pixels in a row have no cost and no reward, so each stays at q = 0.5. Only the
            entropy is left, which gives −5 ln 2.

            >>> import torch
            >>> import curvnet
            >>> direction = torch.zeros(1, 2, 1, 5)
            >>> direction[:, 1] = 1  # along x
            >>> evidence = curvnet.Evidence(torch.zeros(1, 1, 1, 5), direction)
            >>> layer = curvnet.CurvatureLayer(gamma=0.0)
            >>> round(layer.free_energy(evidence, layer(evidence)).item(), 2)
            -3.47
        """
        q = estimate.q if evidence.mask is None else estimate.q * evidence.mask
        return self.energy(evidence, estimate) - entropy(q).flatten(1).sum(1)

    @property
    def overlap(self) -> int:
        """The margin in pixels that a tile needs to give nearly the whole image's result."""
        return math.ceil(BLOCK_OVERLAP * self.reach)

    @property
    def stride(self) -> int:
        """A tile must start at a multiple of this, so that its q are updated in the same order.

        The order follows a pattern of colours that repeats every `stride` pixels. See `Colouring`.
        """
        return int(self.reach) + 1

    def bytes_per_site(self, dimensions: int) -> float:
        """The peak memory for each pixel with the "tensor" backend, without gradients."""
        factor = {"squared": 1.0, "absolute": 1.2, "cocircular": 2.0}[self.curvature]
        return factor * PAIR_BYTES[dimensions] * len(steps_within(self.reach, dimensions))

    def arguments(self) -> dict[str, Any]:
        """The settings that affect the result, with learned constants at their current values."""
        return {
            name: getattr(self, name)
            for name in (*RANGES, *OPTIONS)
            if name not in RESULT_NEUTRAL_OPTIONS
        }

    def extra_repr(self) -> str:
        """Every constant, and each option that is not at its default."""
        defaults = inspect.signature(CurvatureLayer).parameters
        shown = ["iterations", "curvature"]
        shown += [x for x in OPTIONS if x not in shown and getattr(self, x) != defaults[x].default]
        options = [f"{name}={getattr(self, name)!r}" for name in shown]
        return ", ".join([*options, super().extra_repr()])

    @property
    def _is_sheet(self) -> bool:
        return self.structure == "sheet"

    @property
    def _curvature_term(self) -> Curvature:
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
        if self._is_sheet and dimensions == 2:
            raise ValueError("structure is 'sheet', but the evidence is an image: pass a volume")
        sigma, gamma, beta, damping = (
            x.to(evidence.unary).reshape(()) if isinstance(x, Tensor) else float(x)
            for x in (self.sigma, self.gamma, self.beta, self.damping)
        )
        sites = packing.sites_of(layout, evidence, sigma, self.backend)
        energy = Energy(
            *sites[:4],
            weight=1.0,
            curvature=self._curvature_term,
            curvature_weight=self.curvature_weight,
            gamma=gamma,
            beta=beta,
            truncation=self.truncation,
        )
        colouring = Colouring(sites.colour, self.stride**dimensions)
        return Problem(layout.pairs, colouring, energy, damping, self._is_sheet)

    def _solve(
        self, layout: Layout, evidence: Evidence, fixed_q: Tensor | None, **changes: Any
    ) -> Estimate:
        problem = self._problem(layout, evidence)
        if fixed_q is not None:
            fixed_q = packed(layout, fixed_q)[0].where(problem.colouring.colour >= 0, 0.0)
        if is_cpu_no_grad(problem.energy, fixed_q):
            packing.check_values(problem.energy, fixed_q)
        tangents, q, history = solve(problem, replace(self._schedule, **changes), fixed_q)
        pixel = min(spacing_of(evidence.spacing, len(tangents.axis)))
        point = tangents.point if pixel == 1 else scale(tangents.point, pixel)
        found = [(q,), tangents.axis, point]
        if self.curvature == "cocircular" and not self._is_sheet:
            given = layout.pairs, self._curvature_term, tangents, q, float(self.reach)
            bend = run_stage(curvature_vector, *given, backend=self.backend)
            found.append(((dot(bend, bend) + TINY).sqrt() / pixel,))
        return replace(packing.estimate_of(layout, evidence, found), free_energy=history)

    def _solve_grid(self, evidence: Evidence, fixed_q: Tensor | None) -> Estimate:
        grid, is_near = self._every_pixel(evidence), self._near_likely(evidence, fixed_q)
        if is_near is None:
            return self._solve(grid, blank_outside_mask(evidence), fixed_q)
        far = sparsity.recomputed(
            lambda: self._solve(grid, sparsity.with_unit_direction(evidence), None, iterations=0),
            evidence.unary,
        )
        near = self._solve(ChosenPixels(is_near[:, 0], self.reach), evidence, None)
        return sparsity.merged(is_near, near, far)

    def _near_likely(self, evidence: Evidence, fixed_q: Tensor | None) -> Tensor | None:
        """The only pixels that need solving, unless all do: for exact gradients, or the energy."""
        is_exact = self.backward_iterations is None or self.tolerance is not None
        needs_all = is_exact or self.record_energy or self.algorithm != "variational"
        is_plain = fixed_q is None and evidence.mask is None and self.iterations and not needs_all
        if not (is_plain and sparsity.may_pay(evidence.unary)):
            return None
        coupling = max(2 * torch.as_tensor(self.gamma).item(), self.curvature_weight)
        return sparsity.near_likely(evidence.unary, self.reach, coupling)

    def _should_solve_in_blocks(self, evidence: Evidence, fixed_q: Tensor | None) -> bool:
        """Whether this is a large grid for the CPU's kernels, and nothing needs it in one piece.

        Gradients, the recorded energy and the test against `tolerance` all need the whole grid.
        """
        shape, schedule = evidence.unary.shape[2:], self._schedule
        constants = self.sigma, self.gamma, self.beta, self.damping
        return (
            math.prod(shape) > 2 * BLOCK_EDGE[len(shape)] ** len(shape)
            and path_on(evidence.unary.device, schedule.backend) == "llvm"
            and schedule.algorithm == "variational"
            and schedule.tolerance is None
            and not schedule.record_energy
            and is_cpu_no_grad(*vars(evidence).values(), *constants, fixed_q)
        )


def _check_on_own_gpu(unary: Tensor) -> None:
    """Refuse a layer that `DataParallel` wraps without its front-end.

    DataParallel splits only tensors. It would hand every GPU the whole `Evidence`, still on the
    first GPU, and the result would hold each item several times.
    """
    if unary.is_cuda and unary.device.index != torch.cuda.current_device():
        raise ValueError(
            "DataParallel cannot split Evidence: wrap the network and its layer as one"
        )
