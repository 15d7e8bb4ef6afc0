"""An array with its place in the world."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.header import Header
from napari_laglddmm.images.units import standard_unit, unit_factor
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.threads import in_task
from napari_laglddmm.numerics.grids import Grid, affine_matrix

_SMALLEST_COLOUR_IMAGE = 5


class Image:
    """A 2D or 3D image in world space, in array axis order as in napari.

    Parameters
    ----------
    data
        A NumPy, dask or zarr array, or a list of them from fine to coarse (a pyramid). Axes before
        the spatial ones are frames or channels, and a last axis may be colour.
    spacing, origin
        The voxel size, and the world position of the first voxel's centre, one number an axis.
    affine
        Instead of those, the (d + 1, d + 1) matrix from voxel index to world position.
    unit
        The unit of world lengths, such as "mm" or "um".
    rgb
        Whether the last axis is colour. By default a last axis of 3 or 4 is, unless the geometry
        covers it.
    stack_axes
        What the leading axes are, a letter each: "t" for time and "c" for channels, as in "tc".
    channel_names
        A name for each channel. With these, a single leading axis is taken for channels.

    Examples
    --------
    >>> Image(np.zeros((20, 64, 64)), spacing=(2, 0.5, 0.5), unit="um").spacing
    (2.0, 0.5, 0.5)
    >>> Image(np.zeros((8, 64, 64)), spacing=(1, 1)).frame(3).data.shape
    (64, 64)
    """

    _header = Header()

    def __init__(
        self,
        data: Any,
        spacing: ArrayLike | None = None,
        origin: ArrayLike | None = None,
        *,
        affine: ArrayLike | None = None,
        unit: str | None = None,
        rgb: bool | None = None,
        stack_axes: Sequence[str] | None = None,
        channel_names: Sequence[str] | None = None,
    ) -> None:
        is_pyramid = (
            isinstance(data, Sequence) and len(data) > 0 and len(getattr(data[0], "shape", ())) > 1
        )
        self.pyramid: tuple[Any, ...] = tuple(map(_as_array, data if is_pyramid else [data]))
        shape = self.data.shape
        if any(
            a.shape == b.shape or a.ndim != b.ndim
            for a, b in zip(self.pyramid, self.pyramid[1:], strict=False)
        ):
            raise InputError(
                "A list of arrays must be a pyramid, fine to coarse. Stack frames with np.stack."
            )
        if affine is not None and (spacing is not None or origin is not None):
            raise InputError("Give either affine, or spacing and origin, not both.")
        stated = [len(np.atleast_1d(part)) for part in (spacing, origin) if np.ndim(part)]  # type: ignore[arg-type]
        ndim = len(np.atleast_2d(affine)) - 1 if affine is not None else next(iter(stated), None)
        if rgb is None:
            has_room = len(shape) > (ndim or 2) and min(shape[-3:-1]) >= _SMALLEST_COLOUR_IMAGE
            rgb = has_room and shape[-1] in (3, 4)
        if rgb and shape[-1] not in (3, 4):
            raise InputError(f"A colour image needs a last axis of 3 or 4, not shape {shape}.")
        self.rgb = bool(rgb)
        is_named = channel_names is not None
        ndim = min(len(shape) - self.rgb - is_named, 3) if ndim is None else ndim
        if ndim not in (2, 3) or ndim > len(shape) - self.rgb or 0 in shape:
            raise InputError(
                f"An image needs 2 or 3 spatial axes, none empty: got shape {shape} with "
                f"geometry for {ndim}."
            )
        self.affine = _checked_affine(ndim, spacing, origin, affine)
        self.unit = standard_unit(unit)
        leading = len(shape) - self.rgb - ndim
        usual = "c" if is_named and leading == 1 else "tc"[:leading].rjust(leading, "t")
        letters = _axis_letters(stack_axes)
        self.stack_axes = letters if len(letters) == leading else usual
        if channel_names is not None:
            names = (channel_names,) if isinstance(channel_names, str) else channel_names
            self._header = Header(channel_names=tuple(map(str, names)))
            if self.channel_names is None:
                raise InputError(
                    f"There are {len(names)} channel names, but the leading axes "
                    f"{self.stack_axes!r} have the lengths {shape[:leading]}."
                )

    @property
    def channel_names(self) -> tuple[str, ...] | None:
        """The name of each channel, if they have names."""
        names, axis = self._header.channel_names, self.stack_axes.find("c")
        return names if names and axis >= 0 and len(names) == self.data.shape[axis] else None

    @property
    def data(self) -> Any:
        """The array at full resolution."""
        return self.pyramid[0]

    @property
    def spacing(self) -> tuple[float, ...]:
        """The voxel size along each spatial axis."""
        return tuple(np.linalg.norm(self.affine[:-1, :-1], axis=0).tolist())

    @property
    def origin(self) -> tuple[float, ...]:
        """The world position of the first voxel's centre."""
        return tuple(self.affine[:-1, -1].tolist())

    def frame(self, *index: int) -> "Image":
        """Return one frame or channel, by its index along the leading axes."""
        stack = stack_shape(self)
        if len(index) > len(stack) or any(
            not -n <= i < n for i, n in zip(index, stack, strict=False)
        ):
            raise InputError(
                f"There is no frame {index} in an image whose leading axes are {stack}."
            )
        return with_data(
            self, [level[index] for level in self.pyramid], stack_axes=self.stack_axes[len(index) :]
        )

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.array(np.asarray(self.data), dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        return (
            f"Image(shape={self.data.shape}, dtype={self.data.dtype}, "
            f"spacing={self.spacing}, unit={self.unit!r})"
        )


def as_image(image: Any) -> Image:
    """Wrap a bare array; pass an `Image` through."""
    return image if isinstance(image, Image) else Image(image)


def with_data(image: Image, data: Any, **changes: Any) -> Image:
    """Return an image like `image` that holds `data`. A new `affine` leaves the file's world."""
    header = header_of(image)
    if "affine" in changes and not np.array_equal(changes["affine"], image.affine):
        header = replace(header, world=None)
    kept = {name: getattr(image, name) for name in ("affine", "unit", "rgb", "stack_axes")}
    made = Image(data, **{**kept, **changes})
    made._header = header
    if header.channel_names and not made.channel_names:
        made._header = replace(header, channel_names=None)
    return made


def header_of(image: Image) -> Header:
    return image._header


def with_header(image: Image, header: Header | None = None, **changes: Any) -> Image:
    """Return the same image under another header, or under its own with `changes`."""
    made = with_data(image, image.pyramid)
    made._header = replace(header or header_of(image), **changes)
    return made


def stack_shape(image: Image) -> tuple[int, ...]:
    """Return the lengths of the leading axes."""
    return tuple(image.data.shape[: len(image.stack_axes)])


def grid_of(image: Image, level: int = 0) -> Grid:
    """Return the spatial grid of a pyramid level."""
    spatial = slice(len(image.stack_axes), -1 if image.rgb else None)
    finest = Grid(tuple(image.data.shape[spatial]), image.affine)
    if not level:
        return finest
    shape = np.array(image.pyramid[level].shape[spatial])
    ratios = finest.shape / shape
    # Pyramids are made by whole factors, with the odd cells at the far end dropped or padded.
    whole = np.maximum(np.round(ratios), 1)
    factors = np.where(np.abs(finest.shape / whole - shape) < 1, whole, ratios)
    return Grid(tuple(shape.tolist()), image.affine @ affine_matrix(factors, (factors - 1) / 2))


def as_stack(image: Image) -> Image:
    """Return an image that has leading axes. A plain volume becomes a stack of its slices."""
    if stack_shape(image) or grid_of(image).ndim == 2:
        return image
    return with_data(image, image.data, affine=affine_matrix(image.spacing[1:], image.origin[1:]))


def is_lazy(array: Any) -> bool:
    """Tell whether the values are yet to be read or computed."""
    return isinstance(array, da.Array)


def computed(array: Any) -> Array:
    """Return the values. Inside a task, a lazy array is computed on that task's own thread."""
    if is_lazy(array) and in_task():
        return np.asarray(array.compute(scheduler="synchronous"))
    return np.asarray(array)


def in_unit(image: Image, unit: str | None) -> Image:
    """Return the image with its geometry in `unit`, where both units are known."""
    factor = unit_factor(image.unit, unit)
    if factor == 1:
        return image
    scaling = affine_matrix(np.full(len(image.affine) - 1, factor))
    return with_data(image, image.pyramid, affine=scaling @ image.affine, unit=unit)


def _axis_letters(names: Sequence[str] | None) -> str:
    """Take "tc", "TC", ("t", "c") and ["time", "channel"] to "tc"."""
    words = [names] if names in ("time", "channel", "channels") else names or ()
    return "".join(str(word)[:1].lower() for word in words)


def _as_array(data: Any) -> Any:
    if not isinstance(data, np.ndarray | da.Array):
        if hasattr(data, "GetSpacing") or hasattr(data, "dataobj"):
            raise InputError(
                "That image has a geometry of its own. Pass it as it is, without Image(...)."
            )
        sliceable = all(hasattr(data, name) for name in ("shape", "dtype", "chunks", "__getitem__"))
        data = da.from_array(data, chunks=data.chunks or "auto") if sliceable else np.asarray(data)
    if data.dtype.kind not in "buif":
        raise InputError(
            f"An image must hold real numbers, not {data.dtype}. To open a file, use read_image."
        )
    return data


def _checked_affine(ndim: int, spacing: Any, origin: Any, affine: Any) -> Array:
    try:
        if affine is None:
            scale = np.broadcast_to(1.0 if spacing is None else spacing, ndim)
            affine = affine_matrix(scale, 0.0 if origin is None else origin)
        matrix = np.array(affine, dtype=float).reshape(ndim + 1, ndim + 1)
    except (ValueError, TypeError):
        raise InputError(f"The geometry must be numbers for {ndim} axes.") from None
    _check_matrix(matrix.tobytes(), ndim)
    matrix.flags.writeable = False
    return matrix


@lru_cache(64)  # The frames of a movie share one, and this takes as long as a tenth of a warp.
def _check_matrix(numbers: bytes, ndim: int) -> None:
    matrix = np.frombuffer(numbers).reshape(ndim + 1, ndim + 1)
    if not np.isfinite(matrix).all() or np.linalg.matrix_rank(matrix[:-1, :-1]) < ndim:
        raise InputError(
            "The spacing or affine is zero, singular or not finite. Give every axis a length."
        )
    if not np.allclose(matrix[-1], np.eye(ndim + 1)[-1]):
        raise InputError("The last row of an affine matrix must be (0, ..., 0, 1).")


def single_frame(image: Image) -> Image:
    """Drop leading axes of length 1."""
    return image.frame(*[0] * len(image.stack_axes))
