"""Synthetic 2D pairs."""

import numpy as np

from napari_laglddmm.images.image import Image
from napari_laglddmm.numerics.compiled.kernels import Array

_SIDE = 128


def _coordinates() -> tuple[Array, Array]:
    """Return each pixel's row and column, from -0.5 to 0.5."""
    rows, columns = (np.indices((_SIDE, _SIDE)) + 0.5) / _SIDE - 0.5
    return rows, columns


def c_shape() -> tuple[Image, Image]:
    """Return a disc, and a C of the same outer radius."""
    y, x = _coordinates()
    radius = np.hypot(y, x)
    disc = radius < 0.38
    letter = disc & (radius > 0.21) & (np.abs(np.arctan2(y, x)) > np.radians(42))
    return Image(disc.astype(np.uint8) * 255), Image(letter.astype(np.uint8) * 255)


def gaussian_rings() -> tuple[Image, Image]:
    """Return a wide ring and a narrow one of the same total."""
    squared = np.hypot(*_coordinates()) ** 2
    wide, narrow = (
        np.exp(-squared / (2 * width**2)) - np.exp(-squared / (2 * (0.6 * width) ** 2))
        for width in (0.14, 0.1)
    )
    scale = 255 / narrow.max()
    wide *= narrow.sum() / wide.sum()
    return Image((scale * wide).astype(np.float32)), Image((scale * narrow).astype(np.float32))
