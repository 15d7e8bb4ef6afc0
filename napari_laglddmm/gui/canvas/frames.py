"""The arrays behind the live layers. A task's thread makes them."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from napari_laglddmm.images.image import Image, computed, grid_of, is_lazy, single_frame, with_data
from napari_laglddmm.images.intensities import robust_range
from napari_laglddmm.images.pyramids import at_most, axes_to_halve, halved, small_copy
from napari_laglddmm.jobs.start import start_geometry
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import Grid
from napari_laglddmm.numerics.interpolation.resampling import interpolate
from napari_laglddmm.solver.inputs import Inputs, matched_images
from napari_laglddmm.solver.models import Model, model_of
from napari_laglddmm.solver.result import Result, exceeds_budget
from napari_laglddmm.transforms.fields import jacobian_field
from napari_laglddmm.transforms.geometry import Geometry, warp_image

T = TypeVar("T")
LIVE_CELLS = 2**19
SOURCE_CELLS = 2**22
_DISPLAY_CHUNK = {2: 512, 3: 64}


class Memo:
    """Keeps the newest value under each name."""

    def __init__(self) -> None:
        self._kept: dict[str, tuple[Hashable, Any]] = {}

    def __call__(self, name: str, key: Hashable, make: Callable[[], T]) -> T:
        kept = self._kept.get(name)
        if kept is None or kept[0] != key:
            kept = self._kept[name] = key, make()
        value: T = kept[1]
        return value


@dataclass(frozen=True, eq=False)
class Frame:
    """One map, ready to be drawn. `small` is `warped` in memory. The start has no `result`."""

    previews: "PreviewImages"
    geometry: Geometry
    model: Model
    warped: Image
    jacobian: Image
    small: Image
    result: Result | None = None
    is_final: bool = False
    memo: Memo = field(default_factory=Memo, init=False)

    @property
    def warped_limits(self) -> tuple[float, float]:
        own, fixed = self.previews.template_limits, self.previews.reference_limits
        return self.model.warped_range(own, fixed) if self.result else own


class PreviewImages:
    """In-memory copies of a pair, small enough to warp many times a second."""

    def __init__(self, inputs: Inputs) -> None:
        template, reference = matched_images(inputs)
        self.given = single_frame(template), single_frame(reference)
        self.template, self.reference = map(_in_memory, self.given)
        whole = grid_of(reference)
        self.grid = at_most(whole, LIVE_CELLS if whole.ndim == 3 else SOURCE_CELLS // 4)
        self.template_limits, self.reference_limits = (
            _limits(image.data) for image in (self.template, self.reference)
        )
        self._start = start_geometry(inputs)
        self.memo = Memo()

    def quick(
        self, geometry: Geometry, model: Model, result: Result | None, grid: Grid | None = None
    ) -> Frame:
        """Return a frame on a small grid."""
        grid = grid or self.grid
        jacobian = jacobian_field(geometry.maps, grid).whole()
        warped = warp_image(geometry, self.template, "linear", model.outside_value, onto=grid)
        if model.keeps_total and not warped.rgb:
            warped = with_data(warped, warped.data * jacobian)
        values = with_data(warped, jacobian, rgb=False)
        return Frame(self, geometry, model, warped, values, warped, result)

    def at_start(self, model: Model, grid: Grid | None = None) -> Frame:
        """Return the frame of the template as it lies before registration."""
        return self.quick(self._start, model, None, grid or grid_of(self.reference))

    def preview(self, result: Result) -> Frame:
        """Return a frame of bounded cost."""
        frame = self.quick(result.transform.geometry, model_of(result.settings), result)
        whole = frame.geometry.target.grid
        if whole.size > SOURCE_CELLS or frame.small.rgb or exceeds_budget(result):
            return frame
        # napari takes new values much faster than a new geometry.
        warped, jacobian = (
            with_data(image, interpolate(image.data, whole.shape), affine=whole.to_world)
            for image in (frame.warped, frame.jacobian)
        )
        return replace(frame, warped=warped, jacobian=jacobian)

    def final(self, result: Result) -> Frame:
        """Return the frame at full resolution: lazy and multiscale where that is large."""
        geometry, model = result.transform.geometry, model_of(result.settings)
        if exceeds_budget(result) or (
            is_lazy(result.template.data) and geometry.target.grid.size > SOURCE_CELLS
        ):
            quick = self.quick(geometry, model, result)
            warped, jacobian = self._pyramids(quick)
            return replace(quick, warped=warped, jacobian=jacobian, is_final=True)
        warped = single_frame(result.warped)
        warped = with_data(warped, computed(warped.data))
        return Frame(self, geometry, model, warped, result.jacobian, warped, result, True)

    def _pyramids(self, quick: Frame) -> tuple[Image, Image]:
        geometry, grids = quick.geometry, [quick.geometry.target.grid]
        while grids[-1].shape != self.grid.shape:
            grids.append(halved(grids[-1], axes_to_halve(grids[-1])))
        template, method = self.given[0], quick.model.resampling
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
    if grid_of(image).size <= SOURCE_CELLS:
        return with_data(image, computed(image.data))
    if not image.rgb:
        return small_copy(image, SOURCE_CELLS)
    pyramids = [[level[..., c] for level in image.pyramid] for c in range(image.data.shape[-1])]
    channels = [small_copy(with_data(image, data, rgb=False), SOURCE_CELLS) for data in pyramids]
    colour = np.stack([channel.data for channel in channels], -1)
    return with_data(channels[0], colour.astype(image.data.dtype), rgb=True)


def _limits(values: Array) -> tuple[float, float]:
    finite = values.astype(np.float32, copy=False)
    finite = finite if np.isfinite(finite).all() else finite[np.isfinite(finite)]
    low, high = robust_range(finite) if finite.size else (0.0, 1.0)
    return low, high if high > low else low + 1
