"""Adding a moved copy of a layer, and moving it again when the result changes."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
from napari.layers import Image as ImageLayer
from napari.layers import Labels

from napari_laglddmm.errors import InputError
from napari_laglddmm.gui.actions.controller import Controller
from napari_laglddmm.gui.actions.files import add_kept
from napari_laglddmm.gui.layers.moving import LayerMover
from napari_laglddmm.gui.layers.outputs import OPAQUE, set_attributes
from napari_laglddmm.gui.layers.placement import (
    CARRIED,
    LEGEND,
    OUTPUT,
    LayerData,
    Placement,
    image_of,
    layer_data,
    spatial_axes_of,
)
from napari_laglddmm.gui.state.background import BackgroundTask
from napari_laglddmm.gui.state.derived import Carried, Recipe
from napari_laglddmm.gui.state.past_runs import PastRun
from napari_laglddmm.gui.state.request import require_unmoved
from napari_laglddmm.gui.state.series import PastSeries
from napari_laglddmm.images.labels import looks_like_labels
from napari_laglddmm.images.pyramids import at_most
from napari_laglddmm.images.space import Space
from napari_laglddmm.jobs.series.output.summary import ONE_FOR_ALL, one_for_all
from napari_laglddmm.jobs.series.result import SeriesResult
from napari_laglddmm.transforms.chains import between, for_image
from napari_laglddmm.transforms.morphometry.displacement import displacement_size
from napari_laglddmm.transforms.transform import Transform

Past = PastRun | PastSeries
_OLD = " (old)"
_SAMPLE_CELLS = 2**16


def seems_to_hold_labels(layer: Any) -> bool:
    if not isinstance(layer, ImageLayer):
        return isinstance(layer, Labels)
    return looks_like_labels(
        image_of(layer, Placement.of(layer, spatial_axes_of(layer))), layer.name
    )


def carry(
    controller: Controller, recipe: Recipe, by: Past | None, look: dict[str, Any] | None = None
) -> None:
    """Add the layer that a recipe gives. With a `look` it is one that is restored, in silence."""
    (move, warning), edits = _plan(controller, recipe, by), controller.state.edits_of(recipe.source)

    def add(moved: LayerData) -> None:
        is_shown = not (by and recipe.uses_result) or controller.state.is_of_these_images(by)
        moved[1]["metadata"][CARRIED] = is_shown
        layer = add_kept(controller.viewer, moved, look or {})
        if recipe.source is None:
            layer.colorbar.visible = True
        if by and recipe.uses_result:
            controller.state.carried.append(Carried(layer, recipe, by, source_edits=edits))
            for each in (layer, *recipe.layers):
                controller.watch(each)
        if isinstance(layer, Labels):
            # The labels as given would be taken for the moved ones.
            controller.stage.canvas.outputs.raise_above(OPAQUE)
        layer.events.visible.connect(controller.stage.canvas.redraw)
        controller.stage.canvas.redraw()
        if look is None:
            controller.say(f"Added {layer.name}. {warning}".strip())

    def run(task: BackgroundTask) -> None:
        task.status = "Moving the layer"
        task.deliver(add, move())

    controller.chores.add(run)


def follow_result(controller: Controller) -> None:
    """Move again each copy whose result or source has changed, or else mark it as old."""
    state, now = controller.state, controller.state.result
    for each in list(state.carried):
        is_stale = each.by is not now or each.source_edits != state.edits_of(each.recipe.source)
        if now and is_stale and state.is_of_these_images(each.by):
            is_there = all(layer in controller.viewer.layers for layer in each.recipe.layers)
            if is_there and state.is_untouched(each):
                _renew(controller, each, now)
            else:
                _give_up(controller, each)


def mark_as_old(layer: Any) -> None:
    layer.name = layer.name.removesuffix(_OLD) + _OLD


def _give_up(controller: Controller, carried: Carried) -> None:
    if carried in controller.state.carried:
        controller.state.carried.remove(carried)
        mark_as_old(carried.layer)


def _renew(controller: Controller, carried: Carried, now: Past) -> None:
    layer, carried.by = carried.layer, now
    carried.source_edits = controller.state.edits_of(carried.recipe.source)
    try:
        move, _ = _plan(controller, carried.recipe, now)
    except InputError:
        _give_up(controller, carried)
        return

    def take(moved: LayerData) -> None:
        data, attributes, kind = moved
        if not controller.state.is_untouched(carried) or attributes.get("multiscale"):
            _give_up(controller, carried)
            return
        layer.data = data
        names = {"scale", "translate", "affine", "shape_type"}
        names |= {"features", "graph"} if kind == "tracks" else set()  # New data drop those.
        names |= {"contrast_limits"} if carried.recipe.source is None else set()
        set_attributes(layer, {name: attributes[name] for name in names & attributes.keys()})
        carried.edits = controller.state.edits.get(layer, 0)
        controller.stage.canvas.redraw()

    def run(task: BackgroundTask) -> None:
        if carried.by is now:  # A sweep may be at its next run already.
            task.status = "Moving the carried layers"
            try:
                moved = move()
            except Exception:
                task.deliver(_give_up, controller, carried)
                raise
            task.deliver(take, moved)

    controller.chores.add(run)


def _chain(recipe: Recipe, by: Past | None) -> Transform | SeriesResult:
    if by is None and recipe.uses_result:
        raise InputError("There is no result yet. Register two images or a series, or open a file.")
    own: Any = by and (by.result if isinstance(by, PastSeries) else by.result.transform)
    given = [(own if link.transform is None else link.transform, link) for link in recipe.links]
    links: list[Any] = [each.inverse if link.is_inverse else each for each, link in given]
    if not any(isinstance(each, SeriesResult) for each in links):
        whole: Transform = reduce(Transform.then, links)
        return whole.at(recipe.time) if recipe.time < 1 else whole
    if links[1:] or recipe.time < 1 or recipe.like is not None:
        raise InputError('A series is applied alone. Reset "Then", "Grid of" and "Time".')
    return links[0]


def _plan(
    controller: Controller, recipe: Recipe, by: Past | None
) -> tuple[Callable[[], LayerData], str]:
    """Read the layers now, and return the slow part, and any warning."""
    if isinstance(by, PastRun) and recipe.uses_result:
        require_unmoved(by.request, by.result)
    if recipe.source is None:
        if not isinstance(run := by, PastRun):
            raise InputError("There is no result of a pair yet. Click Register first.")
        return lambda: _displacement_layer(run), ""
    given, layer, like = _chain(recipe, by), recipe.source, recipe.like
    series = given if isinstance(given, SeriesResult) else None
    transform = given.transforms[0] if isinstance(given, SeriesResult) else given
    viewer, geometry = controller.viewer, transform.geometry
    ndim = geometry.source.grid.ndim
    for each in recipe.layers:
        if each.ndim < ndim:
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
    ways = recipe.interpolation, recipe.model, recipe.as_labels, onto, series
    mover = LayerMover(replace(transform, geometry=geometry), source, target, *ways)
    return mover.plan(layer), "" if series else warning


def _displacement_layer(run: PastRun) -> LayerData:
    geometry, name = run.result.transform.geometry, f"displacement ({run.figures.unit})"
    placement = run.request.target.placement
    data, attributes, kind = layer_data(displacement_size(geometry), name, placement)
    coarse = replace(geometry.target, grid=at_most(geometry.target.grid, _SAMPLE_CELLS))
    sample = displacement_size(replace(geometry, target=coarse)).data
    attributes["metadata"][LEGEND] = name.capitalize()
    look = {"colormap": "viridis", "opacity": 0.7, "blending": "translucent_no_depth"}
    return data, attributes | look | {"contrast_limits": (0, float(sample.max()) or 1.0)}, kind


def _placement(viewer: Any, space: Space) -> Placement:
    """Return how a space is shown: as a layer on that very grid is, or as a file would be."""
    ndim = space.grid.ndim
    for layer in viewer.layers:
        if isinstance(layer, ImageLayer) and layer.ndim >= ndim and OUTPUT not in layer.metadata:
            placement = Placement.of(layer, ndim)
            if placement.unit == space.unit and np.allclose(placement.affine, space.grid.to_world):
                return placement
    return Placement.showing(space)
