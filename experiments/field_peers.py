"""How far do a filter, a threshold and thinning get on real fields, tuned on each one's truth?"""

from collections import defaultdict
from collections.abc import Container, Iterator, Sequence

import datasets
import fields
import numpy as np
from reporting import header, parser, row
from scipy import ndimage
from skimage.filters import sato
from skimage.morphology import remove_small_objects, skeletonize

from curvnet import metrics

# The shares of an image that a threshold may keep.
SHARES = (0.01, 0.02, 0.035, 0.06, 0.1, 0.15, 0.22, 0.3)
SIGMAS = ((1, 1.5), (1.5, 2.5), (2.5, 4), (3, 5, 8))


def skeletons(
    image: np.ndarray, spacing: Sequence[float], only: Container[str] | None = None
) -> Iterator[tuple[str, np.ndarray]]:
    """Each setting with its skeleton of the bright structures, less pieces under 20 pixels."""
    responses = {
        f"blur {x}": ndimage.gaussian_filter(image, x / np.array(spacing)) for x in (1, 2.5)
    }
    if image.ndim == 2:
        responses |= {f"Sato {x}": sato(image, x, black_ridges=False) for x in SIGMAS}
    for name, response in responses.items():
        for share, level in zip(SHARES, np.quantile(response, 1 - np.array(SHARES)), strict=True):
            setting = f"{name}, the top {share:.1%}"
            if only is None or setting in only:
                thin = skeletonize(response > level) > 0
                yield setting, remove_small_objects(thin, max_size=19, connectivity=image.ndim)


def main() -> None:
    data = parser(__doc__).parse_args().data
    header("field", "best setting", "F")
    for field in (*fields.PICTURES, *fields.STACKS):
        counts = defaultdict(list)
        for scan in fields.scans(data, field):
            image = -scan.image if scan.polarity == "dark" else scan.image
            for setting, thin in skeletons(image, scan.spacing):
                counts[setting].append(scan.counts(np.argwhere(thin) * scan.spacing))
        best = max(counts, key=lambda setting: fields.pooled(counts[setting])[0])
        row(field, best, fields.pooled(counts[best])[0])

    counts = defaultdict(list)
    for retina in datasets.drive(data, "test"):
        # The nearest pixel within the field of view stands in for those outside it.
        inner = ndimage.binary_erosion(retina.field_of_view, iterations=4)
        nearest = ndimage.distance_transform_edt(~inner, return_indices=True)[1]
        for setting, thin in skeletons(-retina.image[1].numpy()[tuple(nearest)], (1, 1)):
            if setting.startswith("Sato"):
                outside = ~retina.field_of_view
                found = metrics.edge_counts(
                    thin & inner, retina.labels, [0.5], tolerance=2, ignore=outside
                )
                counts[setting].append(found)
    best = max(counts, key=lambda setting: metrics.ods(counts[setting]).f)
    row("DRIVE test, green", best, metrics.ods(counts[best]).f)


if __name__ == "__main__":
    main()
