"""Train `vessels2d` on through its layer, on generated images, for `layer_gain.py --model`."""

import time
from dataclasses import replace
from pathlib import Path

import torch
from reporting import parser
from train_shipped import Optimiser, Pool, loss_of

import curvnet
from curvnet.detectors import files


def main() -> None:
    arguments = parser(__doc__, data=False)
    arguments.add_argument("--out", type=Path, required=True)
    arguments.add_argument("--minutes", type=float, default=5, help="of processor time")
    options = arguments.parse_args()
    model = curvnet.load("vessels2d").requires_grad_().to(options.device)
    network, pool = model.front_end.network, Pool(0)
    weights, constants = Optimiser(network), torch.optim.Adam(model.layer.parameters(), 0.01)
    start, steps = time.process_time(), 0
    while (progress := (time.process_time() - start) / (60 * options.minutes)) < 1:
        image, unit, targets = pool.batch((96, 96), 6)
        targets = type(targets)(*(x.to(options.device) for x in targets))
        evidence = network(image.to(options.device), unit.to(options.device))
        q = model.solve(evidence).q
        loss = loss_of(replace(evidence, unary=-q.logit(1e-6)), targets)
        model.zero_grad()
        loss.backward()
        if torch.nn.utils.clip_grad_norm_(model.parameters(), 2.0).isfinite():
            weights.step(0.1 * (1 - progress))
            constants.step()
        steps += 1
    files.save(model, options.out)
    print(
        f"{steps} steps:", {x: float(getattr(model.layer, x)) for x in ("sigma", "gamma", "beta")}
    )


if __name__ == "__main__":
    main()
