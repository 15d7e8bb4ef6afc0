"""The arrays behind the live layers. No Qt here: a task's thread makes them."""

from dataclasses import dataclass

import numpy as np

from napari_laglddmm.images.image import Image, computed, grid_of, is_lazy, single_frame, with_data
from napari_laglddmm.images.intensities import robust_range
from napari_laglddmm.images.planes import flat_axis
from napari_laglddmm.images.pyramids import at_most, axes_to_halve, halved, small_copy
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import Grid, apply_affine
from napari_laglddmm.numerics.interpolation.resampling import interpolate
from napari_laglddmm.numerics.interpolation.splines import sample_linear
from napari_laglddmm.solver.models import Model, model_of
from napari_laglddmm.solver.result import Result, exceeds_budget
from napari_laglddmm.transforms.fields import jacobian_field
from napari_laglddmm.transforms.geometry import Geometry, warp_image
from napari_laglddmm.transforms.grid_lines import grid_lines, slice_grid
from napari_laglddmm.transforms.maps import FlowMap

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

    result: Result
    previews: "PreviewImages"
    warped: Image
    jacobian: Image
    small: Image
    overlay: Overlay


class PreviewImages:
    """In-memory copies of a pair, small enough to warp many times a second."""

    def __init__(self, template: Image, reference: Image) -> None:
        self.template = _in_memory(single_frame(template))
        self.grid = at_most(
            grid_of(reference), LIVE_CELLS if grid_of(reference).ndim == 3 else _SOURCE_CELLS // 4
        )
        self.reference = small_copy(reference, _SOURCE_CELLS)
        self.reference_limits = _limits(self.reference.data)
        self.template_limits = _limits(self.template.data)

    def warped_limits(self, result: Result) -> tuple[float, float]:
        return model_of(result.settings).warped_range(self.template_limits, self.reference_limits)

    def warp(self, geometry: Geometry, model: Model) -> tuple[Image, Array]:
        """Return a quick picture of the moved template, and the Jacobian."""
        jacobian = jacobian_field(geometry.maps, self.grid).whole()
        warped = warp_image(geometry, self.template, "linear", model.outside_value, onto=self.grid)
        if model.keeps_total and not warped.rgb:
            warped = with_data(warped, warped.data * jacobian)
        return warped, jacobian

    def preview(self, result: Result, view: View) -> Frame:
        """Return a frame of bounded cost."""
        geometry = result.transform.geometry
        small, values = self.warp(geometry, model_of(result.settings))
        images = [small, with_data(small, values, rgb=False)]
        whole = geometry.target.grid
        if whole.size <= _SOURCE_CELLS and not (small.rgb or exceeds_budget(result)):
            # napari takes new values much faster than a new geometry.
            images = [
                with_data(image, interpolate(image.data, whole.shape), affine=whole.to_world)
                for image in images
            ]
        return Frame(result, self, images[0], images[1], small, overlay(geometry, view))

    def final(self, result: Result, view: View) -> Frame:
        """Return the frame at full resolution: lazy and multiscale where that is large."""
        geometry = result.transform.geometry
        if exceeds_budget(result) or (
            is_lazy(result.template.data) and geometry.target.grid.size > _SOURCE_CELLS
        ):
            quick = self.preview(result, view)
            return Frame(result, self, *self._pyramids(quick), quick.small, quick.overlay)
        warped = single_frame(result.warped)
        warped = with_data(warped, computed(warped.data))
        return Frame(result, self, warped, result.jacobian, warped, overlay(geometry, view))

    def _pyramids(self, quick: Frame) -> tuple[Image, Image]:
        result, grids = quick.result, [quick.result.transform.geometry.target.grid]
        while grids[-1].shape != self.grid.shape:
            grids.append(halved(grids[-1], axes_to_halve(grids[-1])))
        geometry, template = result.transform.geometry, single_frame(result.template)
        method = model_of(result.settings).resampling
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
    needed = 0.8 * share * grid_of(template).size
    enough = [level for level in [*levels, small] if grid_of(level).size >= needed]
    return min(enough, key=lambda level: grid_of(level).size)


def _in_memory(image: Image) -> Image:
    if grid_of(image).size <= _SOURCE_CELLS:
        return with_data(image, computed(image.data))
    if not image.rgb:
        return small_copy(image, _SOURCE_CELLS)
    pyramids = [[level[..., c] for level in image.pyramid] for c in range(image.data.shape[-1])]
    channels = [small_copy(with_data(image, data, rgb=False), _SOURCE_CELLS) for data in pyramids]
    colour = np.stack([channel.data for channel in channels], -1)
    return with_data(channels[0], colour.astype(image.data.dtype), rgb=True)


def _limits(values: Array) -> tuple[float, float]:
    finite = values.astype(np.float32, copy=False)
    finite = finite if np.isfinite(finite).all() else finite[np.isfinite(finite)]
    low, high = robust_range(finite) if finite.size else (0.0, 1.0)
    return low, high if high > low else low + 1


def overlay(geometry: Geometry, view: View) -> Overlay:
    """Draw for the slice that is shown: lines bent in 3D would leave it and show holes."""
    grid = geometry.target.grid
    axis = flat_axis(grid) if view.axis is None else view.axis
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
