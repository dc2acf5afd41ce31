"""Does `fit_surface` clean a noisy laser scan better than local planes do, and find its strays?

The error is the distance of the fitted true points, rejected or not, from the clean scan's own
triangles. The merged mesh of all scans is a second, independent truth.
"""

from pathlib import Path

import numpy as np
import torch
from reporting import header, parser, row
from scipy.spatial import KDTree

from curvnet.detectors.clouds import fit_surface
from curvnet.io.clouds import read_cloud

# All lengths are in millimetres.
NOISE, STRAY_SHARE, FAR, LONGEST_EDGE = 0.4, 0.1, 3.0, 4.0
PLANE_SIZES = (8, 12, 16, 20, 24, 28, 32, 40, 48, 64)


def read(path: Path) -> tuple[np.ndarray, list[list[int]]]:
    """The vertices, and the lists of indices in the element that follows them."""
    points = read_cloud(path) * 1000
    lines = path.read_text().partition("end_header\n")[2].splitlines()[len(points) :]
    return points, [[int(word) for word in line.split()[1:]] for line in lines]


def scan_triangles(points: np.ndarray, cells: list[list[int]]) -> np.ndarray:
    """Two for each cell of the scanner's 400 × 512 grid, except across jumps in depth."""
    grid = np.array([cell[0] if cell else -1 for cell in cells]).reshape(400, 512)
    a, b, c, d = grid[:-1, :-1], grid[:-1, 1:], grid[1:, :-1], grid[1:, 1:]
    faces = np.stack([np.stack([a, b, c], -1), np.stack([b, c, d], -1)]).reshape(-1, 3)
    corners = points[faces[(faces >= 0).all(1)]]
    return corners[np.linalg.norm(corners - np.roll(corners, 1, 1), axis=2).max(1) < LONGEST_EDGE]


def distance_to(triangles: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The exact distance to the nearest of the 12 triangles whose centres are nearest."""
    corners = triangles[KDTree(triangles.mean(1)).query(points, 12)[1]]
    edges, offsets = np.roll(corners, -1, 2) - corners, points[:, None, None] - corners
    along = ((offsets * edges).sum(3) / (edges**2).sum(3)).clip(0, 1)
    to_edge = np.linalg.norm(offsets - along[..., None] * edges, axis=3).min(2)
    normal = np.cross(edges[:, :, :1], edges[:, :, 1:2])
    normal /= np.linalg.norm(normal, axis=3, keepdims=True)
    inside = ((np.cross(edges, offsets) * normal).sum(3) >= 0).all(2)
    return np.where(inside, abs((offsets * normal).sum(3)[..., 0]), to_edge).min(1)


def local_planes(points: np.ndarray, size: int) -> np.ndarray:
    """Each point projected onto the least-squares plane of its `size` nearest."""
    around = points[KDTree(points).query(points, size)[1]]
    centre = around.mean(1)
    spread = around - centre[:, None]
    normal = np.linalg.eigh(spread.transpose(0, 2, 1) @ spread)[1][:, :, 0]
    return points + normal * ((centre - points) * normal).sum(1, keepdims=True)


def main() -> None:
    options = parser(__doc__).parse_args()
    scan, cells = read(options.data / "bunny/bun000.ply")
    vertices, faces = read(options.data / "bunny/bun_zipper.ply")
    truths = scan_triangles(scan, cells), vertices[np.array(faces)]
    random = np.random.default_rng(0)
    noisy = scan + NOISE * random.standard_normal(scan.shape)
    strays = random.uniform(scan.min(0), scan.max(0), (round(STRAY_SHARE * len(scan)), 3))
    far = KDTree(scan).query(strays)[0] > FAR

    def errors(points: np.ndarray) -> list[float]:
        distances = [distance_to(truth, points) for truth in truths]
        return [float(x) for d in distances for x in (np.sqrt(np.mean(d**2)), d.mean())]

    names = [f"{what} mm to {truth}" for truth in ("scan", "mesh") for what in ("RMS", "mean")]
    header("method", *names, "true points kept", "far strays kept")
    row("the noisy points", *errors(noisy), "", "")
    planes = np.array([errors(local_planes(noisy, size)) for size in PLANE_SIZES])
    sizes = ", ".join(str(PLANE_SIZES[best]) for best in planes.argmin(0))
    row(f"local planes without strays, best size per column ({sizes})", *planes.min(0), "", "")
    cloud = torch.from_numpy(np.concatenate([noisy, strays])).float().to(options.device)
    for curvature in ("cocircular", "squared", "absolute"):
        fit = fit_surface(cloud, curvature=curvature)
        kept = (fit.q > 0.5).cpu().numpy()
        shares = kept[: len(scan)].mean(), kept[len(scan) :][far].mean()
        fitted = fit.point[: len(scan)].double().cpu().numpy()
        row(f"fit_surface, {curvature}", *errors(fitted), *(f"{x:.1%}" for x in shares))


if __name__ == "__main__":
    main()
