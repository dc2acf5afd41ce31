"""How far each voxel's colour lies from that of its surroundings.

In that picture every line is bright, whether it was bright, dark or only of another colour.
"""

import numpy as np

# The surroundings' colour is a median of this many voxels along each axis in turn.
SAMPLES = 13
# A difference in brightness counts for less than one in hue, since shadows and gloss make it too.
BRIGHTNESS_WEIGHT = 0.5


def departure(image: np.ndarray, steps: tuple[int, ...]) -> np.ndarray:
    """The departure ``(*S)`` of an image ``(C, *S)``.

    A median keeps the step between two large areas where it is, so no line appears along it.

    Args:
        steps: For each axis, how many voxels apart the median's samples lie. It removes the lines
            that are narrower than `SAMPLES` / 2 steps.
    """
    ground, half = image, SAMPLES // 2
    for axis, step in enumerate(steps, 1):
        size = image.shape[axis]
        index = np.arange(size)[:, None] + step * np.arange(-half, half + 1)
        around = np.moveaxis(ground, axis, -1)[..., index.clip(0, size - 1)]
        ground = np.moveaxis(np.sort(around)[..., half], -1, axis)
    change = image - ground
    brightness = change.mean(0)
    return np.sqrt((BRIGHTNESS_WEIGHT * brightness) ** 2 + ((change - brightness) ** 2).mean(0))
