"""The arrays behind the live layers. No Qt here: a task's thread makes them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_laglddmm.numerics.blocks import Array
from napari_laglddmm.numerics.grids import Grid, apply_affine
from napari_laglddmm.numerics.resampling import interpolate
from napari_laglddmm.registration.budget import at_most, axes_to_halve, halved
from napari_laglddmm.registration.image import Image, computed, grid_of, is_lazy, with_data
from napari_laglddmm.registration.intensities import robust_range
from napari_laglddmm.registration.maps import FlowMap
from napari_laglddmm.registration.measures import small_copy
from napari_laglddmm.registration.pair import sample_linear, single_frame
from napari_laglddmm.registration.result import Result, exceeds_budget
from napari_laglddmm.registration.slices import grid_lines, slice_grid
from napari_laglddmm.registration.transform import Geometry, geometry_of, warp_image
from napari_laglddmm.registration.warping import jacobian_field

LIVE_CELLS = 2**19
_SOURCE_CELLS = 2**22
_SLICE_PIXELS, _VOLUME_PIXELS = 448, 96
_ARROWS = {2: 14, 3: 5}
_DISPLAY_CHUNK = {2: 512, 3: 64}


@dataclass(frozen=True)
class View:
    """The reference's slice that is on the screen. `axis` is None for all of it."""

    axis: int | None = None
    index: int = 0
    across: int = -1
    """The reference's axis that runs from left to right."""


@dataclass(frozen=True)
class Overlay:
    """The deformed grid and the velocity's arrows for one view, on `canvas`."""

    view: View
    canvas: Grid
    lines: Array
    arrows: Array
    arrow_width: float


@dataclass(frozen=True)
class Frame:
    """One result, ready to be drawn. `small` is `warped` in memory."""

    result: Result[Any]
    stage: "Stage"
    warped: Image
    jacobian: Image
    small: Image
    overlay: Overlay


class Stage:
    """In-memory copies of a pair, small enough to warp many times a second."""

    def __init__(self, template: Image, reference: Image) -> None:
        self.template = _in_memory(single_frame(template))
        self.grid = at_most(
            grid_of(reference), LIVE_CELLS if grid_of(reference).ndim == 3 else _SOURCE_CELLS // 4
        )
        self.reference = small_copy(reference, _SOURCE_CELLS)
        self.reference_limits = _limits(self.reference.data)
        self.template_limits = _limits(self.template.data)

    def warp(self, geometry: Geometry, mass: bool) -> tuple[Image, Array]:
        """Return a quick picture of the moved template, and the Jacobian."""
        jacobian = jacobian_field(geometry.maps, self.grid).whole()
        warped = warp_image(
            geometry, self.template, "linear", 0.0 if mass else None, onto=self.grid
        )
        if mass and not warped.rgb:
            warped = with_data(warped, warped.data * jacobian)
        return warped, jacobian

    def preview(self, result: Result[Any], view: View) -> Frame:
        """Return a frame of bounded cost."""
        geometry = geometry_of(result.transform)
        small, values = self.warp(geometry, result.settings.model == "mass")
        images = [small, with_data(small, values, rgb=False)]
        whole = geometry.target.grid
        if whole.size <= _SOURCE_CELLS and not (small.rgb or exceeds_budget(result)):
            # napari takes new values much faster than a new geometry.
            images = [
                with_data(image, interpolate(image.data, whole.shape), affine=whole.to_world)
                for image in images
            ]
        return Frame(result, self, images[0], images[1], small, overlay(geometry, view))

    def final(self, result: Result[Any], view: View) -> Frame:
        """Return the frame at full resolution: lazy and multiscale where that is large."""
        geometry = geometry_of(result.transform)
        if exceeds_budget(result) or (
            is_lazy(result.template.data) and geometry.target.grid.size > _SOURCE_CELLS
        ):
            quick = self.preview(result, view)
            return Frame(result, self, *self._pyramids(quick), quick.small, quick.overlay)
        warped = single_frame(result.warped)
        warped = with_data(warped, computed(warped.data))
        return Frame(result, self, warped, result.jacobian, warped, overlay(geometry, view))

    def _pyramids(self, quick: Frame) -> tuple[Image, Image]:
        result, grids = quick.result, [geometry_of(quick.result.transform).target.grid]
        while grids[-1].shape != self.grid.shape:
            grids.append(halved(grids[-1], axes_to_halve(grids[-1])))
        geometry, template = geometry_of(result.transform), single_frame(result.template)
        method: Any = "mass" if result.settings.model == "mass" else "linear"
        chunks = (_DISPLAY_CHUNK[self.grid.ndim],) * self.grid.ndim
        warped, jacobians = [], []
        for grid in grids[:-1] or grids:
            source = _finest_needed(template, self.template, grid.size / grids[0].size)
            warped.append(warp_image(geometry, source, method, onto=grid, chunks=chunks).data)
            jacobians.append(jacobian_field(geometry.maps, grid).lazy(chunks))
        if len(grids) > 1:
            warped.append(quick.warped.data.astype(warped[0].dtype))
            jacobians.append(quick.jacobian.data)
        affine = grids[0].to_world
        return with_data(quick.warped, warped, affine=affine), with_data(
            quick.jacobian, jacobians, affine=affine
        )


