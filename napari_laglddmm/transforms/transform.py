"""The map that a registration finds, and what it does to images, labels and points."""

import os
import zipfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.image import Image, with_header
from napari_laglddmm.images.placing import (
    check_for_itk,
    covers,
    placed_array,
    placed_file,
    space_like,
)
from napari_laglddmm.images.planes import with_axes_of
from napari_laglddmm.images.space import Space
from napari_laglddmm.images.units import unit_factor
from napari_laglddmm.io.files import PathLike
from napari_laglddmm.io.images import extension
from napari_laglddmm.io.incoming import taken_in
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.settings import Settings
from napari_laglddmm.transforms.chains import between, chained, check_in_view, for_image
from napari_laglddmm.transforms.fields import displacement_field
from napari_laglddmm.transforms.geometry import MOST_VALUES_IN_MEMORY, Geometry, warp_image
from napari_laglddmm.transforms.history import History
from napari_laglddmm.transforms.itk import MATRIX_SUFFIXES, TRANSFORM_SUFFIXES
from napari_laglddmm.transforms.linear import matrix_of
from napari_laglddmm.transforms.maps import inverted, move_along
from napari_laglddmm.transforms.morphometry.regions import region_table
from napari_laglddmm.transforms.transform_file import read_transform_file, write_transform_file
from napari_laglddmm.transforms.warping import Resampling


@dataclass(frozen=True, eq=False, repr=False)
class Transform:
    """Carries images, labels and points from template space to reference space.

    It comes from `register` or `load_transform`. Its constructor and `geometry` are internal.

    Attributes
    ----------
    settings, history
        As in the `Result` that it came from.

    Examples
    --------
    >>> import numpy as np
    >>> from napari_laglddmm import register
    >>> y, x = np.mgrid[-24:24, -24:24]
    >>> template, reference = np.hypot(y, x) < 10, np.hypot(y, x - 4) < 10
    >>> transform = register(template, reference).transform
    >>> transform.apply_points([[24, 24]]).round()
    array([[24., 28.]])
    >>> transform.inverse.apply(reference).shape, transform.displacement().data.shape
    ((48, 48), (2, 48, 48))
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

    @property
    def matrix(self) -> Array | None:
        """The (d + 1, d + 1) matrix that moves points as `apply_points` does. None if it bends."""
        return matrix_of(self.geometry)

    def at(self, time: float) -> Self:
        """Return the transform part of the way: the identity at time 0, this one at time 1."""
        if not 0 <= time <= 1:
            raise InputError(f"time must lie between 0 and 1, not {time!r}.")
        maps = tuple(part.at(time) for part in self.geometry.maps)
        return replace(self, geometry=replace(self.geometry, maps=maps))

    def then(self, other: "Transform | PathLike") -> Self:
        """Return the transform that does this one and then `other`, and resamples only once.

        `other`'s template is this one's reference. It may be a file for `load_transform`.
        """
        later = as_transform(other)
        is_ours = not (self.geometry.source.is_itk and self.geometry.target.is_itk)
        return replace(
            self,
            geometry=chained(self.geometry, later.geometry),
            settings=self.settings if is_ours else later.settings,
            history=self.history + later.history,
        )

    def apply(
        self,
        image: Any,
        *,
        like: Any = None,
        interpolation: Literal["linear", "cubic"] = "linear",
        model: Literal["intensity", "mass"] | None = None,
        fill: float | None = None,
        dtype: DTypeLike | None = None,
    ) -> Any:
        """Warp an image, with all its frames and channels.

        An array gives an array, and anything with a geometry an `Image`. The result is lazy if the
        input is, or if it is huge beside that.
        An image with the template's spacing lands on the reference's grid; any other keeps its own
        resolution.

        Parameters
        ----------
        image
            An `Image`, a path, or an array that covers the template's field. Leading axes are
            frames or channels.
        interpolation
            How the intensity model reads between voxels.
        like
            An image in reference space, whose grid the result takes.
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
        method: Resampling = "mass" if model == "mass" else interpolation
        return self._warp(taken_in(image), like, method, fill, dtype)

    def apply_labels(self, labels: Any, *, like: Any = None) -> Any:
        """Warp a label image. Ids and dtype stay exactly as they are, and outside is 0."""
        return self._warp(taken_in(labels, as_labels=True), like, "nearest", 0, None)

    def apply_points(self, points: ArrayLike) -> Array:
        """Move world points of shape (..., d), from the template's unit to the reference's."""
        own = self.geometry
        ndim = own.source.grid.ndim
        given = np.asarray(points, dtype=float)
        if given.shape[-1:] != (ndim,):
            raise InputError(f"Points must have shape (n, {ndim}), not {given.shape}.")
        finite = np.isfinite(given).all(-1)
        moved = given[finite] * unit_factor(own.source.unit, own.unit)
        moved = move_along(inverted(own.maps), moved) if len(moved) else moved
        out = np.full(given.shape, np.nan)
        out[finite] = moved * unit_factor(own.unit, own.target.unit)
        return out

    def displacement(self, *, like: Any = None) -> Image:
        """Return the way from each point of the reference, or of `like`, to the template.

        The image has shape (d, n1, ..., nd), in array order and the reference's unit.
        """
        own = between(self._onto(like), None, None)
        target = own.target
        field = displacement_field(own.maps, target.grid)
        data = field.lazy() if target.grid.size > MOST_VALUES_IN_MEMORY else field.whole()
        image = Image(data, affine=target.grid.to_world, unit=own.unit, rgb=False, stack_axes="c")
        return with_header(image, world=target.world)

    def measure(self, labels: Any, reference_labels: Any = None) -> dict[str, Array]:
        """Return a table of the regions in the template's labels, as a dict of columns.

        The columns are `label`, `volume`, `warped_volume` and `mean_displacement`, in the
        reference's unit. With `reference_labels` there is `dice` too, the overlap of each warped
        region with that of the same id. Both are given as to `apply_labels`.
        """
        moving, fixed = (taken_in(each, as_labels=True) for each in (labels, reference_labels))
        return region_table(self.geometry, moving, fixed).columns

    def save(self, path: PathLike) -> None:
        """Write a `.laglddmm` file, with both geometries, the settings and the history."""
        write_transform_file(self.geometry, self.settings, self.history, path)

    def export_itk(self, path: PathLike, *, like: Any = None) -> None:
        """Write the displacement field with which ITK and ANTs resample the template.

        It lies on the reference's grid, or on that of `like`. A transform that has a `matrix` can
        be written as such instead, to a .tfm or .mat file.
        """
        from napari_laglddmm.transforms.itk.writing import export_field, export_matrix

        if Path(path).suffix.lower() in MATRIX_SUFFIXES:
            export_matrix(self.geometry, path)
        else:
            export_field(self._onto(like), path)

    def __repr__(self) -> str:
        ends = self.geometry.source, self.geometry.target
        source, target = (end.grid.shape if end.has_grid else f"{end.grid.ndim}D" for end in ends)
        return f"{type(self).__name__}({source} -> {target})"

    def _space_like(self, like: Any) -> Space | None:
        if like is None:
            return None
        if isinstance(like, tuple | list) and all(np.isscalar(each) for each in like):
            raise InputError("like= takes an image, not a shape: a shape has no spacing or place.")
        return space_like(taken_in(like), self.geometry.target)

    def _onto(self, like: Any) -> Geometry:
        """Return the geometry with a grid on which it can be sampled."""
        if like is None and not self.geometry.target.has_grid:
            raise InputError(
                "This transform does not say which grid it leads to. Give the reference as like= "
                "(--like)."
            )
        space = self._space_like(like)
        return between(self.geometry, None, space) if space else self.geometry

    def _warp(
        self, given: Any, like: Any, method: Resampling, fill: float | None, dtype: DTypeLike | None
    ) -> Any:
        if isinstance(given, Image):
            return self._warp_image(given, like, method, fill, dtype)
        data, grid = Image(given, rgb=False).data, self.geometry.source.grid
        has_channels = data.ndim == grid.ndim + 1 and not covers(data.shape[1:], grid)
        channels_last = has_channels and covers(data.shape[:-1], grid)
        image = placed_array(
            np.moveaxis(data, -1, 0) if channels_last else data, self.geometry.source
        )
        dtype = (
            data.dtype if dtype is None and channels_last and data.shape[-1] in (3, 4) else dtype
        )
        warped = self._warp_image(image, like, method, fill, dtype).data
        return np.moveaxis(warped, 0, -1) if channels_last else warped

    def _warp_image(
        self,
        image: Image,
        like: Any,
        method: Resampling,
        fill: float | None,
        dtype: DTypeLike | None,
    ) -> Image:
        own, space = self.geometry, self._space_like(like)
        image = placed_file(image, own.source)
        placed = Space.of(with_axes_of(image, own.source.grid))
        geometry = for_image(own, placed, space)
        is_chosen = space is not None or own.source.is_itk or not own.target.has_grid
        onto = geometry.target.grid if is_chosen else None
        if own.source.is_itk:
            check_for_itk(image, geometry.target)
        is_usual = space is None and not own.source.is_itk and placed.grid.matches(own.source.grid)
        if not is_usual and placed.grid.ndim == own.source.grid.ndim:
            check_in_view(geometry, placed, is_chosen=space is not None)
        return warp_image(geometry, image, method, fill, dtype, onto=onto)


