"""How do the gradient's norm, the memory and the time of a backward pass grow with iterations?"""

from dataclasses import replace

import torch
from reporting import header, parser, row
from skimage.data import astronaut
from timing import seconds

import curvnet


def main() -> None:
    options = parser(__doc__, data=False).parse_args()
    image = torch.from_numpy(astronaut()[:256, 96:352]).permute(2, 0, 1)[None] / 255
    evidence = curvnet.frontends.GradientFrontEnd()(image.to(options.device))
    torch.manual_seed(0)
    weights = torch.randn(1, 3, 256, 256).to(options.device)

    def run(layer: curvnet.CurvatureLayer) -> tuple[float, float]:
        """The norm of ∂loss/∂λ, and the megabytes that autograd keeps."""
        unary, kept = evidence.unary.clone().requires_grad_(), {}

        def keep(x: torch.Tensor) -> torch.Tensor:
            kept[x.untyped_storage().data_ptr()] = x.untyped_storage().nbytes()
            return x

        with torch.autograd.graph.saved_tensors_hooks(keep, lambda x: x):
            estimate = layer(replace(evidence, unary=unary))
        shift = estimate.point - estimate.point.detach()
        (torch.cat([estimate.q, estimate.q * shift], 1) * weights).sum().backward()
        return float(unary.grad.norm()), sum(kept.values()) / 1e6

    header("backward", "iterations", "gradient's norm", "MB kept", "time ÷ tensor forward")
    for name, last in (("the last 3 (default)", 3), ("all", None)):
        for iterations in (2, 3, 6, 20):
            settings = {"iterations": iterations, "backward_iterations": last}
            layer = curvnet.CurvatureLayer(**settings)
            plain = curvnet.CurvatureLayer(**settings, backend="tensor")
            jobs = lambda x=layer: run(x), lambda x=plain: x(evidence)
            both, forward = seconds(*jobs, repeats=3 if last else 1)
            norm, memory = run(layer)
            row(name, iterations, f"{norm:.1f}", f"{memory:.0f}", both / forward, digits=2)


if __name__ == "__main__":
    main()
