"""How do the time and the memory of `fit_surface` grow with the number of points?"""

import math
from functools import partial

import torch
from reporting import header, parser, row
from timing import peak_gigabytes, seconds

from curvnet.detectors.clouds import fit_surface


def noisy_sphere(count: int) -> torch.Tensor:
    """A point to each unit of area, noise of 0.6 units, and a tenth as many strays, shuffled."""
    random = torch.Generator().manual_seed(0)
    true = count * 10 // 11
    radius = math.sqrt(true / (4 * math.pi))
    points = radius * torch.nn.functional.normalize(torch.randn(true, 3, generator=random))
    points += 0.6 * torch.randn(true, 3, generator=random)
    strays = radius * (2 * torch.rand(count - true, 3, generator=random) - 1)
    return torch.cat([points, strays])[torch.randperm(count, generator=random)]


def main() -> None:
    arguments = parser(__doc__, data=False)
    arguments.add_argument("--repeats", type=int, default=3)
    options = arguments.parse_args()
    fit_surface(noisy_sphere(2000).to(options.device))  # Compiles the kernels.
    header("points", "seconds", "times the first", "peak GB of the process")
    times = []
    for count in (100_000, 1_000_000):
        job = partial(fit_surface, noisy_sphere(count).to(options.device))
        times += seconds(job, repeats=options.repeats, warm=False)
        row(f"{count:,}", times[-1], times[-1] / times[0], peak_gigabytes(), digits=2)


if __name__ == "__main__":
    main()
