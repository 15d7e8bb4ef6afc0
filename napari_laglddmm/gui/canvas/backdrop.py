"""Hides the layers that would show around the result. They are the user's, so they stay visible."""

from typing import Any

import numpy as np

from napari_laglddmm.gui.canvas.scene import Target
from napari_laglddmm.gui.layers.outputs import OPAQUE
from napari_laglddmm.gui.layers.placement import OUTPUT, LayerData, Placement, unit_name
from napari_laglddmm.gui.layers.slices import viewer_unit
from napari_laglddmm.numerics.grids import affine_matrix

_MOST_CELLS = 32
_UNNOTICED = 0.01


def backdrop(viewer: Any, target: Target) -> LayerData | None:
    """Return a layer of the canvas's colour over all the images, if any reaches beyond `target`."""
    others = [
        layer
        for layer in viewer.layers
        if isinstance(layer, OPAQUE) and OUTPUT not in layer.metadata
    ]
    ndim = target.grid.ndim
    if not others or max(layer.ndim for layer in others) < ndim:
        return None
    extent = viewer.layers.get_extent(others)
    low, high = extent.world[:, -ndim:]
    box = target.placement.box(target.grid) / viewer_unit(viewer, target.placement)
    if (np.maximum(box[0] - low, high - box[1]) < _UNNOTICED * np.ptp(box, axis=0)).all():
        return None
    # It stays within the others' extent, in steps no finer than theirs, so the sliders do too.
    step = extent.step[-ndim:]
    cells = np.clip((high - low) // step + 1, 1, _MOST_CELLS).astype(int)
    scale = np.maximum((high - low) / np.maximum(cells - 1, 1), step)
    unit = unit_name(extent.units[-1]) if extent.units else target.placement.unit
    placement = Placement(affine_matrix(scale, low), np.eye(ndim + 1), unit)
    colour = np.rint(255 * np.array(viewer.canvas.background_color)[:3]).astype(np.uint8)
    return np.tile(colour, (*cells, 1)), {**placement.attributes(), "rgb": True}, "image"
