"""The skeletons that centre-lines are compared with, as Graphs."""

import numpy as np
import torch
from scipy import ndimage
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from skimage.morphology import skeletonize

from curvnet import Graph, metrics


def skeleton_graph(skeleton: np.ndarray, spacing=1.0, radius: np.ndarray | None = None) -> Graph:
    """Link touching voxels, without the triangles that diagonal steps would close."""
    index = np.argwhere(skeleton)
    pairs = KDTree(index).query_pairs(1.8, output_type="ndarray").reshape(-1, 2)
    length = np.linalg.norm(index[pairs[:, 0]] - index[pairs[:, 1]], axis=1)
    keep = np.ones(len(pairs), bool)
    for limit in (1.2, 1.6):
        short = pairs[length < limit]
        step = csr_array((np.ones(len(short)), tuple(short.T)), shape=(len(index),) * 2)
        step = step + step.T
        if len(pairs):
            keep &= (length < limit) | ((step @ step)[tuple(pairs.T)] == 0)
    radii = 1.0 if radius is None else torch.from_numpy(radius[skeleton]).float()
    points = torch.from_numpy(index * np.array(spacing)).float()
    return _one_point_per_junction(Graph.from_edges(points, torch.from_numpy(pairs[keep]), radii))


def _one_point_per_junction(graph: Graph) -> Graph:
    inner = graph.edges[(graph.degree[graph.edges] > 2).all(1)].numpy()
    links = csr_array((np.ones(len(inner)), tuple(inner.T)), shape=(len(graph.points),) * 2)
    count, label = connected_components(links, directed=False)
    label = torch.from_numpy(label).long()
    size = torch.bincount(label, minlength=count)
    points = torch.zeros(count, graph.points.shape[1]).index_add(0, label, graph.points)
    radius = torch.zeros(count).index_add(0, label, graph.radius)
    edges = label[graph.edges].sort(1).values
    edges = edges[edges[:, 0] != edges[:, 1]].unique(dim=0)
    return Graph.from_edges(points / size[:, None], edges, radius / size)


def best_mask(image: np.ndarray, truth: Graph, spacing, tolerance: float) -> np.ndarray:
    """The blur and threshold whose skeleton scores best against the truth."""
    best, winner = -1.0, image > np.inf
    for blur in (0, 0.5, 0.7, 1.0, 1.5):
        smooth = ndimage.gaussian_filter(image, blur * min(spacing) / np.array(spacing))
        for level in (10, 20, 30, 40, 50, 60, 80, 100, 130):
            mask = smooth > level
            if mask.mean() > 0.15:
                continue
            graph = skeleton_graph(skeletonize(mask), spacing)
            if (f := metrics.tree_score(graph, truth, tolerance=tolerance).f) > best:
                best, winner = f, mask
    return winner


def thinned(mask: np.ndarray, spacing) -> Graph:
    return skeleton_graph(skeletonize(mask), spacing, ndimage.distance_transform_edt(mask, spacing))


def kimimaro_graph(mask: np.ndarray, spacing) -> Graph:
    import kimimaro

    d = mask.ndim
    skeletons = kimimaro.skeletonize(
        np.atleast_3d(mask).astype(np.uint8),
        teasar_params={"scale": 1.5, "const": 2, "pdrf_scale": 100000, "pdrf_exponent": 4},
        anisotropy=(*spacing, 1)[:3],
        dust_threshold=10,
        progress=False,
    )
    if (skeleton := skeletons.get(1)) is None:
        return skeleton_graph(np.zeros_like(mask), spacing)
    points, radius = torch.tensor(skeleton.vertices[:, :d]), torch.tensor(skeleton.radii)
    return Graph.from_edges(points, torch.tensor(skeleton.edges.astype(np.int64)), radius)


def skan_graph(mask: np.ndarray, spacing) -> Graph:
    """scikit-image's skeleton as skan links it, with radii from the distance transform."""
    import skan

    skeleton = skeletonize(mask)
    if skeleton.sum() < 2:
        return skeleton_graph(skeleton, spacing)
    found = skan.Skeleton(skeleton, spacing=spacing)
    links = found.graph.tocoo()
    edges = np.c_[links.row, links.col][links.row < links.col].astype(np.int64)
    radius = ndimage.distance_transform_edt(mask, spacing)[tuple(found.coordinates.T)]
    points = found.coordinates * np.array(spacing, float)
    return Graph.from_edges(*map(torch.from_numpy, (points, edges, radius)))


def steger_graph(image: np.ndarray, radius: float) -> Graph:
    """`ridge-detector`, told the true width, with its lines joined where it reports a junction."""
    from ridge_detector import RidgeDetector

    limits = {"low_contrast": 50, "high_contrast": 100, "min_len": 8}
    detector = RidgeDetector([2 * radius], dark_line=False, correct_pos=True, **limits)
    detector.detect_lines(image)
    lines = [x for x in detector.contours if len(x.row) > 1]
    rows = [np.c_[x.row, x.col, np.add(x.width_l, x.width_r) / 2] for x in lines]
    table = np.concatenate([np.zeros((0, 3)), *rows])
    owner = np.repeat(np.arange(len(rows)), [len(x) for x in rows])
    steps, same = np.flatnonzero(owner[1:] == owner[:-1]), np.arange(len(table))
    for junction in detector.junctions:
        near = np.flatnonzero(np.hypot(*(table[:, :2] - [junction.y, junction.x]).T) < 0.1)
        same[near] = near[:1]
    kept, number = np.unique(same, return_inverse=True)
    edges = number[np.c_[steps, steps + 1]]
    fields = table[kept, :2], edges[edges[:, 0] != edges[:, 1]], table[kept, 2]
    return Graph.from_edges(*map(torch.from_numpy, fields))
