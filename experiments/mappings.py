"""Is a λ-mapping that is trained briefly better than the default one?

Every mapping, the default too, is scored at its best threshold. On DRIVE that is chosen on the
training images, and on BSDS500 it is the ODS.
"""

import itertools

import bsds_network
import datasets
import numpy as np
import retinas as retina_scores
import torch
from fitting import fit, patches
from reporting import header, parser, row

import curvnet
from curvnet import metrics
from curvnet.detectors.model import Model
from curvnet.detectors.settings import MAPPINGS, Settings

# A patch's edge and the patches in a step, for DRIVE and for BSDS500.
BATCHES = (448, 1), (224, 3)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--minutes", type=float, default=1.0)
    arguments.add_argument("--mappings", nargs="+", default=["network"], choices=MAPPINGS)
    options = arguments.parse_args()
    retinas = list(datasets.drive(options.data, "training"))[:8]
    test = list(datasets.drive(options.data, "test"))
    photos = itertools.islice(datasets.bsds500(options.data, "train"), 100)
    sets = retina_scores.examples_of(retinas), [bsds_network.example(x) for x in photos]
    header("mapping", "DRIVE test, F", "route F", "BSDS500 test, crisp ODS")
    for kind in ("default", *options.mappings):
        vessels, edges = curvnet.VesselDetector(polarity="dark"), curvnet.EdgeDetector()
        if kind != "default":
            torch.manual_seed(0)
            vessels = Model(Settings(front_end=kind, polarity="dark")).to(options.device)
            edges = Model(Settings(task="edges", front_end=kind)).to(options.device)
            # Large patches, since the front-ends take the noise and the range from what they see.
            for model, examples, batch in zip((vessels, edges), sets, BATCHES, strict=True):
                fit(model, patches(examples, *batch), options.minutes, bfloat16=False)
        scores = retina_scores.evaluate(vessels, retinas, test)
        counts = (
            metrics.edge_counts(
                edges(photo.image[None].to(options.device)).rasterize()[0, 0],
                photo.labels,
                np.array([0.1, 0.15, 0.22, 0.32, 0.5, 0.8, 0.92, 0.98]),
                thin=False,
            )
            for photo in datasets.bsds500(options.data, "test")
        )
        row(kind, *scores, metrics.ods(counts).f)


if __name__ == "__main__":
    main()
