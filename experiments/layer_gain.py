"""What does the layer add behind `vessels2d` on the real fields, each at its best threshold?"""

from collections import defaultdict
from dataclasses import replace

import fields
import numpy as np
import torch
from reporting import header, pair, parser, row

import curvnet

# A threshold is a shift of λ, as `sensitivity` makes it, or the least q of `trace`.
CUTS = [(shift, 0.5) for shift in (-1.2, -0.8, -0.4, 0.0, 0.4, 0.8)] + [
    (0.0, q) for q in (0.3, 0.7)
]


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--model", default="vessels2d")
    options = arguments.parse_args()
    counts = defaultdict(list)
    for field in fields.PICTURES:
        for scan in fields.scans(options.data, field):
            model = curvnet.load(options.model, polarity=scan.polarity).to(options.device)
            image = torch.from_numpy(scan.image)[None, None].to(options.device)
            evidence = model.evidence(image)
            layers = {"its layer": model.layer, "no layer": curvnet.CurvatureLayer(iterations=0)}
            for name, model.layer in layers.items():
                for shift, q in CUTS:
                    estimate = model.solve(replace(evidence, unary=evidence.unary + shift))
                    estimate = model.with_image(estimate, image)
                    (graph,) = curvnet.trace(estimate, threshold=q)
                    counts[name, (shift, q), field].append(scan.scores(graph))
    header("F / route F", "shift of λ", "least q", *fields.PICTURES, "mean", "each at its best")
    for name in layers:
        both = np.array(
            [[fields.Scores.total(counts[name, c, x]).both for x in fields.PICTURES] for c in CUTS]
        )
        best, each = both[..., 0].mean(1).argmax(), both[..., 0].argmax(0)
        means = (np.nanmean(both[x, range(len(each))], 0) for x in (best, each))
        row(name, *CUTS[best], *map(pair, (*both[best], *means)))


if __name__ == "__main__":
    main()