def load_transform(path: PathLike) -> Transform:
    """Read a file written by `Transform.save`, or by ITK or ANTs.

    Loading never runs code, even if a distance or a regulariser of your own made the transform.

    Parameters
    ----------
    path
        Our `.laglddmm` file, or their .mat, .tfm, .txt or .h5 transform or displacement field.

    Examples
    --------
    >>> import numpy as np
    >>> from napari_laglddmm import register
    >>> y, x = np.mgrid[-24:24, -24:24]
    >>> register(np.hypot(y, x) < 10, np.hypot(y, x - 4) < 10).transform.save("shift.laglddmm")
    >>> load_transform("shift.laglddmm").apply_points([24, 24]).round()
    array([24., 28.])
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(
            f"Give the path of one transform, not a {type(path).__name__}. {_hint_for(path)}"
        )
    file = Path(path)
    is_theirs = file.suffix.lower() in TRANSFORM_SUFFIXES or extension(file) is not None
    if is_theirs and not zipfile.is_zipfile(file):
        from napari_laglddmm.transforms.itk.reading import read_itk_transform

        return Transform(read_itk_transform(file), Settings())
    return Transform(*read_transform_file(path))


def as_transform(given: Any) -> Transform:
    """Return a transform as it is, or that in a file."""
    if isinstance(given, str | os.PathLike):
        return load_transform(given)
    if not isinstance(given, Transform):
        raise InputError(
            f"Give a Transform or its file, not a {type(given).__name__}. {_hint_for(given)}"
        )
    return given


def _hint_for(given: Any) -> str:
    if hasattr(given, "transform"):
        return "Take its .transform."
    if isinstance(given, list | tuple):
        return "Join several with a.then(b), in the order they act: the reverse of ANTs' list."
    return "Write a matrix or another library's transform to a file, as sitk.WriteTransform does."
