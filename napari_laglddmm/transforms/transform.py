"""The map that a registration finds, and what it does to images, labels and points."""

from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.image import Image
from napari_laglddmm.images.space import Space
from napari_laglddmm.images.units import unit_factor
from napari_laglddmm.io.files import PathLike
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import Grid
from napari_laglddmm.settings import Settings
from napari_laglddmm.transforms.geometry import Geometry, warp_image
from napari_laglddmm.transforms.history import History
from napari_laglddmm.transforms.maps import inverted
from napari_laglddmm.transforms.transform_file import read_transform_file, write_transform_file
from napari_laglddmm.transforms.warping import Resampling


@dataclass(frozen=True, eq=False, repr=False)
class Transform:
    """Carries images, labels and points from template space to reference space.

    It comes from `register` or `load_transform`. Its constructor and `geometry` are internal.
    """

    geometry: Geometry
    settings: Settings
    history: History = ()

    @property
    def inverse(self) -> Self:
        """The transform from reference space to template space."""
        own = self.geometry
        return replace(
            self, geometry=Geometry(own.target, own.source, inverted(own.maps), own.unit)
        )

    def at(self, time: float) -> Self:
        """Return the transform part of the way: the identity at time 0, this one at time 1."""
        if not 0 <= time <= 1:
            raise InputError(f"time must lie between 0 and 1, not {time!r}.")
        maps = tuple(part.at(time) for part in self.geometry.maps)
        return replace(self, geometry=replace(self.geometry, maps=maps))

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
        own = self.geometry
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

    def save(self, path: PathLike) -> None:
        """Write a `.laglddmm` file, with both geometries, the settings and the history."""
        write_transform_file(self.geometry, self.settings, self.history, path)

    def export_itk(self, path: PathLike) -> None:
        """Write the displacement field with which ITK and ANTs resample the template."""
        from napari_laglddmm.transforms.itk_field import export_field  # SimpleITK loads slowly.

        export_field(self.geometry, path)

    def __repr__(self) -> str:
        own = self.geometry
        return f"{type(self).__name__}({own.source.grid.shape} -> {own.target.grid.shape})"

    def _warp(
        self, given: Any, method: Resampling, fill: float | None, dtype: DTypeLike | None
    ) -> Any:
        if isinstance(given, Image):
            return warp_image(self.geometry, given, method, fill, dtype)
        data, grid = Image(given, rgb=False).data, self.geometry.source.grid
        has_channels = data.ndim == grid.ndim + 1 and not _covers(data.shape[1:], grid)
        channels_last = has_channels and _covers(data.shape[:-1], grid)
        image = _placed(np.moveaxis(data, -1, 0) if channels_last else data, self.geometry.source)
        dtype = (
            data.dtype if dtype is None and channels_last and data.shape[-1] in (3, 4) else dtype
        )
        warped = warp_image(self.geometry, image, method, fill, dtype).data
        return np.moveaxis(warped, 0, -1) if channels_last else warped


def load_transform(path: PathLike) -> Transform:
    """Read a file written by `Transform.save`."""
    return Transform(*read_transform_file(path))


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
