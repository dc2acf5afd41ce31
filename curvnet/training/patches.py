"""Random patches that favour structure, and their augmentation."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import default_collate

from curvnet.frontends.statistics.levels import Levels
from curvnet.labels.example import Example, on_curves
from curvnet.labels.targets import Targets
from curvnet.training.batches import Batch

# The share of patches that are placed on a labelled curve. The others fall anywhere.
ON_STRUCTURE = 0.7
# Spacings that differ by less than this share count as equal. Such images may share a batch, and
# such axes may be swapped.
SPACING_TOLERANCE = 0.1
SMALLEST_PATCH = 16


class Patches:
    """Cuts batches from examples. The same random generator gives the same batch.

    Args:
        edge: A patch's size along each axis. It is less along an axis if every example is smaller.
        levels: One entry per example, for a front-end that needs those of the whole image.
        shares: How often each example is drawn, which is given only for a shipped network.
            `levels` without `shares` mean a classical front-end, whose contrast is not augmented.
    """

    def __init__(
        self,
        examples: Sequence[Example],
        edge: int,
        *,
        augment: bool = True,
        levels: Sequence[Levels] | None = None,
        shares: Sequence[float] | None = None,
    ) -> None:
        self.examples = examples
        self.augment, self.levels = augment, levels
        self.shares = None if shares is None else np.array(shares)
        largest = np.max([example.image.shape[1:] for example in examples], 0)
        self.size = largest.clip(SMALLEST_PATCH, edge)
        self.spacings = np.array([example.stretch for example in examples])
        self.sites = [on_curves(example.targets).nonzero().numpy() for example in examples]

    def batch(self, count: int, rng: np.random.Generator) -> Batch:
        first = int(self._choose_examples(np.arange(len(self.examples)), None, rng))
        spacing = self.examples[first].stretch
        alike = np.flatnonzero(np.isclose(self.spacings, spacing, rtol=SPACING_TOLERANCE).all(1))
        chosen = [first, *self._choose_examples(alike, count - 1, rng)]
        image, targets = default_collate([self._cut_patch(index, rng) for index in chosen])
        if self.levels is None:
            return Batch(image, targets, spacing)
        fields = zip(*(self.levels[index] for index in chosen), strict=True)
        return Batch(image, targets, spacing, Levels(*map(torch.cat, fields)))

    def _choose_examples(
        self, indices: np.ndarray, count: int | None, rng: np.random.Generator
    ) -> np.ndarray:
        odds = None if self.shares is None else self.shares[indices] / self.shares[indices].sum()
        return rng.choice(indices, count, p=odds)

    def _cut_patch(self, index: int, rng: np.random.Generator) -> tuple[Tensor, Targets]:
        example, sites = self.examples[index], self.sites[index]
        shape, spacing = np.array(example.image.shape[1:]), self.spacings[index]
        order = rng.permutation(len(shape))
        while not np.allclose(spacing[order], spacing, rtol=SPACING_TOLERANCE):
            order = rng.permutation(len(shape))
        size = self.size[order.argsort()] if self.augment else self.size
        on_structure = len(sites) and rng.random() < ON_STRUCTURE
        inside = rng.choice(sites) if on_structure else rng.integers(shape)
        start = (inside - rng.integers(size // 8, size - size // 8)).clip(0, (shape - size).clip(0))
        image, targets = _padded(example.crop(list(map(slice, start, start + size))), size)
        if not self.augment:
            return image, targets
        image, targets = turned(image, targets, order.tolist(), rng.random(len(shape)) < 0.5)
        if self.levels is None or self.shares is not None:
            gains = rng.uniform(0.8, 1.1) + rng.uniform(0, 0.1, (len(image), *[1] * len(shape)))
            image = image ** rng.uniform(0.8, 1.25) * torch.from_numpy(gains).float()
        return image, targets


def turned(
    image: Tensor, targets: Targets, order: Sequence[int], flips: Sequence[bool] | np.ndarray
) -> tuple[Tensor, Targets]:
    """Permute the spatial axes and then flip some. The components of the vectors follow."""
    flipped = [axis + 1 for axis, flip in enumerate(flips) if flip]
    image, *fields = (
        x.permute(0, *(a + 1 for a in order)).flip(flipped) for x in (image, *targets)
    )
    signs = image.new_tensor([-1 if flip else 1 for flip in flips]).view(-1, *[1] * len(order))
    moved = Targets(*fields)
    offset, tangent = (x[list(order)] * signs for x in (moved.offset, moved.tangent))
    return image, moved._replace(offset=offset, tangent=tangent)


def _padded(example: Example, size: np.ndarray) -> tuple[Tensor, Targets]:
    """Pad to this size with pixels that do not count. Mirroring the image keeps its noise level."""
    widths = [(0, 0), *((0, missing) for missing in size - example.image.shape[1:])]
    fields = (torch.from_numpy(np.pad(x.float().numpy(), widths)) for x in example.targets)
    return torch.from_numpy(np.pad(example.image.numpy(), widths, "symmetric")), Targets(*fields)
