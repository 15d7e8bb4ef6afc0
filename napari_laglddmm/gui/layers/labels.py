"""Telling label images and masks from pictures."""

import re

import numpy as np

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.image import Image, computed, is_lazy, single_frame, with_data
from napari_laglddmm.numerics.compiled.kernels import Array

_LABEL_WORDS = re.compile(r"label|lbl|mask|seg|aparc|parcel|atlas|annot|\broi|\bgt\b|truth")
_SAMPLE_CELLS = 2**21
# The share of neighbouring foreground voxels that are equal: with a telling name, and without.
_PATCHY, _VERY_PATCHY = 0.5, 0.7
_FEW_IDS = 16


def looks_like_labels(image: Image, name: str) -> bool:
    """Tell whether an image holds ids: whole numbers, in patches."""
    if image.rgb:
        return False
    values = _sample(single_frame(image).pyramid[-1])
    if values.dtype == bool:
        return True
    if not _are_ids(values) or values.min() < 0:
        return False
    steps = np.concatenate([_foreground_steps(values, axis) for axis in (-2, -1)])
    is_named = _LABEL_WORDS.search(name.lower().replace("_", " ")) is not None
    if not steps.any():
        return is_named
    if is_named:
        return bool(np.mean(steps == 0) > _PATCHY)
    # A drawing uses its type's full range, and a smooth picture rises by one grey at a time.
    is_drawn = values.min() > 0 or values.max() in (255, 65535)
    is_smooth = values.max() > _FEW_IDS and np.mean(steps[steps > 0] == 1) > 0.5
    return bool(np.mean(steps == 0) > _VERY_PATCHY and not is_drawn and not is_smooth)


def with_ids(image: Image) -> Image:
    """Return the image with an integer type, as a Labels layer needs."""
    if image.rgb or (not is_lazy(image.data) and not _are_ids(image.data)):
        raise InputError("Labels are whole numbers, but this image holds colours or fractions.")
    if image.data.dtype.kind != "f":
        return image
    return with_data(
        image,
        [level.astype(np.int64 if level.itemsize > 4 else np.int32) for level in image.pyramid],
    )


def _are_ids(values: Array) -> bool:
    return values.dtype.kind != "f" or bool(
        (np.isfinite(values) & (values == np.rint(values))).all()
    )


def _sample(data: Array) -> Array:
    """Return the middle of a large array."""
    side = int(_SAMPLE_CELLS ** (1 / data.ndim))
    if is_lazy(data) or data.size > 16 * _SAMPLE_CELLS:
        return computed(
            data[tuple(slice(max(n - side, 0) // 2, (n + side) // 2) for n in data.shape)]
        )
    return data[:: -(-data.size // _SAMPLE_CELLS)] if data.ndim == 3 else data


def _foreground_steps(values: Array, axis: int) -> Array:
    """Return how much each voxel differs from the next along an axis."""
    rows = np.moveaxis(values, axis, -1).astype(np.float32)
    first, second = rows[..., :-1], rows[..., 1:]
    return np.abs(first - second)[(first > 0) | (second > 0)]
