"""What does the layer add behind `vessels2d` on the real fields, each at its best threshold?"""

from collections import defaultdict
from dataclasses import replace

import fields
import numpy as np
import torch
from reporting import header, parser, row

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
                    points = fields.points_of(curvnet.trace(estimate, threshold=q)[0])
                    counts[name, (shift, q), field].append(scan.counts(points))
    header("arm", "shift of λ", "least q", *fields.PICTURES, "mean F", "with a threshold per field")
    for name in layers:
        f = np.array(
            [[fields.pooled(counts[name, c, x])[0] for x in fields.PICTURES] for c in CUTS]
        )
        best = f.mean(1).argmax()
        row(name, *CUTS[best], *f[best], f[best].mean(), f.max(0).mean())


if __name__ == "__main__":
    main()
