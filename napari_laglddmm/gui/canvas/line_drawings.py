"""The deformed grid, the arrows, the reference's outline and the rings around folds.

Each is drawn for the slice that is shown: lines bent in 3D would leave it and show holes. A drawing
is 1 on its lines and falls to 0 beside them, so that a colormap can give them a dark edge.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_laglddmm.gui.canvas.frames import Frame, PreviewImages
from napari_laglddmm.gui.layers.slices import View
from napari_laglddmm.images.image import Image, computed, grid_of
from napari_laglddmm.images.planes import flat_axis
from napari_laglddmm.images.pyramids import grey
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import Grid, apply_affine
from napari_laglddmm.numerics.interpolation.resampling import coarsen, interpolate
from napari_laglddmm.numerics.interpolation.splines import sample_linear
from napari_laglddmm.transforms.grid_lines import grid_lines, slice_grid
from napari_laglddmm.transforms.maps import FlowMap

_ARROWS = 14
# In the drawing's pixels.
_LINE_REACH, _OUTLINE_BLUR, _RING_RADIUS = 1.5, 2.0, 14.0


class Arrows(NamedTuple):
    """Starts and directions in the cells of `canvas`."""

    canvas: Grid
    vectors: Array
    width: float


def deformed_grid(frame: Frame, view: View) -> Image:
    def make() -> Image:
        canvas = canvas_of(frame.geometry.target.grid, view)
        reach = _LINE_REACH * view.boldness
        return _drawing(grid_lines(frame.geometry, canvas, reach, not frame.is_final), canvas)

    return frame.memo(f"grid {view.axis} {view.pixels}", view, make)


def arrows(frame: Frame, view: View) -> Arrows:
    """Return the velocity's mean over time, within the slice."""
    canvas = canvas_of(frame.geometry.target.grid, view)
    gap = max(canvas.shape) / _ARROWS
    lattice = canvas.resized(np.maximum(np.round(np.array(canvas.shape) / gap), 1))
    moves = np.zeros((lattice.size, canvas.ndim))
    for flow in frame.geometry.maps:
        if isinstance(flow, FlowMap) and isinstance(flow.velocity, np.ndarray):
            places = lattice.points(flow.grid.to_index, flow.velocity.dtype)
            mean = flow.velocity.mean(0) if len(flow.velocity) > 1 else flow.velocity[0]
            in_cells = np.stack([sample_linear(part, places) for part in mean], 1)
            moves += in_cells @ (canvas.to_index @ flow.grid.to_world)[:-1, :-1].T
    moves[:, np.array(canvas.shape) == 1] = 0
    lengths = np.linalg.norm(moves, axis=1)
    cells = np.indices(lattice.shape).reshape(canvas.ndim, -1).T
    starts = apply_affine(canvas.to_index @ lattice.to_world, cells)
    # The longest arrow spans one gap, and those too short to read are left out.
    longest = max(lengths.max(), 0.05 * gap)
    vectors = np.stack([starts, moves * gap / longest], 1)
    return Arrows(canvas, vectors[lengths > 0.15 * longest], view.boldness * gap / 14)


def outline(previews: PreviewImages, view: View) -> Image:
    """Return the line between the reference's bright and dark parts."""

    def make() -> Image:
        canvas, image = canvas_of(grid_of(previews.given[1]), view), previews.reference
        data = image.data
        if view.axis is not None:
            index = (
                (view.index + 0.5)
                * data.shape[view.axis]
                / grid_of(previews.given[1]).shape[view.axis]
            )
            data = np.take(data, [int(index)], view.axis)
        low, high = previews.reference_limits
        values = np.clip(np.nan_to_num(grey(data, image.rgb, np.float32), nan=low), low, high)
        fitted = interpolate(
            coarsen(values, tuple(np.minimum(values.shape, canvas.shape))), canvas.shape
        )
        smooth = ndimage.gaussian_filter(fitted.squeeze(), _OUTLINE_BLUR)
        slope = np.hypot(*np.gradient(smooth))
        distance = np.abs(smooth - _parting_level(smooth)) / (slope + 1e-30)
        # Where the image hardly changes, the line would follow noise.
        is_edge = slope > max(0.2 * slope.max(), 1e-3 * (high - low))
        lines = np.clip(1.2 - distance / (_LINE_REACH * view.boldness), 0, 1) * is_edge
        return _drawing(lines.reshape(canvas.shape), canvas)

    return previews.memo(f"outline {view.axis} {view.pixels}", view, make)


def folded_places(frame: Frame) -> Array:
    """Return the world positions of the voxels at which the map folds."""

    def make() -> Array:
        values = computed(frame.jacobian.pyramid[-1])
        cells = np.argwhere(values <= 0) if values.min() <= 0 else np.zeros((0, values.ndim))
        return apply_affine(
            grid_of(frame.jacobian, len(frame.jacobian.pyramid) - 1).to_world, cells
        )

    return frame.memo("folded", None, make)


def fold_rings(frame: Frame, view: View) -> Image:
    """Return a dot on each fold in the slice, and a ring around it, since one voxel is missed."""
    return rings(folded_places(frame), frame.geometry.target.grid, view)


def rings(positions: Array, grid: Grid, view: View) -> Image:
    """Return a ringed dot on each of these world positions that lies in the slice."""
    canvas = canvas_of(grid, view)
    cells = np.rint(apply_affine(canvas.to_index, positions)).astype(int)
    clear = np.ones(canvas.shape, bool)
    clear[tuple(cells[((cells >= 0) & (cells < canvas.shape)).all(1)].T)] = False
    if clear.all():
        return _drawing(np.zeros(canvas.shape), canvas)
    distance = ndimage.distance_transform_edt(clear.squeeze()).reshape(canvas.shape)
    nearest = np.minimum(distance - 1, np.abs(distance - _RING_RADIUS))
    return _drawing(np.clip(1.5 - nearest / (2 * view.boldness), 0, 1), canvas)


def canvas_of(grid: Grid, view: View) -> Grid:
    axis = flat_axis(grid) if view.axis is None else view.axis
    if grid.ndim == 3 and axis is None:
        axis = 0
    return slice_grid(grid, axis, view.index, view.pixels)


def _drawing(values: Array, canvas: Grid) -> Image:
    return Image(values.astype(np.float32, copy=False), affine=canvas.to_world, rgb=False)


def _parting_level(values: Array) -> float:
    """Return the level midway between the means above it and below it (Ridler and Calvard)."""
    level = float(values.mean())
    for _ in range(10):
        is_bright = values > level
        if is_bright.all() or not is_bright.any():
            break
        level = float(values.mean(where=is_bright) + values.mean(where=~is_bright)) / 2
    return level
