"""Are faint, thin fibres lost if the 3D network runs only where a cheap look leaves one possible?

Each volume has a bright trunk and a single fibre, so that no other can prompt a search of it all.
"""

import numpy as np
import torch
from reporting import header, parser, row
from scipy.spatial import KDTree

import curvnet

SHAPE = 72, 96, 144
# Each radius in voxels, with the fibre's peaks in units of the noise. The trunk's is 10.
FIBRES = {0.5: (2.5, 3.0, 4.0, 6.0), 1.0: (1.0, 1.3, 1.6, 2.5)}


def drawn(axis: np.ndarray, radius: float) -> torch.Tensor:
    edges = torch.arange(len(axis)).unfold(0, 2, 1)
    graph = curvnet.Graph.from_edges(torch.from_numpy(axis).float(), edges, radius)
    tube = curvnet.synthetic.draw(graph, SHAPE)
    return tube / tube.max()


@torch.no_grad()
def shares_found(radius: float, peak: float, seed: int) -> list[float]:
    """Of the fibre's length, with the look and without it."""
    rng, along = np.random.default_rng(seed), np.linspace(0, 1, 200)[:, None]
    axis = [42, 58, 8] + along * [*rng.uniform(-14, 14, 2), 128]
    axis += 4 * np.sin(along * rng.uniform(4, 9, 3))
    image = peak * drawn(axis, radius) + 10 * drawn([12, 14, 0] + along * [0, 0, 143], 3.0)
    image, shares = (image + torch.from_numpy(rng.standard_normal(SHAPE, "f4")))[None], []
    model = curvnet.load("vessels3d")
    for _ in range(2):
        points = curvnet.trace(model(image))[0].points
        shares.append(float((KDTree(points).query(axis)[0] < 2).mean()))
        model.front_end.search_everywhere()
    return shares


def main() -> None:
    arguments = parser(__doc__, data=False)
    arguments.add_argument("--seeds", type=int, default=4)
    seeds = range(100, 100 + arguments.parse_args().seeds)
    header("radius", "peak ÷ noise", "share found", "when all is searched")
    for radius, peaks in FIBRES.items():
        for peak in peaks:
            row(radius, peak, *np.mean([shares_found(radius, peak, x) for x in seeds], 0))


if __name__ == "__main__":
    main()
