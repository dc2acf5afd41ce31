"""How fast are Triton's kernels on this machine's GPU, beside the tensor path? It needs no data."""

import os
import warnings
from collections.abc import Callable
from functools import partial
from unittest import mock

import torch
from reporting import header, parser, row
from skimage.data import astronaut
from timing import seconds

import curvnet


def on_path(backend: str, job: Callable[[], torch.Tensor]) -> torch.Tensor:
    with mock.patch.dict(os.environ, CURVNET_BACKEND=backend):
        return job()


def jobs(device: str, size: int) -> dict[str, Callable[[], torch.Tensor]]:
    def detection(detector: torch.nn.Module, image: torch.Tensor) -> Callable[[], torch.Tensor]:
        detector, image = detector.to(device), image.to(device)
        return lambda: detector(image).q

    def training(*shape: int) -> Callable[[], torch.Tensor]:
        unary, direction = (torch.randn(1, n, *shape, device=device) for n in (1, len(shape)))
        evidence, layer = (
            curvnet.Evidence(unary.requires_grad_(), direction),
            curvnet.CurvatureLayer(),
        )
        return lambda: torch.autograd.grad(layer(evidence).q.square().sum(), unary)[0]

    photo = torch.from_numpy(astronaut()).permute(2, 0, 1)[None, :, : 4 * size, : 4 * size] / 255
    volume = curvnet.synthetic.vessel_tree((size,) * 3, noise=0.1).image[None]
    return {
        f"EdgeDetector, {photo.shape[2]}²": detection(curvnet.EdgeDetector(), photo),
        f"VesselDetector, {size}³": detection(curvnet.VesselDetector(), volume),
        f"vessels3d, {size}³": detection(curvnet.load("vessels3d"), volume),
        f"the dense layer, forward and backward, {2 * size}²": training(2 * size, 2 * size),
    }


def main() -> None:
    arguments = parser(__doc__, data=False)
    arguments.add_argument("--size", type=int, default=128, help="the edge of the volume")
    arguments.add_argument("--repeats", type=int, default=9)
    arguments.set_defaults(device="cuda")
    options = arguments.parse_args()
    if options.device.startswith("cuda") and not torch.cuda.is_available():
        raise SystemExit("torch finds no CUDA device")
    # After a fallback, both columns would time the tensor path.
    warnings.filterwarnings("error", "curvnet's Triton kernels")
    header("work", "tensor path, ms", "Triton, ms", "times as fast", "mean difference")
    for name, job in jobs(options.device, options.size).items():
        paths = [partial(on_path, backend, job) for backend in ("tensor", "triton")]
        difference = float((paths[0]() - paths[1]()).abs().mean())
        slow, fast = seconds(*paths, repeats=options.repeats, warm=False)
        row(name, 1e3 * slow, 1e3 * fast, slow / fast, f"{difference:.1e}", digits=1)


if __name__ == "__main__":
    main()
