"""What does ``curvnet train --snap`` recover, when DRIVE's training labels lie a few pixels off?

Six training masks are warped by a smooth random field. "Again" goes on from the snapped run's model
with --init, so that the labels are snapped anew to that network's own evidence.
"New" trains a U-Net from nothing, in place of the shipped network.
"""

import tempfile
from pathlib import Path

import datasets
import fields
import numpy as np
import retinas
from reporting import header, parser, row
from scipy import ndimage
from trained import trained

import curvnet

# In pixels: the blur that makes the field smooth.
SMOOTHNESS = 12
ARMS = "plain", "snapped", "again", "new", "new-snapped"
NEW = ["--front-end", "unet", "--steps", 1000]


def warped(mask: np.ndarray, rms: float, rng: np.random.Generator) -> np.ndarray:
    """Each pixel moves by `rms` along each axis."""
    field = ndimage.gaussian_filter(rng.standard_normal((2, *mask.shape)), SMOOTHNESS, axes=(1, 2))
    places = np.indices(mask.shape) + field * rms / field.std()
    return ndimage.map_coordinates(mask.astype(np.float32), places, order=1) > 0.4


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--rms", type=float, nargs="+", default=[2, 3])
    arguments.add_argument("--arms", nargs="+", default=ARMS, choices=ARMS)
    arguments.add_argument("--snap", type=float, default=8)
    options = arguments.parse_args()
    given, test = fields.drive(options.data, "training")[:6], fields.drive(options.data, "test")
    strict = list(datasets.drive(options.data, "test"))
    header("labels off by", "their F", "training", "F", "route F", "F, one-to-one")
    for rms in options.rms:
        rng = np.random.default_rng(0)
        masks = [warped(x.mask, rms, rng) for x in given]
        pairs = zip(given, map(curvnet.trace_mask, masks), strict=True)
        own = fields.pooled(scan.counts(fields.points_of(graph)) for scan, graph in pairs)[0]
        with tempfile.TemporaryDirectory() as folder:
            first, snap = Path(folder, "snapped/model.safetensors"), ["--snap", options.snap]
            flags = {"plain": [], "snapped": snap, "again": [*snap, "--init", first]}
            flags |= {"new": NEW, "new-snapped": [*NEW, *snap]}
            for arm in options.arms:
                more = *flags[arm], "--device", options.device
                model = curvnet.load(trained(Path(folder, arm), given, *more, masks=masks))
                graphs = [curvnet.trace_scan(x.path, model, device=options.device) for x in test]
                both = fields.Scores.total(map(fields.Scan.scores, test, graphs)).both
                row(f"{rms:g}", own, arm, *both, retinas.score(graphs, strict))


if __name__ == "__main__":
    main()
