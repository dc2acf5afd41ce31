"""How far is each stage from its floor, the bytes it must move over the memory's bandwidth?

A floor counts each stage's inputs and outputs once, and for the solver also the fields that each
of its passes reads and writes.
"""

from dataclasses import replace

import torch
from reporting import header, parser, row
from skimage.data import astronaut
from timing import seconds
from torch.utils.data import default_collate

import curvnet
from curvnet import synthetic
from curvnet.detectors.edges import EDGE_LAYER
from curvnet.detectors.model import Model
from curvnet.detectors.vessels import SITE_UNARY, VESSEL_LAYER
from curvnet.losses import Targets
from curvnet.losses.objective import objective


def solver_floats(dimensions: int, layer: dict) -> int:
    """For each site: the coupling blocks and ψ_ij of each pass, and the state in and out."""
    neighbours, block = 3**dimensions - 1, (2 * dimensions - 2) ** 2
    passes, colours = layer.get("inner_steps", 4) + 1, 2**dimensions
    pairs = neighbours * (passes * block + 1 + colours)
    return layer["iterations"] * (pairs + 2 * 3 * dimensions * (passes + 3) + 4 * colours)


def main() -> None:
    device = parser(__doc__, data=False).parse_args().device
    source, target = torch.ones(2, 1 << 27, device=device)
    bandwidth = 2 * source.nbytes / seconds(lambda: target.copy_(source))[0]
    header("stage", "ms", "floor, ms", "ratio")
    row(f"copy: {bandwidth / 1e9:.0f} GB/s", "", "", "")

    def stage(name: str, job, floats: float) -> None:
        time, floor = seconds(job, repeats=5)[0], 4 * floats / bandwidth
        row(name, 1e3 * time, f"{1e3 * floor:.2f}", f"{time / floor:.0f}", digits=1)

    photo = torch.from_numpy(astronaut()[:321, :481]).permute(2, 0, 1)[None].contiguous() / 255
    photo, edges, pixels = photo.to(device), curvnet.EdgeDetector(), 321 * 481
    contrast, outlines = edges.front_end(photo), edges(photo)
    stage("edges, 481×321: front-end", lambda: edges.front_end(photo), pixels * (3 + 5))
    stage("layer", lambda: edges.layer(contrast), pixels * (10 + solver_floats(2, EDGE_LAYER)))
    stage("rasterize", outlines.rasterize, pixels * (3 + 1))
    stage("trace", lambda: curvnet.trace(outlines), pixels + 12 * int((outlines.q > 0.5).sum()))

    volume = synthetic.vessel_tree((81, 187, 173), noise=0.1).image[None].to(device)
    vessels, voxels = curvnet.VesselDetector(), volume.numel()
    tubes, axes = vessels.front_end(volume), vessels(volume)
    tubes = replace(tubes, mask=tubes.unary < SITE_UNARY)
    sites = int(tubes.mask.sum()) * solver_floats(3, VESSEL_LAYER)
    stage("vessels, 81×187×173: front-end", lambda: vessels.front_end(volume), voxels * (1 + 8))
    stage("layer", lambda: vessels.layer(tubes), voxels * 7.25 + sites)
    stage("trace", lambda: curvnet.trace(axes), voxels + 16 * int((axes.q > 0.5).sum()))

    samples = [synthetic.training_sample((96, 96), seed=seed) for seed in range(8)]
    image, targets = default_collate(
        [(s.image, Targets.from_graph(s.graph, (96, 96))) for s in samples]
    )
    model: Model = curvnet.load("vessels2d").to(device).train().requires_grad_()
    for name, progress in (("training, 8×96×96: U-Net alone", 0.0), ("with the layer", 1.0)):
        kept: dict[int, int] = {}

        def keep(x: torch.Tensor, kept=kept) -> torch.Tensor:
            kept[x.untyped_storage().data_ptr()] = x.untyped_storage().nbytes()
            return x

        def loss(progress=progress) -> torch.Tensor:
            return objective(model, image.to(device), targets, progress)

        with torch.autograd.graph.saved_tensors_hooks(keep, lambda x: x):
            loss()
        # What autograd keeps is written once and read once.
        stage(name, lambda loss=loss: loss().backward(), 2 * sum(kept.values()) / 4)


if __name__ == "__main__":
    main()
