"""What does a backward pass through the layer cost, on the kernels and on the tensor path?"""

from collections.abc import Callable

import torch
from monai.networks.nets import UNet
from reporting import header, parser, row
from timing import seconds
from torch.utils.data import default_collate

import curvnet
from curvnet import synthetic
from curvnet.detectors.model import Model
from curvnet.detectors.settings import Settings
from curvnet.losses import Targets
from curvnet.losses.objective import objective, optimiser

WARM_UP_STEPS = 150


def kept_megabytes(loss: Callable[[], torch.Tensor]) -> float:
    kept = {}

    def keep(x: torch.Tensor) -> torch.Tensor:
        kept[x.untyped_storage().data_ptr()] = x.untyped_storage().nbytes()
        return x

    with torch.autograd.graph.saved_tensors_hooks(keep, lambda x: x):
        loss()
    return sum(kept.values()) / 1e6


def dense(items: int, shape: tuple[int, ...], device: str) -> None:
    unary, direction = (
        torch.randn(items, channels, *shape, device=device).requires_grad_()
        for channels in (1, len(shape))
    )

    def loss(backend: str) -> torch.Tensor:
        estimate = curvnet.CurvatureLayer(backend=backend)(curvnet.Evidence(unary, direction))
        return estimate.q.sum() + estimate.point.square().sum() + estimate.tangent.sum()

    backends = "tensor", "auto"
    slow, fast = seconds(*(lambda x=x: loss(x).backward() for x in backends), repeats=7)
    much, little = (kept_megabytes(lambda x=x: loss(x)) for x in backends)
    name, times = "×".join(map(str, (items, *shape))), (f"{1e3 * x:.0f}" for x in (slow, fast))
    row(name, *times, slow / fast, round(much), round(little), f"{little / much:.3f}", digits=2)


def behind_a_network(device: str) -> None:
    """A step of a U-Net on 64³, alone and through the adapter and the layer."""
    sample = synthetic.vessel_tree((64,) * 3, seed=1)
    image, mask = sample.image[None].to(device), sample.mask[None].float().to(device)
    network = UNet(3, 1, 1, (16, 32, 64), (2, 2), num_res_units=2).to(device)
    head = torch.nn.Sequential(curvnet.frontends.LogitAdapter(), curvnet.CurvatureLayer())
    targets = Targets.from_mask(sample.mask[0])

    def alone() -> torch.Tensor:
        return torch.nn.functional.binary_cross_entropy_with_logits(network(image), mask)

    header("a step on 64³", "s", "÷ the network alone", "bytes a voxel kept")
    # Adding the label stands in for training.
    for name, known in (("a network that finds the tree", 12 * mask - 6), ("an untrained one", 0)):

        def through(known: torch.Tensor | float = known) -> torch.Tensor:
            return curvnet.losses.total(head(network(image) + known), targets, thin=True)

        plain, whole = seconds(*(lambda x=x: x().backward() for x in (alone, through)), repeats=3)
        row(name, whole, whole / plain, round(kept_megabytes(through) * 1e6 / 64**3), digits=1)


def steps(device: str) -> None:
    """As in training, the network first learns alone, which leaves the layer the likely sites."""
    samples = [synthetic.training_sample((96, 96), seed=seed) for seed in range(8)]
    pairs = [(x.image, Targets.from_graph(x.graph, (96, 96))) for x in samples]
    image, targets = default_collate(pairs)
    image, model = image.to(device), Model(Settings()).to(device)
    adam = optimiser(model)

    def step(progress: float, reach: float = 1.0) -> None:
        model.layer.reach = reach
        adam.zero_grad()
        objective(model, image, targets, progress).backward()
        adam.step()

    for _ in range(WARM_UP_STEPS):
        step(0.0)
    for group in adam.param_groups:
        group["lr"] = 0.0
    share = (model.evidence(image).unary < model.constants.site_unary).float().mean()
    header(
        f"a step of the U-Net on 8×96×96, with {share:.0%} of the pixels as sites", "ms", "ratio"
    )
    times = seconds(lambda: step(0.0), lambda: step(1.0), lambda: step(1.0, 5.0), repeats=61)
    for name, time in zip(("alone", "with its layer", "at reach 5"), times, strict=True):
        row(name, f"{1e3 * time:.0f}", time / times[0], digits=2)


def main() -> None:
    device = parser(__doc__, data=False).parse_args().device
    torch.manual_seed(0)
    columns = "tensor path, ms", "kernels, ms", "times as fast", "MB kept", "MB kept", "share"
    header("the dense layer, forward and backward", *columns)
    dense(8, (96, 96), device)
    dense(1, (32, 32, 32), device)
    behind_a_network(device)
    steps(device)


if __name__ == "__main__":
    main()
