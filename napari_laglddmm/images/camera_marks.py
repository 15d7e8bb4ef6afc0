"""What a camera may have added: specks, a fixed grain, ripples, or a level for each row or slice.

These functions cannot know that it did. A real bead or layer looks the same in one image.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import scipy.fft
from scipy import ndimage

from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.interpolation.resampling import coarsen, gaussian

# A speck differs from the median around it by this many times as much as its neighbours do.
_SPECK, _NEIGHBOURS = 8.0, 3.0
_PROBE_SIDE = 256
# A ripple has this many times the amplitude of waves like it, and this many periods across.
_RIPPLE, _LEAST_PERIODS = 6.0, 6
# A row is averaged in this many pieces, and a slice in this many a side.
_PIECES = {2: 32, 3: 16}
# Below this share of the brightest, a piece shows no gain.
_DARK = 0.03
# Marks are worth a trial if they make this share of the differences between neighbours.
_NOTABLE = 0.1


def without_marks(images: Sequence[Array]) -> list[Array] | None:
    """Return two images less each kind of mark that is notable in either, or None if no kind is."""
    cleaned = list(images)
    if max(_share_of_specks(_probe(each)) for each in cleaned) > _NOTABLE:
        for _ in range(2):  # A bright speck hides a faint one beside it.
            cleaned = [each - _specks(each) for each in cleaned]
    for axis in range(cleaned[0].ndim):
        levellings = [max(_offsets(i, axis), _gains(i, axis), key=lambda f: f[0]) for i in cleaned]
        if max(share for share, _ in levellings) > _NOTABLE:
            cleaned = [levelled() for _, levelled in levellings]
    if (
        max(_energy(_ripples(each)) / _energy(each) for each in map(_probe, cleaned))
        > 2.5 * _NOTABLE
    ):
        cleaned = [each - _ripples(each) for each in cleaned]
    if cleaned[0].shape == cleaned[1].shape and _share_of_grain(*map(_probe, cleaned)) > 0.5:
        cleaned = [ndimage.gaussian_filter(each, 2, axes=(-2, -1)) for each in cleaned]
    is_changed = cleaned[0] is not images[0]
    return cleaned if is_changed and all(np.ptp(each) > 0 for each in cleaned) else None


def _probe(values: Array) -> Array:
    plane = values[len(values) // 2] if values.ndim == 3 else values
    middle = (slice(max(n - _PROBE_SIDE, 0) // 2, (n + _PROBE_SIDE) // 2) for n in plane.shape)
    return plane[tuple(middle)].astype(float)


def _energy(plane: Array) -> float:
    return sum(float((np.diff(plane, axis=axis) ** 2).sum()) for axis in (0, 1)) + 1e-300


def _specks(values: Array) -> Array:
    """Return how far the outliers lie from the median of their plane's 3 by 3 cells, or else 0."""
    residual = values - ndimage.median_filter(values, 3, mode="mirror", axes=(-2, -1))
    # A mean of roots, so that one speck does not hide the next.
    roots = np.sqrt(np.abs(residual))
    usual = gaussian(roots, np.full(2, _NEIGHBOURS))
    return residual * (roots**2 > _SPECK * usual**2)


def _share_of_specks(plane: Array) -> float:
    """Count the cells that stand clear of a ring around them, as no line or edge does."""
    ring = np.pad(np.zeros((3, 3), bool), 1, constant_values=True)
    extremes = ndimage.minimum_filter, ndimage.maximum_filter
    low, high = (each(plane, footprint=ring, mode="mirror") for each in extremes)
    beyond = plane - plane.clip(low, high)
    return _energy(beyond * (np.abs(beyond) > _NEIGHBOURS * (high - low))) / _energy(plane)


def _ripples(values: Array) -> Array:
    """Return each plane's periodic stripes, of any direction: they are specks of its spectrum."""
    spectrum, sides = scipy.fft.fft2(values), values.shape[-2:]
    amplitude = np.log(np.abs(spectrum) + 1e-30)
    # Along its axes a spectrum is high anyway, since the image's borders do not join.
    around = (ndimage.uniform_filter1d(amplitude, 21, axis, mode="wrap") for axis in (-2, -1))
    usual = np.maximum(*around)
    periods = np.hypot(*np.ix_(*(scipy.fft.fftfreq(n, 1 / n) for n in sides)))
    is_peak = (amplitude > usual + np.log(_RIPPLE)) & (periods > _LEAST_PERIODS)
    is_peak = ndimage.maximum_filter(is_peak, 5, mode="wrap", axes=(-2, -1))
    return np.ascontiguousarray(scipy.fft.ifft2(spectrum * is_peak).real)


def _share_of_grain(first: Array, second: Array) -> float:
    """Return the share of white noise that lies on the same cells of both planes."""
    fine = [np.diff(np.diff(each, 2, axis=0), 2, axis=1) for each in (first, second)]
    # White noise has 9 times as much energy in these differences as in the steps.
    return 2 * float((fine[0] * fine[1]).sum()) / (9 * (_energy(first) + _energy(second)))


def _pieces(values: Array, axis: int) -> Array:
    """Return one row of means for each row or slice across `axis`."""
    shape = [n if i == axis else min(n, _PIECES[values.ndim]) for i, n in enumerate(values.shape)]
    means = np.moveaxis(coarsen(values, tuple(shape)), axis, 0)
    return means.reshape(len(means), -1).astype(float)


def _profile(rows: Array, weights: Array, axis: int, ndim: int) -> tuple[float, Array]:
    """Add up the median steps from row to row. Return first their share of all the steps."""
    steps = np.diff(rows, axis=0)
    medians = np.quantile(steps, 0.5, 1, weights=weights, method="inverted_cdf", keepdims=True)
    profile = np.cumsum(np.append(0, medians))
    # An edge is a step that all of a row takes too, but it does not return as a mark does.
    trend = ndimage.median_filter(profile, len(profile) // 2 | 1, mode="nearest")
    # An object on a dark field does return, but has only one peak.
    peak = np.minimum(np.maximum.accumulate(profile), np.maximum.accumulate(profile[::-1])[::-1])
    before = (weights * np.abs(steps)).sum()
    left = (steps - np.diff(profile - scene)[:, None] for scene in (trend, peak))
    after = max((weights * np.abs(each)).sum() for each in left)
    shape = [-1 if other == axis else 1 for other in range(ndim)]
    return (before - after) / (before + 1e-300), (profile - np.median(profile)).reshape(shape)


def _offsets(values: Array, axis: int) -> tuple[float, partial[Array]]:
    rows = _pieces(values, axis)
    share, profile = _profile(rows, np.ones_like(rows[1:]), axis, values.ndim)
    return share, partial(np.subtract, values, profile.astype(values.dtype))


def _gains(values: Array, axis: int) -> tuple[float, partial[Array]]:
    rows = _pieces(values, axis)
    rows = np.maximum(rows, _DARK * np.abs(rows).max() + 1e-300)
    weights = np.minimum(rows[1:], rows[:-1])
    share, profile = _profile(np.log(rows), weights, axis, values.ndim)
    return share, partial(np.multiply, values, np.exp(-profile).astype(values.dtype))
