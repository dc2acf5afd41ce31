"""How closely does a run in tiles agree with a run on the whole?"""

import torch
from reporting import header, parser, row

import curvnet
from curvnet import EdgeDetector, Graph, VesselDetector, metrics, synthetic


def pieces(graph: Graph) -> int:
    return len(graph.points) - len(graph.spanning_forest().edges)


def main() -> None:
    options = parser(__doc__, data=False).parse_args()
    volume, picture = (
        synthetic.vessel_tree(shape, noise=0.1).image[0] for shape in ((128, 144, 160), (900, 1100))
    )
    cases = {
        "vessels3d": (curvnet.load("vessels3d"), volume, 64),
        "vessels2d": (curvnet.load("vessels2d"), picture, 256),
        "vessels": (VesselDetector(), volume, 64),
        "vessels, ridges": (VesselDetector(mode="ridges"), volume, 64),
        "vessels, paper": (VesselDetector.paper(), volume[:96, :96, :96], 48),
        "vessels in 2D": (VesselDetector(), picture, 256),
        "edges": (EdgeDetector(), picture, 256),
        "edges, paper": (EdgeDetector.paper(), picture, 256),
    }
    header("detector", "voxels", "tile", "F within ½ voxel", "pieces, whole", "pieces, tiled")
    for name, (detector, scan, tile) in cases.items():
        tiled = curvnet.trace_scan(scan, detector, tile=tile, device=options.device)
        with torch.no_grad():
            estimate = detector.to(options.device)(scan[None, None].to(options.device))
        whole = curvnet.trace(estimate)[0]
        score = metrics.tree_score(tiled, whole, tolerance=0.5).f
        row(
            name,
            "×".join(map(str, scan.shape)),
            tile,
            score,
            pieces(whole),
            pieces(tiled),
            digits=4,
        )


if __name__ == "__main__":
    main()
