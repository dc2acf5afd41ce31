"""Writes the model of the current format version, and its output, that later releases must open.

Run it once for each new version. Never replace the files of a version that has been released.
"""

from pathlib import Path

import torch
from safetensors.torch import save_file
from torch.utils.data import default_collate

from curvnet import synthetic
from curvnet.models.files import FORMAT_VERSION, load, save
from curvnet.models.model import Model, Settings
from curvnet.models.objective import objective, optimiser
from curvnet.targets import Targets

if __name__ == "__main__":
    torch.manual_seed(0)
    samples = [synthetic.vessel_tree((32, 32), seed=seed) for seed in range(9)]
    batch = default_collate([(x.image, Targets.from_graph(x.graph, (32, 32))) for x in samples[1:]])
    model = Model(Settings(widths=(4, 4)))
    adam = optimiser(model, 0.03)
    for step in range(100):
        adam.zero_grad()
        objective(model, *batch, step / 100).backward()
        adam.step()
    path = Path(__file__).with_name(f"version{FORMAT_VERSION}.safetensors")
    save(model, path)
    image = samples[0].image[None]
    estimate = load(path)(image)
    on = estimate.q[0, 0] > 0.5
    expected = {
        x: getattr(estimate, x)[0, :, on].contiguous() for x in ("point", "tangent", "radius")
    }
    save_file({"image": image, "q": estimate.q, **expected}, path.with_stem(f"{path.stem}-output"))
