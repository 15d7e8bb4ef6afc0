"""Which part of an image is on the screen."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from napari_laglddmm.gui.layers.placement import Placement, shape_of, unit_name
from napari_laglddmm.images.units import unit_factor
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import Grid, apply_affine


@dataclass(frozen=True)
class View:
    """An image's slice that is on the screen. `axis` is None for a 2D image.

    A volume in the 3D view is drawn on in its middle slice.
    """

    axis: int | None = None
    index: int = 0
    down: int = -2
    across: int = -1
    is_volume: bool = False
    boldness: float = 1.0
    """How many times as thick as usual the marks are."""
    pixels: int = 448
    """The longer side of a drawing."""
    cursor: tuple[int, ...] = field(default=(), compare=False)
    """The voxel at which three planes meet."""


def current_view(viewer: Any, placement: Placement, grid: Grid) -> View:
    """Return what the viewer shows of a grid."""
    dims, extra = viewer.dims, viewer.dims.ndim - grid.ndim
    shown = [axis - extra for axis in dims.displayed if axis >= extra]
    if extra < 0 or len(shown) < 2:
        return View()
    hidden = [axis for axis in range(grid.ndim) if axis not in shown]
    if len(shown) == 3:
        return View(0, (grid.shape[0] - 1) // 2, is_volume=True)
    if not hidden:
        return View(None, 0, *shown)
    index = np.clip(index_at(viewer, dims.point, placement).round(), 0, np.array(grid.shape) - 1)
    cursor = tuple(int(each) for each in index)
    return View(hidden[0], cursor[hidden[0]], shown[0], shown[1], cursor=cursor)


def index_at(viewer: Any, position: Sequence[float], placement: Placement) -> Array:
    """Return the array index at a position in the viewer."""
    point = np.array(position[1 - len(placement.to_screen) :]) * viewer_unit(viewer, placement)
    return apply_affine(np.linalg.inv(placement.to_screen), point)


def viewer_unit(viewer: Any, placement: Placement) -> float:
    """Return the length of the viewer's unit in the placement's."""
    units = viewer.layers.units
    return unit_factor(unit_name(units[-1]) if units else None, placement.unit)


def set_point(viewer: Any, point: Sequence[float] | Array) -> None:
    """Move the last axes' sliders."""
    dims = viewer.dims
    wanted = tuple(point)[-dims.ndim :]
    dims.point = (*dims.point[: dims.ndim - len(wanted)], *wanted)


def go_to_index(viewer: Any, placement: Placement, index: Sequence[float] | Array) -> None:
    """Put the sliders on a voxel."""
    set_point(viewer, apply_affine(placement.to_screen, index) / viewer_unit(viewer, placement))


def go_to_frame(viewer: Any, layer: Any, frame: int, axis: int = 0) -> None:
    start = layer.data_to_world(frame * np.eye(layer.ndim)[axis])[axis]
    viewer.dims.set_point(axis - layer.ndim, start * _unit_along(viewer, layer, axis))


def frame_in_view(viewer: Any, layer: Any) -> int:
    point = np.array(viewer.dims.point[-layer.ndim :]) / _unit_along(viewer, layer, 0)
    return int(np.clip(round(layer.world_to_data(point)[0]), 0, layer.level_shapes[0][0] - 1))


def _unit_along(viewer: Any, layer: Any, axis: int) -> float:
    """Return the unit of a layer's axis in the viewer's."""
    units = viewer.layers.units
    return float((1 * layer.units[axis]).m_as(units[axis - layer.ndim])) if units else 1.0


def centre_if_unseen(viewer: Any) -> None:
    """Pan to the sliders' point if that lies outside the canvas, or near its edge."""
    dims, camera = viewer.dims, viewer.scene.camera
    point = np.take(dims.point, dims.displayed[-2:])
    away = np.abs(point - camera.center[-2:]) * camera.zoom / viewer.canvas.size
    if dims.ndisplay == 2 and away.max() > 0.48:
        camera.center = (0, *point)


class SliceKeeper:
    """Undoes napari's jump to the last slice, made when a slider comes to have fewer steps."""

    def __init__(self, viewer: Any) -> None:
        self._viewer, self._point = viewer, viewer.dims.point
        # The jump is made during the range's event, and its own event comes after that.
        viewer.dims.events.point.connect(self._note)
        viewer.dims.events.range.connect(self._restore, position="last")

    def _note(self) -> None:
        self._point = self._viewer.dims.point

    def _restore(self) -> None:
        set_point(self._viewer, self._point)


def bring_into_view(viewer: Any, layer: Any, ndim: int, to_middle: bool) -> None:
    """Fit the camera to a layer, on its middle slice if asked or if none of its slices shows."""
    dims = viewer.dims
    if any(axis < dims.ndim - ndim for axis in dims.displayed):
        dims.ndisplay, dims.order = 2, tuple(range(dims.ndim))
    placement, shape = (Placement.of(layer, ndim), np.array(shape_of(layer)[-ndim:]))
    index = index_at(viewer, dims.point, placement)
    index = np.where(to_middle | (index < -0.5) | (index > shape - 0.5), (shape - 1) // 2, index)
    go_to_index(viewer, placement, index)
    fit_camera(viewer, layer, 0.12)  # A longer layer list will narrow the canvas.


def fit_camera(viewer: Any, layer: Any, margin: float = 0.05) -> None:
    """napari's own fails for a layer with fewer axes than the viewer, or with another unit."""
    dims, camera, ndim = viewer.dims, viewer.scene.camera, min(layer.ndim, 3)
    axes = [axis - dims.ndim for axis in dims.displayed]
    if min(axes) < -ndim:
        return
    placement = Placement.of(layer, ndim)
    corners = Grid(shape_of(layer)[-ndim:], placement.to_screen).corners
    corners = corners[:, axes] / viewer_unit(viewer, placement)
    middle, size = corners.mean(0), np.ptp(corners, axis=0)
    # Back in 2D, napari shows the slice at the camera's depth.
    camera.center = (dims.point[axes[0]] if len(axes) == 3 else 0, *middle[-2:])
    span = np.linalg.norm(size) if len(axes) == 3 else size
    camera.zoom = (1 - margin) * np.min(np.array(viewer.canvas.size) / span)
