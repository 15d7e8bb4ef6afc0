"""The map that a registration finds, and what it does to images, labels and points."""

from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from napari_laglddmm.numerics.blocks import Array
from napari_laglddmm.numerics.errors import InputError
from napari_laglddmm.numerics.grids import Grid, affine_matrix
from napari_laglddmm.registration.history import Record
from napari_laglddmm.registration.image import (
    Image,
    grid_of,
    in_unit,
    is_lazy,
    unit_factor,
    with_data,
)
from napari_laglddmm.registration.maps import Map, inverted
from napari_laglddmm.registration.planes import with_axes_of
from napari_laglddmm.registration.settings import Settings
from napari_laglddmm.registration.warping import CHUNK_SIDE, Method, Warp

_MOST_CHUNKS_TO_FOLLOW = 512


@dataclass(frozen=True)
class Space:
    """The grid of an image, and the unit of its world."""

    grid: Grid
    unit: str | None

    @classmethod
    def of(cls, image: Image) -> Self:
        return cls(grid_of(image), image.unit)

    def in_unit(self, unit: str | None) -> Grid:
        return self.grid.moved(affine_matrix(np.full(self.grid.ndim, unit_factor(self.unit, unit))))


@dataclass(frozen=True)
class Geometry:
    """Two spaces, and the chain of maps from the target's world to the source's, in `unit`."""

    source: Space
    target: Space
    maps: tuple[Map, ...]
    unit: str | None


@dataclass(frozen=True, eq=False, repr=False)
class SpatialTransform:
    """Carries things from template space to reference space. `inverse` carries them back."""

    _geometry: Geometry
    settings: Settings
    history: tuple[Record, ...] = ()

    @property
    def inverse(self) -> Self:
        """The transform from reference space to template space."""
        own = self._geometry
        return replace(
            self, _geometry=Geometry(own.target, own.source, inverted(own.maps), own.unit)
        )

    def at(self, time: float) -> Self:
        """Return the transform part of the way: the identity at time 0, this one at time 1."""
        if not 0 <= time <= 1:
            raise InputError(f"time must lie between 0 and 1, not {time!r}.")
        maps = tuple(part.at(time) for part in self._geometry.maps)
        return replace(self, _geometry=replace(self._geometry, maps=maps))

    def apply(
        self,
        image: Any,
        *,
        interpolation: Literal["linear", "cubic"] = "linear",
        model: Literal["intensity", "mass"] | None = None,
        fill: float | None = None,
        dtype: DTypeLike | None = None,
    ) -> Any:
        """Warp an image, with all its frames and channels.

        An `Image` gives an `Image`, an array an array, and a dask array a lazy one. An image with
        the template's spacing lands on the reference's grid; any other keeps its own resolution.

        Parameters
        ----------
        model
            "mass" keeps the integral, "intensity" the values. By default, as registered.
        fill
            The value where the image has none. By default, the median of its corners.
        dtype
            By default float32; float64 and colour images keep theirs. Integers are rounded and
            clipped.
        """
        model = model or self.settings.model
        if interpolation not in ("linear", "cubic") or model not in ("intensity", "mass"):
            raise InputError(
                "interpolation must be 'linear' or 'cubic', and model 'intensity' or 'mass', "
                f"not {interpolation!r} and {model!r}."
            )
        return self._warp(image, "mass" if model == "mass" else interpolation, fill, dtype)

    def apply_labels(self, labels: Any) -> Any:
        """Warp a label image. Ids and dtype stay exactly as they are, and outside is 0."""
        return self._warp(labels, "nearest", 0, None)

    def apply_points(self, points: ArrayLike) -> Array:
        """Move world points of shape (..., d), from the template's unit to the reference's."""
        own = self._geometry
        ndim = own.source.grid.ndim
        given = np.asarray(points, dtype=float)
        if given.shape[-1:] != (ndim,):
            raise InputError(f"Points must have shape (n, {ndim}), not {given.shape}.")
        finite = np.isfinite(given).all(-1)
        moved = given[finite] * unit_factor(own.source.unit, own.unit)
        for part in inverted(own.maps) if len(moved) else ():
            moved = part.move(moved)
        out = np.full(given.shape, np.nan)
        out[finite] = moved * unit_factor(own.unit, own.target.unit)
        return out

    def __repr__(self) -> str:
        own = self._geometry
        return f"{type(self).__name__}({own.source.grid.shape} -> {own.target.grid.shape})"

    def _warp(self, given: Any, method: Method, fill: float | None, dtype: DTypeLike | None) -> Any:
        if isinstance(given, Image):
            return warp_image(self._geometry, given, method, fill, dtype)
        data, grid = Image(given, rgb=False).data, self._geometry.source.grid
        channels_last = (
            data.ndim == grid.ndim + 1
            and not _covers(data.shape[1:], grid)
            and _covers(data.shape[:-1], grid)
        )
        image = _placed(np.moveaxis(data, -1, 0) if channels_last else data, self._geometry.source)
        dtype = (
            data.dtype if dtype is None and channels_last and data.shape[-1] in (3, 4) else dtype
        )
        warped = warp_image(self._geometry, image, method, fill, dtype).data
        return np.moveaxis(warped, 0, -1) if channels_last else warped