def _finest_needed(template: Image, small: Image, share: float) -> Image:
    """Return the coarsest copy of the template that has about `share` of its voxels, or more."""
    levels = [
        with_data(template, data, affine=grid_of(template, i).to_world)
        for i, data in enumerate(template.pyramid)
    ]
    enough = [
        level
        for level in [*levels, small]
        if grid_of(level).size >= 0.8 * share * grid_of(template).size
    ]
    return min(enough, key=lambda level: grid_of(level).size)


def _in_memory(image: Image) -> Image:
    if grid_of(image).size <= _SOURCE_CELLS:
        return with_data(image, computed(image.data))
    if not image.rgb:
        return small_copy(image, _SOURCE_CELLS)
    channels = [
        small_copy(
            with_data(image, [level[..., c] for level in image.pyramid], rgb=False), _SOURCE_CELLS
        )
        for c in range(image.data.shape[-1])
    ]
    return with_data(
        channels[0],
        np.stack([channel.data for channel in channels], -1).astype(image.data.dtype),
        rgb=True,
    )


def _limits(values: Array) -> tuple[float, float]:
    finite = values.astype(np.float32, copy=False)
    finite = finite if np.isfinite(finite).all() else finite[np.isfinite(finite)]
    low, high = robust_range(finite) if finite.size else (0.0, 1.0)
    return low, high if high > low else low + 1


def overlay(geometry: Geometry, view: View) -> Overlay:
    """Draw for the slice that is shown: lines bent in 3D would leave it and show holes."""
    grid = geometry.target.grid
    axis = (
        grid.shape.index(1)
        if view.axis is None and grid.ndim == 3 and 1 in grid.shape
        else view.axis
    )
    is_volume = grid.ndim == 3 and axis is None
    canvas = slice_grid(grid, axis, view.index, _VOLUME_PIXELS if is_volume else _SLICE_PIXELS)
    gap = max(canvas.shape) / _ARROWS[2 + is_volume]
    lattice = canvas.resized(np.maximum(np.round(np.array(canvas.shape) / gap), 1))

    moves = np.zeros((lattice.size, grid.ndim))
    for flow in geometry.maps:
        if isinstance(flow, FlowMap) and isinstance(flow.velocity, np.ndarray):
            places = lattice.points(flow.grid.to_index, flow.velocity.dtype)
            in_cells = np.stack(
                [sample_linear(part, places.copy()) for part in flow.velocity.mean(0)], 1
            )
            moves += in_cells @ (canvas.to_index @ flow.grid.to_world)[:-1, :-1].T
    if axis is not None:
        moves[:, axis] = 0
    lengths = np.linalg.norm(moves, axis=1)
    starts = apply_affine(
        canvas.to_index @ lattice.to_world, np.indices(lattice.shape).reshape(grid.ndim, -1).T
    )
    # The longest arrow spans one gap, and those too short to read are left out.
    longest = max(lengths.max(), 0.05 * gap)
    arrows = np.stack([starts, moves * gap / (longest * (1 + is_volume / 2))], 1)[
        lengths > 0.15 * longest
    ]
    return Overlay(
        view, canvas, grid_lines(geometry, canvas), arrows, gap / (30 if is_volume else 16)
    )
