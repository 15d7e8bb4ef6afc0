"""Two images in one picture: the template in magenta, the reference in green."""

import numpy as np

from napari_laglddmm.numerics.compiled.kernels import Array

_SAMPLES_A_SIDE = 64
_BRIGHT = 0.7


def is_brightfield(values: Array) -> bool:
    """Tell whether an image shows dark things on a bright ground, by its border."""
    sample = values.squeeze()
    sample = sample[tuple(slice(None, None, n // _SAMPLES_A_SIDE + 1) for n in sample.shape)]
    border = np.concatenate([np.take(sample, [0, -1], axis).ravel() for axis in (-2, -1)])
    sample, border = (each[np.isfinite(each)].astype(float) for each in (sample, border))
    if not border.size:
        return False
    low, high = np.percentile(sample, [0.5, 99.5])
    return bool(np.median(border) > low + _BRIGHT * (high - low))


def overlay(moving: Array, fixed: Array, on_bright: bool) -> Array:
    """Stack the colours last. What only one image shows has its colour, on either ground."""
    outer, middle = (fixed, moving) if on_bright else (moving, fixed)
    return np.stack([outer, middle, outer], -1)
