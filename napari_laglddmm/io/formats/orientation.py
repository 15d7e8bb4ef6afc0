"""Between array order, used everywhere else, and the axes of file formats."""

from typing import Any

import numpy as np

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.image import Image, with_data
from napari_laglddmm.numerics.compiled.kernels import Array


def reversed_axes(affine: Array) -> Array:
    """Reverse the order of both the index axes and the world axes."""
    order = [*range(len(affine) - 2, -1, -1), len(affine) - 1]
    return affine[np.ix_(order, order)]


def between_ras_and_lps(affine: Array) -> Array:
    """Negate world x and y of a matrix in x, y, z order."""
    return np.diag([-1, -1, *[1] * (len(affine) - 2)]) @ affine


def time_first(image: Image, format_name: str) -> Image:
    """Return the image with the leading axes that most formats know: "t", "c" or "tc"."""
    axes = image.stack_axes
    if len(axes) > 2:
        raise InputError(
            f"{format_name} holds frames and channels, not shape {image.data.shape}. Use NRRD."
        )
    if axes == "ct":
        return stack_axes_swapped(image)
    return with_data(image, image.pyramid, stack_axes="c" if axes == "c" else "tc"[: len(axes)])


def stack_axes_swapped(image: Image) -> Image:
    levels = [level.swapaxes(0, 1) for level in image.pyramid]
    return with_data(image, levels, stack_axes=image.stack_axes[::-1])


def storable(data: Any) -> Array:
    """Return the values in this machine's byte order, and in a type that every format has."""
    values = np.asarray(data)
    wider = {"b1": np.uint8, "f2": np.float32}.get(values.dtype.str[1:])
    return values.astype(wider or values.dtype.newbyteorder("="), copy=False)
