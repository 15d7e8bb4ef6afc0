"""Resampling one array through a chain of maps."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, Literal

import numpy as np
from scipy.ndimage import binary_erosion, spline_filter

from napari_laglddmm.images.image import computed
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import Grid, affine_matrix, within_box
from napari_laglddmm.numerics.interpolation.remap import remap
from napari_laglddmm.numerics.interpolation.splines import CUBIC, LINEAR, SplineGrid
from napari_laglddmm.numerics.lattice_warp import Lattice
from napari_laglddmm.numerics.regions import Region, bounding_region
from napari_laglddmm.transforms.fields import Field
from napari_laglddmm.transforms.maps import AffineMap, Map, SmoothFlowMap, inverted, trace_cells

Resampling = Literal["nearest", "linear", "cubic", "mass"]

# The cubic prefilter's influence falls below single precision over this many cells.
_PREFILTER_REACH = 14
_RIM_SAMPLES = 256
_POINTS_PER_CELL = 4


def read_region(data: Any, region: Region) -> Array:
    """Read part of the last axes."""
    return computed(data[(..., *region)])


@dataclass(frozen=True)
class Warp:
    """Carries `data`, whose last axes lie on `source`, to `target`. `maps` go the other way."""

    maps: tuple[Map, ...]
    data: Any
    source: Grid
    target: Grid
    method: Resampling
    dtype: np.dtype[Any]
    fill: float | None = None

    @property
    def field(self) -> Field:
        return Field(self._compute, self.target, self._leading, self.dtype)

    def whole(self) -> Array:
        """Compute everything, by the fastest way that suits."""
        flows = [each for each in self.maps if not isinstance(each, AffineMap)]
        is_smooth = len(flows) == 1 and isinstance(flows[0], SmoothFlowMap)
        is_plain = self.method == "linear" and self._precision == np.float32
        is_in_place = isinstance(self.data, np.ndarray) and self.source.matches(self.target)
        if is_smooth and is_plain and is_in_place and np.isfinite(self.data).all():
            return converted(self._through_lattice(flows[0].grid), self.dtype)
        return self.field.whole()

    def _through_lattice(self, velocity: Grid) -> Array:
        grid = self.target
        cells = np.ceil(_POINTS_PER_CELL * grid.extent / velocity.spacing - 1e-6).clip(
            1, grid.shape
        )
        nodes = grid.resized(cells + 1, grid.extent / cells / 2)
        places = trace_cells(self.maps, nodes, self.source.to_index)[:, : grid.ndim].T
        frames = np.array(self.data, np.float32, order="C").reshape(-1, *grid.shape)
        out = Lattice(grid.shape, nodes.shape).warp(frames, np.array([places] * len(frames)))
        for frame, background in zip(out, self._background.flat, strict=True):
            np.copyto(frame, np.float32(background), where=np.isnan(frame))
        return out.reshape(self.data.shape)

    @property
    def _leading(self) -> tuple[int, ...]:
        return tuple(self.data.shape[: -self.source.ndim])

    @cached_property
    def _background(self) -> Array:
        if self.fill is not None:
            return np.full(self._leading, self.fill)
        return background_of(self.data, self.source.ndim)

    def _compute(self, region: Region) -> Array:
        part = self.target.cropped(region)
        warp = {"nearest": self._nearest, "mass": self._conserving}.get(
            self.method, self._interpolated
        )
        return converted(warp(part).reshape(self._leading + part.shape), self.dtype)

    def _places(self, part: Grid) -> tuple[Array, Array]:
        """Return where the cells of `part` fall in the source, and which fall outside it."""
        places = trace_cells(
            self.maps, part, self.source.to_index, np.result_type(np.float32, self._precision)
        )
        return places, within_box(places, self.source.shape) == 0

    @property
    def _precision(self) -> type:
        return np.float64 if self.dtype == np.float64 and self.method != "nearest" else np.float32

    def _nearest(self, part: Grid) -> Array:
        places, outside = self._places(part)
        window = bounding_region(places, 1, self.source.shape)
        block = read_region(self.data, window)
        values = block.reshape(*self._leading, -1)[..., _nearest_cells(places, window)]
        values[..., outside] = self.fill or 0
        return values

    def _interpolated(self, part: Grid) -> Array:
        places, outside = self._places(part)
        cubic = self.method == "cubic"
        window = bounding_region(places, _PREFILTER_REACH if cubic else 0, self.source.shape)
        block = read_region(self.data, window)
        rim = _PREFILTER_REACH if cubic else 0
        shift = affine_matrix(np.ones(part.ndim), [rim - w.start for w in window])
        shape = tuple(n + 2 * rim for n in block.shape[-part.ndim :])
        splines = SplineGrid(shape, CUBIC if cubic else LINEAR, shift, places.dtype)
        out = np.empty((*self._leading, len(places)), places.dtype)
        for channel in np.ndindex(self._leading):
            values = block[channel]
            missing = None
            if values.dtype.kind == "f" and not (finite := np.isfinite(values)).all():
                background = self._background[channel]
                missing = None if np.isfinite(background) else ~finite
                values = np.where(
                    finite, values, background if missing is None else _rim_median(values)
                )
            if cubic:
                values = spline_filter(
                    np.pad(values.astype(np.float64), rim, mode="edge"), mode="mirror"
                )
            out[channel] = splines.values(splines.table(values, "edge"), places)
            if missing is not None:
                out[channel][missing.ravel()[_nearest_cells(places, window)]] = background
        if outside.any():
            np.copyto(out, self._background[..., None].astype(out.dtype), where=outside)
        return out

    def _conserving(self, part: Grid) -> Array:
        places = trace_cells(self.maps, _corner_lattice(part), self.source.to_index)
        # The margin covers the difference between the flow and its reverse, and the slopes' reach.
        window = bounding_region(places, 4, self.source.shape)
        lattice = _corner_lattice(self.source.cropped(window))
        corners = trace_cells(inverted(self.maps), lattice, part.to_index, np.float64)
        block = np.nan_to_num(
            read_region(self.data, window).astype(np.float64), nan=0, posinf=0, neginf=0
        )
        masses = [
            remap(block[channel], corners, part.shape) for channel in np.ndindex(self._leading)
        ]
        return np.array(masses) * (self.source.cell_volume / part.cell_volume)


def background_of(data: Any, ndim: int) -> Array:
    """Return each channel's value outside the image: the middle one of its corners.

    Where those are all missing, it is that of the rim of the part that is known.
    """
    leading = data.shape[:-ndim]
    ends = [(slice(0, 1), slice(n - 1, n)) for n in data.shape[-ndim:]]
    corners = np.array([read_region(data, each).reshape(leading) for each in product(*ends)], float)
    if np.isfinite(corners).all():
        return np.asarray(np.median(corners, axis=0))
    middle = np.ma.median(np.ma.masked_invalid(corners), axis=0)
    background = np.array(np.ma.filled(middle, np.nan))
    for channel in np.ndindex(leading):
        if np.isnan(background[channel]):
            background[channel] = _rim_median(data[channel])
    return background


def converted(values: Array, dtype: np.dtype[Any]) -> Array:
    """Return the values in another type. For integers they are rounded and clipped."""
    if dtype.kind in "iu" and values.dtype.kind == "f":
        limits = np.iinfo(dtype)
        exact = np.float64 if limits.bits > 16 else None
        values = np.clip(np.rint(values), limits.min, limits.max, dtype=exact)
    return values.astype(dtype, copy=False)


def _nearest_cells(places: Array, window: Region) -> Array:
    """Return the flat index, within the window, of the cell nearest to each place."""
    # The nudge sends exact ties upward, as ITK does, whatever the rounding.
    cells = np.floor(places[:, : len(window)] + np.float32(0.5005)).astype(np.int64)
    inside = tuple((cells - [part.start for part in window]).T)
    return np.asarray(np.ravel_multi_index(inside, [p.stop - p.start for p in window], mode="clip"))


def _rim_median(data: Any) -> float:
    """Return the middle one of the finite values that border on others, or 0 if there are none."""
    values = computed(data[tuple(slice(None, None, -(-n // _RIM_SAMPLES)) for n in data.shape)])
    finite = np.isfinite(values)
    rim = values[finite & ~binary_erosion(finite.squeeze()).reshape(finite.shape)]
    return float(np.median(rim)) if rim.size else 0.0


def _corner_lattice(grid: Grid) -> Grid:
    return Grid(
        tuple(n + 1 for n in grid.shape), grid.to_world @ affine_matrix(np.ones(grid.ndim), -0.5)
    )
