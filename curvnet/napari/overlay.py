"""A session's curves as a layer over its scan."""

import weakref
from collections.abc import Collection

import numpy as np
from napari import Viewer
from napari.layers import Labels, Layer, Vectors

from curvnet.graph.arrays.nearness import kd_tree
from curvnet.napari import layers
from curvnet.napari.drawing import COLOURINGS, Legend, colours_of
from curvnet.napari.session import Session
from curvnet.napari.shown import Shown

DRAFT_OPACITY = 0.6
THUMBNAIL_SEGMENTS = 64
MARKED = 1.0, 0.2, 0.8, 1.0
# In voxels: how far a mark reaches along the curves.
MARK = 3


class Overlay:
    """Draws a session's curves in the viewer.

    Attributes:
        index: Where the traced picture or volume lies on the scan's leading axes.
        layer: The curves' layer. If the user removes it, the next change brings it back.
    """

    def __init__(self, scan: Layer, index: tuple[int, ...], session: Session) -> None:
        self._scan, self.index, self.session = weakref.ref(scan), index, session
        self.layer: Vectors = None
        self.legend: Legend | None = None
        self._drawn: Shown | None = None
        self._paint: tuple[str, frozenset[int], object] | None = None
        self._mask: Labels = None
        self._segmentation: np.ndarray | None = None

    def draw(self, viewer: Viewer, colouring: str, chosen: Collection[int]) -> None:
        shown, scan, doubt = self.session.shown, self._scan(), self.session.doubt
        paint = colouring, frozenset(chosen), (id(doubt), len(self.session.clicks))
        if scan is not None and shown is not None:
            self._draw_mask(viewer, scan)
        if shown is None or scan is None or (shown is self._drawn and paint == self._paint):
            return
        is_new, self._drawn, self._paint = shown is not self._drawn, shown, paint
        if self.layer not in viewer.layers:
            if not is_new:
                return
            self._add_layer(viewer, scan, shown)
        if is_new:
            self.follow()
            self.layer.data = layers.vectors_at(shown.segments, self.index)
            self.layer.metadata[layers.CURVES] = None if shown.is_draft else shown.curves
        colours, self.legend = colours_of(shown.curves, shown.segments, colouring, chosen)
        colours[self._is_marked(shown)] = MARKED
        colours[:, 3] = DRAFT_OPACITY if shown.is_draft else 1.0
        if len(colours):
            self.layer.edge_color = colours

    def redraw(self, viewer: Viewer) -> None:
        """Draw new curves while the panel is closed, or shows another layer."""
        self.draw(viewer, self._paint[0] if self._paint else COLOURINGS[0], ())

    def follow(self) -> None:
        """Keep the curves on the scan's voxels, wherever its layer has been moved."""
        if self.layer is not None and (scan := self._scan()) is not None:
            for name, value in layers.placement_of(scan).items():
                if repr(value) != repr(layers.placement_of(self.layer)[name]):
                    setattr(self.layer, name, value)

    def owns(self, layer: Layer) -> bool:
        return any(layer is x for x in (self.layer, self._mask))

    def _draw_mask(self, viewer: Viewer, scan: Layer) -> None:
        """A new segmentation takes the place of the last."""
        if (mask := self.session.segmentation) is self._segmentation:
            return
        self._segmentation, active = mask, viewer.layers.selection.active
        if self._mask in viewer.layers:
            viewer.layers.remove(self._mask)
        data = np.asarray(mask, np.uint8)[(None,) * len(self.index)]
        self._mask = Labels(data, name=f"{scan.name} segmentation", **layers.placement_of(scan))
        self._mask.translate += np.pad(self.index, (0, scan.ndim - len(self.index))) * scan.scale
        viewer.layers.insert(viewer.layers.index(scan) + 1, self._mask)
        viewer.layers.selection.active = active

    def _is_marked(self, shown: Shown) -> np.ndarray:
        """The segments of the link that is judged, at a root, and at a path's first click."""
        graph, doubt, clicks = shown.curves.graph, self.session.doubt, self.session.clicks
        places = [*clicks[: len(clicks) % 2]]
        if graph.root is not None:
            places += [*shown.curves.voxels[graph.root.numpy()]]
        is_marked = np.isin(shown.segments.links, [] if doubt is None else doubt).any(1)
        if places:
            is_marked |= kd_tree(np.array(places)).query(shown.segments.vectors[:, 0])[0] < MARK
        return np.asarray(is_marked)

    def _add_layer(self, viewer: Viewer, scan: Layer, shown: Shown) -> None:
        active, at = viewer.layers.selection.active, "".join(f" [{x}]" for x in self.index)
        settings = layers.placement_of(scan) | layers.style_of(shown.curves)
        self.layer = viewer.add_vectors(ndim=scan.ndim, name=f"{scan.name}{at} curves", **settings)
        # napari draws the thumbnail a segment at a time, which would take longer than all else.
        self.layer._max_vectors_thumbnail = THUMBNAIL_SEGMENTS
        if active is not None:
            viewer.layers.selection.active = active
        for name in layers.placement_of(scan):
            getattr(scan.events, name).connect(self.follow)
