"""Vesselness for a network's probabilities, with gradients that are bounded and cheap."""

import torch
from torch import Tensor

from curvnet import sparsity
from curvnet.fields import spacing_of
from curvnet.frontends.classical.multiscale import Weighing, weigh_scales
from curvnet.frontends.classical.vesselness import VesselnessFrontEnd
from curvnet.frontends.filters.hessian import with_bounded_gradients
from curvnet.frontends.filters.scale_space import blur_each
from curvnet.frontends.filters.stencils import Stencil
from curvnet.kernels.windows import largest_within

# The default radii go on up to this many voxels, at full size.
WIDEST = 32.0
# In a volume, the Hessians pass gradients at this share of the voxels: those nearest to an axis.
SHARE_WITH_GRADIENTS = 1 / 16


class ProbabilityTubes(VesselnessFrontEnd):
    # Probabilities have neither padding nor hot pixels, and a network's patches are too small to
    # shrink. So the handling of outliers and the shrunk copies are both turned off.
    constants = VesselnessFrontEnd.constants._replace(largest_radius=0.0, robust=False)

    def _radii(self, dimensions: int) -> list[float]:
        widest = WIDEST * min(spacing_of(self.spacing, dimensions))
        return self.radii or [*super()._radii(dimensions), widest]

    def _blurred(self, grey: Tensor) -> list[Tensor]:
        if self.radii:
            return super()._blurred(grey)
        radii, blurs = zip(*self._scales(grey.ndim - 1), strict=True)
        count = sum(x < 1.01 * self._radii(grey.ndim - 1)[1] for x in radii)
        blurred = [*blur_each(grey, blurs[:count])]
        # The widest scales see only what is solid, so that noise and meshes are no vessels.
        smooth = blurred[2][:, *[slice(1, -1)] * (grey.ndim - 1)]
        solid = ((smooth - 0.6) / 0.3).clamp(0, 1)
        return [*blurred, *blur_each(solid, blurs[count:], repeats=True)]

    def _weighed(self, blurred: list[Tensor], how: Weighing) -> tuple[Tensor, ...]:
        first, dense = blurred[0], super()._weighed
        is_trained = first.requires_grad and torch.is_grad_enabled()
        if not (is_trained and first.ndim == 4 and sparsity.may_pay(first[:1])):
            return with_bounded_gradients(lambda x: dense(blurred, how._replace(steady=x)), first)
        with torch.no_grad():
            fields = dense(blurred, how)
            nearness = (fields[0][:, :1] + largest_within(fields[0][:, :1], 3)).flatten(1)
            count = int(SHARE_WITH_GRADIENTS * nearness.shape[1])
            chosen = nearness.topk(count, sorted=False).indices.sort().values
        views = Stencil(first.shape[1:]).around_each([x.flatten(1) for x in blurred], chosen)
        steady = (torch.stack(x, 1) for x in weigh_scales(views, how._replace(steady=True)))
        return tuple(
            exact.flatten(2)
            .scatter_add(2, chosen[:, None].expand_as(x), x - x.detach())
            .view_as(exact)
            for exact, x in zip(fields, steady, strict=True)
        )
