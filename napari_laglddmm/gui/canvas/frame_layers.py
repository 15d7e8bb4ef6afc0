"""The layers that show one map: its picture, and the marks over it."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from napari_laglddmm.gui.canvas import line_drawings
from napari_laglddmm.gui.canvas.comparisons import (
    COMPARISONS,
    comparison,
    one_scale,
    overlay_before,
)
from napari_laglddmm.gui.canvas.frames import Frame
from napari_laglddmm.gui.canvas.scene import ALL_FOUR, BLINK, MARKS, SIDE_BY_SIDE, Scene, Tile
from napari_laglddmm.gui.canvas.tiles import Layout
from napari_laglddmm.gui.layers.placement import LayerData, Placement, layer_data
from napari_laglddmm.gui.layers.slices import View
from napari_laglddmm.images.image import Image
from napari_laglddmm.numerics.grids import Grid
from napari_laglddmm.solver.result import is_finished
from napari_laglddmm.transforms.verdict import doubt_field

FOUR = {
    "warped": Tile("Warped template", (0, 0)),
    "grid": Tile("Deformed grid", (0, 1)),
    "velocity": Tile("Velocity", (1, 0)),
    "jacobian": Tile("Jacobian (red: compressed)", (1, 1)),
}


class Wanted(NamedTuple):
    """A layer is made again when its `key` changes. Without `make` it is only hidden."""

    role: str
    key: tuple[Any, ...] = ()
    make: Callable[[], LayerData] | None = None
    visible: bool = False


def frame_layers(scene: Scene, frame: Frame, layout: Layout, time: int) -> Iterator[Wanted]:
    """Yield them for the layout's slice, at this step of the flow."""
    view, target, picture = layout.view, layout.target, scene.shown.picture
    moving = scene.flow[time] if scene.flow else frame
    marks = {MARKS[mark] for mark in scene.shown.marks}
    is_compared = picture in (*COMPARISONS, BLINK)
    is_spread = picture == ALL_FOUR and not scene.tiles
    limits = frame.warped_limits
    if picture == SIDE_BY_SIDE:
        limits = one_scale(limits, frame.previews.reference_limits)[0]

    name = target.name if frame.result else "template, as placed"
    if frame.result or not is_compared:
        make = partial(_picture, frame.warped, name, target.placement, limits)
        yield Wanted("warped", (frame, target, limits), make, not scene.flow)
    else:
        yield Wanted("warped")

    if is_compared:
        is_before = picture == BLINK and scene.is_before
        compared = partial(_comparison, frame, str(picture), is_before, target.placement)
        yield Wanted("comparison", (frame, target, picture, is_before), compared, True)
    else:
        yield Wanted("comparison")

    # The live layers are kept up to date while they are hidden, but do not follow the slider.
    for role, draw in (("jacobian", _jacobian), ("grid", _grid), ("velocity", _velocity)):
        cell = FOUR[role].cell if is_spread else None
        placement = layout.shifted(cell) if cell else target.placement
        seen = view if role in marks and role != "jacobian" else replace(view, index=0)
        key = (moving, target, cell, None if role == "jacobian" and not cell else seen)
        drawn = partial(draw, moving, view, placement)
        is_made = frame.result is not None and (role in marks or not view.is_volume)
        yield Wanted(role, key, drawn, role in marks) if is_made else Wanted(role)

    extras = {
        "outline": (not is_compared and picture != SIDE_BY_SIDE, frame.previews, _outline),
        "folds": (
            frame.is_final and not scene.flow and len(line_drawings.folded_places(frame)) > 0,
            frame,
            _folds,
        ),
    }
    for role, (is_on, source, draw) in extras.items():
        drawn = partial(draw, frame, view, target.placement)
        if is_on and not view.is_volume:
            yield Wanted(role, (source, target, view), drawn, True)
        else:
            yield Wanted(role, (target, view.axis))

    is_examined = frame.result is not None and is_finished(frame.result)
    if "doubt" in marks and is_examined:
        yield Wanted("doubt", (frame, target), partial(_doubt, frame, target.placement), True)
    else:
        yield Wanted("doubt")
    if scene.spot and not view.is_volume:
        spot = partial(_spot, scene.spot, target.grid, view, target.placement)
        yield Wanted("spot", (scene.spot, target, view), spot, True)
    if paths := scene.paths:
        yield Wanted("paths", (id(paths),), lambda: paths, True)


def _picture(
    image: Image, name: str, placement: Placement, limits: tuple[float, float]
) -> LayerData:
    data, attributes, kind = layer_data(image, name, placement)
    is_usual_colour = image.rgb and image.data.dtype == np.uint8
    return data, {**attributes, **({} if is_usual_colour else {"contrast_limits": limits})}, kind


def _comparison(frame: Frame, name: str, is_before: bool, placement: Placement) -> LayerData:
    image = (
        overlay_before(frame)
        if is_before
        else comparison(frame, "Overlay" if name == BLINK else name)
    )
    return layer_data(image, name.lower(), placement)


def _as_plane(image: Image, placement: Placement) -> LayerData:
    """Seen in 3D, a whole volume of colour would hide the image, so it is one plane."""
    data, attributes, kind = layer_data(image, "", placement)
    if image.data.ndim == 3:
        attributes["plane"] = {"position": tuple((n - 1) / 2 for n in image.data.shape)}
    return data, attributes, kind


def _jacobian(frame: Frame, view: View, placement: Placement) -> LayerData:
    return _as_plane(frame.jacobian, placement)


def _doubt(frame: Frame, placement: Placement) -> LayerData:
    assert frame.result is not None
    grid = frame.previews.grid
    values = frame.memo("doubt", None, doubt_field(frame.result.verdict, grid).whole)
    return _as_plane(Image(values, affine=grid.to_world, rgb=False), placement)


def _grid(frame: Frame, view: View, placement: Placement) -> LayerData:
    return layer_data(line_drawings.deformed_grid(frame, view), "", placement)


def _outline(frame: Frame, view: View, placement: Placement) -> LayerData:
    return layer_data(line_drawings.outline(frame.previews, view), "", placement)


def _folds(frame: Frame, view: View, placement: Placement) -> LayerData:
    return layer_data(line_drawings.fold_rings(frame, view), "", placement)


def _spot(position: tuple[float, ...], grid: Grid, view: View, placement: Placement) -> LayerData:
    return layer_data(line_drawings.rings(np.array([position]), grid, view), "", placement)


def _velocity(frame: Frame, view: View, placement: Placement) -> LayerData:
    arrows = frame.memo(f"arrows {view.axis}", view, partial(line_drawings.arrows, frame, view))
    attributes = placement.for_grid(arrows.canvas).attributes()
    return (
        arrows.vectors,
        {**attributes, "edge_width": arrows.width, "ndim": arrows.canvas.ndim},
        "vectors",
    )
