"""Centre-lines as graphs: tracing, spanning trees and measurements.

`tracing` makes a graph from a detector's estimate, and `masks` from a segmentation. Both first
settle the topology, which is what is connected to what. `shaping` then gives it positions and
radii. The modules here share these words:

- A *site* is a pixel or voxel of an estimate, and q is its probability of lying on a curve.
- A *node* is a point of a graph, and a *link* is an edge.
- A *branch* runs from one end, junction or root to the next. A *piece* is a connected part.
- A *twig* is a branch from a junction to a loose end, and its *trunk* is the curve that it leaves.
- A *row* is a place in the arrays of `Branches`, and an *arm* is a branch seen from one end.
- The *ground* is the image's background, and a *wall* is the surface of a vessel.
- `stretch` is the spacing divided by its smallest value, such as (3, 1, 1) for thick slices.
- `pixel` is that smallest value, the finest spacing. Most lengths here are multiples of it.
"""
