"""Label images: telling them from pictures, and taking them apart into masks."""

import math
import re
from functools import partial

import numpy as np

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.image import (
    Image,
    computed,
    header_of,
    is_lazy,
    single_frame,
    with_data,
)
from napari_laglddmm.numerics.compiled.kernels import Array

_LABEL_WORDS = re.compile(r"label|lbl|mask|seg|aparc|parcel|atlas|annot|\broi|\bgt\b|truth")
_SAMPLE_CELLS = 2**21
# The share of neighbouring foreground voxels that are equal: with a telling name, and without.
_PATCHY, _VERY_PATCHY = 0.5, 0.7
_FEW_IDS = 16
_MOST_SINGLE_MASKS = 6
_MOST_CELLS_TO_LIST = 2**25


def is_marked_as_labels(image: Image) -> bool:
    """Tell whether its file calls it labels, or it was moved as such."""
    return header_of(image).is_labels and image.data.dtype.kind in "biu"


def looks_like_labels(image: Image, name: str) -> bool:
    """Tell whether an image holds ids: whole numbers, in patches."""
    if image.rgb or is_marked_as_labels(image):
        return not image.rgb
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


def holds_ids(image: Image) -> bool:
    """Tell the same without a name. With few values, even thin patches are labels."""
    if looks_like_labels(image, ""):
        return True
    is_patchy = looks_like_labels(image, "labels")
    return is_patchy and len(np.unique(_sample(single_frame(image).pyramid[-1]))) <= _FEW_IDS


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


def label_masks(first: Image, second: Image) -> list[tuple[Image, Image]]:
    """Return pairs of masks whose borders are those between the ids that both images have.

    A few ids get a mask each. Of many, mask `k` has those whose rank has bit `k` set.
    """
    ids = np.setdiff1d(np.intersect1d(_ids_in(first), _ids_in(second)), [0])
    groups = list(ids[:, None])
    if len(ids) > _MOST_SINGLE_MASKS:
        ranks = np.arange(1, len(ids) + 1)
        groups = [ids[ranks >> bit & 1 == 1] for bit in range(len(ids).bit_length())]

    def mask(image: Image, group: Array) -> Image:
        isin = partial(np.isin, test_elements=group)
        levels = [a.map_blocks(isin, dtype=bool) if is_lazy(a) else isin(a) for a in image.pyramid]
        return with_data(image, levels)

    return [(mask(first, group), mask(second, group)) for group in groups]


def _ids_in(image: Image) -> Array:
    small = (level for level in image.pyramid if level.size <= _MOST_CELLS_TO_LIST)
    data = next(small, image.pyramid[-1])
    step = math.ceil((data.size / _MOST_CELLS_TO_LIST) ** (1 / data.ndim))
    return np.unique(computed(data[(slice(None, None, step),) * data.ndim]))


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
