"""What a camera may have added: single pixels, and an offset or a gain for each row or slice.

These functions cannot know that it did. A real bead or layer looks the same in one image.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.ndimage import rank_filter

from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.interpolation.resampling import coarsen, gaussian

# A speck differs from the median around it by this many times as much as its neighbours do.
_SPECK, _NEIGHBOURS = 8.0, 3.0
# It stands clear of them if it lies this many times their range outside it.
_CLEAR = 2
_PROBE_SIDE = 256
# A row is averaged in this many pieces, and a slice in this many a side.
_PIECES = {2: 32, 3: 16}
# Marks are worth a trial if they make this share of the differences between neighbours.
_NOTABLE = 0.15


def without_marks(images: Sequence[Array]) -> list[Array] | None:
    """Return the images less each kind of mark that is notable in any, or None if no kind is."""
    cleaned = list(images)
    if max(map(_share_of_specks, cleaned)) > _NOTABLE:
        cleaned = [each - _specks(each) for each in cleaned]
    for axis in range(cleaned[0].ndim):
        levellings = [max(_offsets(i, axis), _gains(i, axis), key=lambda f: f[0]) for i in cleaned]
        if max(share for share, _ in levellings) > _NOTABLE:
            cleaned = [levelled() for _, levelled in levellings]
    is_changed = cleaned[0] is not images[0]
    return cleaned if is_changed and all(np.ptp(each) > 0 for each in cleaned) else None


def _specks(values: Array) -> Array:
    """Return how far the outliers lie from the median of their plane's 3 by 3 cells, or else 0."""
    median = np.pad(values, [(0, 0)] * (values.ndim - 2) + [(1, 1)] * 2, "reflect")
    for _ in range(2):
        a, b, c = median[..., :-2], median[..., 1:-1], median[..., 2:]
        median = np.maximum(np.minimum(a, b), np.minimum(np.maximum(a, b), c)).swapaxes(-1, -2)
    residual = values - median
    # A mean of roots, so that one speck does not hide the next.
    roots = np.sqrt(np.abs(residual))
    usual = gaussian(roots, np.full(2, _NEIGHBOURS))
    return residual * (roots**2 > _SPECK * usual**2)


def _share_of_specks(values: Array) -> float:
    """Return the share of the steps' energy that cells make which stand clear of all around."""
    plane = values[len(values) // 2] if values.ndim == 3 else values
    middle = (slice(max(n - _PROBE_SIDE, 0) // 2, (n + _PROBE_SIDE) // 2) for n in plane.shape)
    probe = plane[tuple(middle)].astype(float)
    # The second lowest and highest of 3 by 3 cells: a single speck is neither.
    low, high = (rank_filter(probe, rank, 3, mode="mirror") for rank in (1, 7))
    beyond = np.abs(probe - probe.clip(low, high))
    energy = 2 * (beyond[beyond > _CLEAR * (high - low)] ** 2).sum()
    return float(energy / ((np.diff(probe) ** 2).sum() + 1e-300))


def _pieces(values: Array, axis: int) -> Array:
    """Return one row of means for each row or slice across `axis`."""
    shape = [n if i == axis else min(n, _PIECES[values.ndim]) for i, n in enumerate(values.shape)]
    means = np.moveaxis(coarsen(values, tuple(shape)), axis, 0)
    return means.reshape(len(means), -1).astype(float)


def _profile(rows: Array, weights: Array, axis: int, ndim: int) -> tuple[float, Array]:
    """Add up the median steps from row to row. Return first their share of all the steps."""
    steps = np.diff(rows, axis=0)
    medians = np.quantile(steps, 0.5, 1, weights=weights, method="inverted_cdf", keepdims=True)
    before, after = ((weights * np.abs(each)).sum() for each in (steps, steps - medians))
    profile = np.cumsum(np.append(0, medians))
    shape = [-1 if other == axis else 1 for other in range(ndim)]
    return (before - after) / (before + 1e-300), (profile - np.median(profile)).reshape(shape)


def _offsets(values: Array, axis: int) -> tuple[float, partial[Array]]:
    rows = _pieces(values, axis)
    share, profile = _profile(rows, np.ones_like(rows[1:]), axis, values.ndim)
    return share, partial(np.subtract, values, profile.astype(values.dtype))


def _gains(values: Array, axis: int) -> tuple[float, partial[Array]]:
    rows = _pieces(values, axis)
    rows = np.maximum(rows, 1e-3 * np.abs(rows).max() + 1e-300)
    share, profile = _profile(np.log(rows), np.minimum(rows[1:], rows[:-1]), axis, values.ndim)
    return share, partial(np.multiply, values, np.exp(-profile).astype(values.dtype))
