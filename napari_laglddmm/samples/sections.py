"""Synthetic sections of a bulb with two vessels, each rotated, shifted and bent on its own."""

import numpy as np
from scipy import ndimage

from napari_laglddmm.images.image import Image
from napari_laglddmm.numerics.compiled.kernels import Array

_COUNT, _SIDE, _MICROMETRES = 16, 112, 10.0
_LARGEST_ANGLE, _LARGEST_SHIFT, _BEND = 0.25, 5.0, 1.3


def specimen() -> Array:
    """Return the uncut volume. The bulb swells along the stack, and its vessels part."""
    heights, rng = np.linspace(0, 1, _COUNT)[:, None, None], np.random.default_rng(0)
    y, x = (np.indices((_SIDE, _SIDE)) - (_SIDE - 1) / 2)[:, None]
    radius = _SIDE * (0.22 + 0.15 * np.sin(2.3 * heights))
    y, x = y / (0.85 * radius), x / radius
    grain = ndimage.gaussian_filter(rng.normal(size=(96, 96)), 2.5)
    grain = ndimage.map_coordinates(grain / grain.std(), [40 * y + 48, 40 * x + 48], order=1)
    outward, apart = np.hypot(y, x), 0.25 + 0.25 * heights

    def disc(distance: Array, size: float) -> Array:
        return np.asarray(np.clip((size - distance) * radius + 0.5, 0, 1))

    vessels = disc(np.hypot(y, x - apart), 0.17) + disc(np.hypot(y, x + apart), 0.11)
    inside = (0.45 + 0.1 * grain) * (1 - vessels) + vessels
    return np.asarray(disc(outward, 1) * np.where(outward > 0.9, 0.85, inside))


def stack() -> tuple[Image]:
    rng, cells = np.random.default_rng(1), np.indices((_SIDE, _SIDE)) - (_SIDE - 1) / 2
    cut = []
    for plane in specimen():
        angle, shift = rng.uniform(-1, 1) * _LARGEST_ANGLE, rng.uniform(-1, 1, (2, 1, 1))
        rotation = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
        bend = ndimage.zoom(rng.normal(0, _BEND, (2, 4, 4)), (1, _SIDE / 4, _SIDE / 4))
        places = np.tensordot(rotation, cells, 1) + _LARGEST_SHIFT * shift + bend + (_SIDE - 1) / 2
        cut.append(
            ndimage.map_coordinates(plane, places, order=1) + rng.normal(0, 0.01, bend[0].shape)
        )
    return (Image(np.array(cut, np.float32), (_MICROMETRES,) * 2, unit="um"),)
