"""Adding a moved copy of a layer."""

from dataclasses import replace
from typing import Any

import numpy as np
from napari.layers import Image as ImageLayer
from napari.layers import Labels

from napari_laglddmm.errors import InputError
from napari_laglddmm.gui.actions.controller import Controller
from napari_laglddmm.gui.actions.files import add_kept
from napari_laglddmm.gui.layers.moving import LayerMover
from napari_laglddmm.gui.layers.placement import (
    OUTPUT,
    LayerData,
    Placement,
    image_of,
    spatial_axes,
)
from napari_laglddmm.gui.state.background import BackgroundTask
from napari_laglddmm.images.labels import looks_like_labels
from napari_laglddmm.images.space import Space
from napari_laglddmm.jobs.series.output.summary import ONE_FOR_ALL, one_for_all
from napari_laglddmm.jobs.series.result import SeriesResult
from napari_laglddmm.transforms.chains import between, for_image
from napari_laglddmm.transforms.transform import Transform


def seems_to_hold_labels(layer: Any) -> bool:
    if not isinstance(layer, ImageLayer):
        return isinstance(layer, Labels)
    placement = Placement.of(layer, spatial_axes(layer.ndim, layer.metadata))
    return looks_like_labels(image_of(layer, placement), layer.name)


def apply_to_layer(
    controller: Controller,
    given: Transform | SeriesResult,
    layer: Any,
    like: Any,
    interpolation: str,
    model: str | None,
    as_labels: bool,
) -> None:
    """`like` is the layer whose grid the copy takes, if one is chosen."""
    series = given if isinstance(given, SeriesResult) else None
    transform = given.transforms[0] if isinstance(given, SeriesResult) else given
    viewer, geometry, warning = controller.viewer, transform.geometry, ""
    ndim = geometry.source.grid.ndim
    for each in (layer, like):
        if each is not None and each.ndim < ndim:
            raise InputError(f"The transform is {ndim}D, but {each.name!r} is {each.ndim}D.")
    source = _placement(viewer, geometry.source)
    under = controller.state.pair.template.image
    if geometry.source.is_itk and under is not None and under.ndim >= ndim:
        source = Placement.of(under, ndim)  # Points and labels lie in the template's world.
    onto = None if like is None else image_of(like, Placement.of(like, ndim))
    space = None if onto is None else Space.of(onto)
    if isinstance(layer, ImageLayer | Labels):
        image = image_of(layer, Placement.of(layer, ndim, drawn_on=source))
        geometry, warning = for_image(geometry, Space.of(image), space), one_for_all(image)
    else:
        spans = np.ptp(layer.extent.data, axis=0)[:-ndim]
        warning = ONE_FOR_ALL.format("its") * bool(len(spans) and spans[0] >= 1)
        geometry = between(geometry, None, space)
    target = _placement(viewer, geometry.target) if geometry.target.has_grid else source
    ways = interpolation, model, as_labels, onto, series
    move = LayerMover(replace(transform, geometry=geometry), source, target, *ways).plan(layer)

    def add(moved: LayerData) -> None:
        added = f"Added {add_kept(viewer, moved, {}).name}."
        controller.say(f"{added} {warning}" if warning and not series else added)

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
