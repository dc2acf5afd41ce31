"""Which weights does the energy on pieces of curve learn on generated scenes?

It follows the gradient of a cross-entropy through the mean field. The candidate links depend on the
weights, so they are searched for again in each round.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from reporting import header, parser, row
from scipy import ndimage
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

import curvnet
from curvnet import synthetic
from curvnet.graph.editing import evenly, without
from curvnet.graph.sampling import ImageSampler
from curvnet.graph.topology.beam import MAX_GAP
from curvnet.graph.topology.connection import candidates
from curvnet.graph.topology.energy import Pieces, Weights, mean_field
from curvnet.graph.topology.pieces import cut_into_pieces
from curvnet.graph.topology.surroundings import FAINT_Q, Support
from curvnet.graph.tracing import MIN_LENGTH, THRESHOLD, body_of, likely_sites
from curvnet.metrics.routes import Network
from curvnet.synthetic.chance import log_uniform, waves_at
from curvnet.synthetic.tubes import paint

# By dimensions: the size of a scene, and how many there are of each of the two kinds.
SCENES = {2: ((256, 256), 120), 3: ((48, 64, 64), 40)}
START = Weights(4.0, 2.0, 2.0, 1.0, 2.0, 0.15, 1.0, 0.2, 1.0, 1.0, 0.3)
ROUNDS, STEPS = 2, 50
# The cost of a weight's squared log ratio to its start. It holds those that the scenes hardly test.
PULL = 0.003
# A link that is missed counts this many times a false one. Chosen on the fields of real_routes.py.
GAP_COST = 2.0


class Scene(NamedTuple):
    support: Support
    truth: Network


def faded_tree(shape: tuple[int, ...], seed: int) -> tuple[torch.Tensor, curvnet.Graph]:
    """A tree that thins to a faint thread in some places, and is cut through in others."""
    rng, d = np.random.default_rng(seed), len(shape)
    radii = rng.uniform(0.8, 2), log_uniform(rng, 2, 10 if d == 2 else 4)
    tree = evenly(synthetic.random_tree(shape, seed=seed, radii=radii), 1.0)
    fading, cutting = (waves_at(rng, tree.points.numpy(), rng.uniform(6, 16)) for _ in range(2))
    faded, is_cut = (3 * (fading - 0.9)).clip(0, 1), cutting > 1.3
    tree = replace(
        tree, radius=tree.radius.lerp(tree.radius.clamp(max=1), torch.tensor(faded).float())
    )
    tree, level = without(tree, is_cut), log_uniform(rng, 0.08, 0.35)
    brightness = (1 - (1 - level) * faded)[~is_cut]
    image = paint(tree, np.array(shape), np.ones(d), np.zeros(d), brightness=brightness)
    image = ndimage.gaussian_filter(image, 0.6) + rng.normal(0, level / rng.uniform(3, 10), shape)
    return torch.from_numpy(image).float(), tree


@torch.no_grad()
def scenes(dimensions: int) -> Iterator[Scene]:
    model, (shape, count) = curvnet.load(f"vessels{dimensions}d"), SCENES[dimensions]
    for seed in range(10_000, 10_000 + count):
        sample = synthetic.training_sample(shape, seed=seed)
        # Curves that cross in a picture are joined there, as they are in its mask.
        usual = sample.image[0], sample.mask[0] if dimensions == 2 else sample.graph
        for image, truth in (usual, faded_tree(shape, seed)):
            estimate, view = model(image[None, None]), ImageSampler.of(image, (1,) * dimensions)
            sites, body = likely_sites(estimate, 0, FAINT_Q), body_of(estimate).__getitem__
            if len((network := Network.of("truth", truth, None)).edges):
                yield Scene(Support(sites, shape, view, body=body), network)


def labelled_pieces(scene: Scene, weights: Weights) -> tuple[Pieces, np.ndarray, np.ndarray]:
    """The pieces, whether each is true, and how much each counts in the loss."""
    (support, truth), stretch = scene, np.ones(len(scene.support.shape))
    graph, links = candidates(support, stretch, THRESHOLD, MAX_GAP, MIN_LENGTH, weights)
    pieces, stretches = cut_into_pieces(graph, links, stretch)
    tree, lengths, points = KDTree(truth.points), truth.lengths(), graph.points.numpy()

    def on_truth(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        distance, nearest = tree.query(places)
        return distance <= truth.tolerance[nearest] + 0.5, nearest

    is_on, twin = on_truth(points)
    # A spur that only leaves a true curve's side lies near that curve, but covers none of it.
    covered = np.linalg.norm(np.diff(truth.points[twin[stretches.end]], axis=0)[::2], axis=1)
    is_true = list((stretches.mean(1.0 * is_on[stretches.node]) > 0.5) & (covered > 2))
    for (start, stop), path in zip(links.nodes, links.path, strict=True):
        path = np.r_[points[[start]], path[np.isfinite(path[:, 0])], points[[stop]]]
        longest = 1.15 * np.linalg.norm(np.diff(path, axis=0), axis=1).sum() + 5
        has_route = np.isfinite(dijkstra(lengths, False, twin[start], limit=longest)[twin[stop]])
        is_true.append(has_route and on_truth(path)[0].all())
    # Whether a long stretch is true is the detector's business, and a link between two false ones
    # changes no route.
    is_twig = ~pieces.is_sure[: len(stretches.sizes)] & (stretches.length < 12)
    of_links = np.array([0, 0.2, 1])[is_on[links.nodes].sum(1)]
    of_links *= np.where(is_true[len(is_twig) :], GAP_COST, 1)
    return pieces, np.array(is_true, float), np.r_[0.2 * is_twig, of_links]


def learned(some: list[Scene], weights: Weights) -> tuple[Weights, float]:
    each, truths, counts = zip(*(labelled_pieces(x, weights) for x in some), strict=True)
    offsets = np.cumsum([0, *(len(x.place) for x in each)])
    each = [x._replace(pairs=x.pairs + offset) for x, offset in zip(each, offsets, strict=False)]
    pieces = Pieces(*map(np.concatenate, zip(*each, strict=True)))
    truth, count = (torch.from_numpy(np.concatenate(x)) for x in (truths, counts))
    start, logs = torch.tensor(START).log(), torch.tensor(weights).double().log().requires_grad_()
    adam = torch.optim.Adam([logs], 0.1)
    for _ in range(STEPS):
        q = 0.01 + 0.98 * mean_field(pieces, logs.exp())
        loss = torch.nn.functional.binary_cross_entropy(q, truth, count / count.mean())
        adam.zero_grad()
        (loss + PULL * (logs - start).square().sum()).backward()
        adam.step()
    return Weights(*logs.exp().tolist()), loss.item()


def main() -> None:
    parser(__doc__, data=False).parse_args()
    header("dimensions", *Weights._fields, "loss")
    for dimensions in SCENES:
        some, weights = list(scenes(dimensions)), START
        for _ in range(ROUNDS):
            weights, loss = learned(some, weights)
        row(dimensions, *weights, loss, digits=2)


if __name__ == "__main__":
    main()