def geometry_of(transform: SpatialTransform) -> Geometry:
    """Return what a transform is made of, which is not part of its public face."""
    return transform._geometry


def warp_image(
    geometry: Geometry,
    image: Image,
    method: Method,
    fill: float | None = None,
    dtype: DTypeLike | None = None,
    *,
    onto: Grid | None = None,
    lazy: bool | None = None,
    chunks: tuple[int, ...] | None = None,
) -> Image:
    """Carry `image` into the target space, onto a grid of it if one is given."""
    placed = with_axes_of(
        image if image.unit else with_data(image, image.pyramid, unit=geometry.source.unit),
        geometry.source.grid,
    )
    source = grid_of(in_unit(placed, geometry.unit))
    if source.ndim != geometry.source.grid.ndim:
        raise InputError(
            f"The transform is {geometry.source.grid.ndim}D, "
            f"but the image of shape {image.data.shape} "
            f"is {source.ndim}D. If its first axis holds frames, "
            "give it a spacing for the others only."
        )
    onto = onto or output_grid(geometry, source)
    data: Any = placed.data
    own = image.data.dtype.newbyteorder("=")
    keeps_dtype = method == "nearest" or image.rgb or own == np.float64
    warp = Warp(
        geometry.maps,
        np.moveaxis(data, -1, 0) if image.rgb else data,
        source,
        Space(onto, geometry.target.unit).in_unit(geometry.unit),
        method,
        np.dtype(dtype if dtype is not None else own if keeps_dtype else np.float32),
        fill,
    )
    data = (
        warp.field.lazy(chunks or _chunks_like(placed))
        if chunks or (is_lazy(image.data) if lazy is None else lazy)
        else warp.field.whole()
    )
    return with_data(
        image,
        np.moveaxis(data, 0, -1) if image.rgb else data,
        affine=onto.to_world,
        unit=geometry.target.unit,
    )


def _chunks_like(image: Image) -> tuple[int, ...] | None:
    """Follow the input's own chunks, where they are neither large nor very many."""
    if not is_lazy(image.data):
        return None
    sides, usual = (
        image.data.chunksize[len(image.stack_axes) :][: len(image.spacing)],
        CHUNK_SIDE[len(image.spacing)],
    )
    few = image.data.npartitions <= _MOST_CHUNKS_TO_FOLLOW
    return tuple(sides) if few and max(sides) <= usual else None


def output_grid(geometry: Geometry, source: Grid) -> Grid:
    """Return the target's grid, at the image's own resolution if that is not the template's."""
    template, target = (
        geometry.source.in_unit(geometry.unit),
        geometry.target.in_unit(geometry.unit),
    )

    def along_world(grid: Grid) -> Array:
        return grid.spacing[np.argsort(grid.nearest_world_axes())]

    if np.allclose(along_world(source), along_world(template), rtol=1e-3, atol=0):
        return geometry.target.grid
    spacing = along_world(source)[target.nearest_world_axes()]
    return geometry.target.grid.resized(np.maximum(np.round(target.extent / spacing), 1))


def _covers(shape: tuple[int, ...], grid: Grid) -> bool:
    """Tell whether an array of this shape can be the grid's field at some resolution."""
    ours, theirs = (np.array([n for n in sizes if n > 1]) for sizes in (shape, grid.shape))
    if len(ours) != len(theirs):
        return False
    scale = ours.max() / theirs.max()
    scaled = np.abs(ours - scale * theirs) < max(scale, 1)
    return bool(
        (ours == theirs).all() or (abs(np.log(scale)) > 0.3 and (scaled | (ours == theirs)).all())
    )


def _placed(data: Any, space: Space) -> Image:
    """Give a bare array the geometry of the image that it belongs to."""
    grid = space.grid
    shape = data.shape[-grid.ndim :]
    if not _covers(shape, grid):
        raise InputError(
            f"An array of shape {data.shape} does not cover the registered image, {grid.shape}. "
            "Wrap it in Image(array, spacing, origin) to say where it lies."
        )
    if len(shape) < grid.ndim:
        data = np.expand_dims(data, grid.shape.index(1))
    return Image(
        data, affine=grid.resized(data.shape[-grid.ndim :]).to_world, unit=space.unit, rgb=False
    )
