"""A label's axis as voxels. This thinning is quick enough for every step of a training."""

import numpy as np
from scipy import ndimage


def thinned(mask: np.ndarray) -> np.ndarray:
    """The mask thinned to one voxel. Stored checkpoints hold a checksum of it, so it must stay."""
    from skimage.morphology import skeletonize

    skeleton = skeletonize(mask)
    # Thinning in 3D can erase a whole bar of even width. So widen any piece that has vanished by
    # one voxel, and thin it again.
    pieces, count = ndimage.label(mask, np.ones((3,) * mask.ndim))
    vanished = np.setdiff1d(np.arange(1, count + 1), pieces[skeleton])
    if len(vanished):
        lost = np.isin(pieces, vanished)
        skeleton |= skeletonize(ndimage.binary_dilation(lost, np.ones((2,) * mask.ndim))) & lost
    return skeleton
