"""Adding a moved copy of a layer."""

from typing import Any

import numpy as np
from napari.layers import Image as ImageLayer
from napari.layers import Labels

from napari_laglddmm.gui.actions.controller import Controller
from napari_laglddmm.gui.actions.files import add_kept
from napari_laglddmm.gui.layers.labels import looks_like_labels
from napari_laglddmm.gui.layers.moving import LayerMover
from napari_laglddmm.gui.layers.placement import (
    OUTPUT,
    LayerData,
    Placement,
    image_of,
    spatial_axes,
)
from napari_laglddmm.gui.state.background import BackgroundTask
from napari_laglddmm.images.space import Space
from napari_laglddmm.transforms.transform import Transform


def seems_to_hold_labels(layer: Any) -> bool:
    if not isinstance(layer, ImageLayer):
        return isinstance(layer, Labels)
    placement = Placement.of(layer, spatial_axes(layer.ndim, layer.metadata))
    return looks_like_labels(image_of(layer, placement), layer.name)


def apply_to_layer(
    controller: Controller,
    transform: Transform,
    layer: Any,
    interpolation: str,
    model: str | None,
    as_labels: bool,
) -> None:
    viewer, geometry = controller.viewer, transform.geometry
    source, target = (_placement(viewer, space) for space in (geometry.source, geometry.target))
    move = LayerMover(transform, source, target, interpolation, model, as_labels).plan(layer)

    def add(moved: LayerData) -> None:
        controller.say(f"Added {add_kept(viewer, moved, {}).name}.")

    def run(task: BackgroundTask) -> None:
        task.status = "Moving the layer"
        task.deliver(add, move())

    controller.say("")
    controller.chores.add(run)


def _placement(viewer: Any, space: Space) -> Placement:
    """Return how a space is shown: as a layer on that very grid is, or as a file would be."""
    ndim = space.grid.ndim
    for layer in viewer.layers:
        if isinstance(layer, ImageLayer) and layer.ndim >= ndim and OUTPUT not in layer.metadata:
            placement = Placement.of(layer, ndim)
            if placement.unit == space.unit and np.allclose(placement.affine, space.grid.to_world):
                return placement
    return Placement.showing(space)
