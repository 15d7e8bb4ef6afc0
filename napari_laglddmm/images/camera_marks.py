"""Filters for what a camera may have added. Each acts on every plane of two images.

No filter can know that it removes a mark: a real bead or layer looks the same in one image. So each
only offers its result, with the share of the steps between neighbouring cells that it would remove.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy import ndimage

from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.interpolation.resampling import coarsen

_PROBE_SIDE = 256
# A ripple has this many times the amplitude of waves like it, and this many periods across.
_RIPPLE, _LEAST_PERIODS = 6.0, 6
# A row is averaged in this many pieces, and a slice in this many a side.
_PIECES = {2: 32, 3: 16}
# Below this share of the brightest, a piece shows no gain.
_DARK = 0.03


class Offer(NamedTuple):
    share: float
    filtered: Callable[[], Array]


Filter = Callable[[Sequence[Array]], list[Offer]]


def filters(ndim: int) -> list[Filter]:
    """Return the filters in the order to apply them: a speck would disturb all the others."""
    rows = [partial(levelled, axis) for axis in range(ndim)]
    return [partial(_probed, without_specks), *rows, partial(_probed, _without_ripples), _blurred]


def _probed(remove: Callable[[Array], Array], images: Sequence[Array]) -> list[Offer]:
    """The share is taken on a small part, so that an offer costs little."""
    shares = (1 - _energy(remove(plane)) / _energy(plane) for plane in map(_probe, images))
    return [Offer(s, partial(remove, image)) for s, image in zip(shares, images, strict=True)]


def _probe(values: Array) -> Array:
    plane = values[len(values) // 2] if values.ndim == 3 else values
    middle = (slice(max(n - _PROBE_SIDE, 0) // 2, (n + _PROBE_SIDE) // 2) for n in plane.shape)
    return plane[tuple(middle)].astype(float)


def _energy(plane: Array) -> float:
    return sum(float((np.diff(plane, axis=axis) ** 2).sum()) for axis in (0, 1)) + 1e-300


def without_specks(values: Array, radius: int = 2) -> Array:
    """Level the cells that stand clear of most of a ring around them, as no edge does."""
    # Another speck may lie on the ring.
    low, high = _ring_rank(values, radius), -_ring_rank(-values, radius)
    return np.where(
        np.abs(values - values.clip(low, high)) > 4 * (high - low), (low + high) / 2, values
    )


def _ring_rank(values: Array, radius: int) -> Array:
    """Return the highest of the lowest quarter of the square ring around each cell of a plane."""
    padded = np.pad(values, [(0, 0)] * (values.ndim - 2) + [(radius, radius)] * 2, "reflect")
    lowest, (rows, columns) = list[Array](), values.shape[-2:]
    for i, j in np.ndindex(2 * radius + 1, 2 * radius + 1):
        if max(abs(i - radius), abs(j - radius)) == radius:
            new = padded[..., i : i + rows, j : j + columns]
            for rank, old in enumerate(lowest):
                lowest[rank], new = np.minimum(old, new), np.maximum(old, new)
            lowest = [*lowest, new][: 2 * radius]
    return lowest[-1]


def _without_ripples(values: Array) -> Array:
    """Periodic stripes, of any direction, are specks of the spectrum."""
    spectrum, sides = scipy.fft.fft2(values), values.shape[-2:]
    amplitude = np.log(np.abs(spectrum) + 1e-30)
    # Along its axes a spectrum is high anyway, since the image's borders do not join.
    # A slope is no peak, so each side is taken on its own.
    mean = partial(ndimage.uniform_filter1d, amplitude, 11, mode="wrap")
    usual = np.max([mean(axis, origin=side) for axis in (-2, -1) for side in (-5, 5)], 0)
    periods = np.hypot(*np.ix_(*(scipy.fft.fftfreq(n, 1 / n) for n in sides)))
    is_peak = (amplitude > usual + np.log(_RIPPLE)) & (periods > _LEAST_PERIODS)
    is_peak = ndimage.maximum_filter(is_peak, 5, mode="wrap", axes=(-2, -1))
    return values - scipy.fft.ifft2(spectrum * is_peak).real


def _blurred(images: Sequence[Array]) -> list[Offer]:
    """A blur takes all fine detail. Its share is what lies on the same cells, less the rest."""
    share = 0.0
    if images[0].shape == images[1].shape:
        planes = [_probe(image) for image in images]
        first, second = (np.diff(np.diff(each, 2, axis=0), 2, axis=1) for each in planes)
        # White noise has 9 times as much energy in these differences as in the steps.
        fixed = 2 * float((first * second).sum()) / (9 * sum(map(_energy, planes)))
        share = fixed - (1 - fixed)
    return [Offer(share, partial(ndimage.gaussian_filter, i, 2, axes=(-2, -1))) for i in images]


def levelled(axis: int, images: Sequence[Array]) -> list[Offer]:
    """Remove an offset or a gain, whichever explains more, from each row or slice."""
    return [max(_offsets(i, axis), _gains(i, axis), key=lambda o: o.share) for i in images]


def _pieces(values: Array, axis: int) -> Array:
    """Return one row of means for each row or slice across `axis`."""
    shape = [n if i == axis else min(n, _PIECES[values.ndim]) for i, n in enumerate(values.shape)]
    means = np.moveaxis(coarsen(values, tuple(shape)), axis, 0)
    return means.reshape(len(means), -1).astype(float)


def _profile(rows: Array, weights: Array, axis: int, ndim: int) -> tuple[float, Array]:
    """Add up the median steps from row to row. Return first their share of all the steps."""
    steps = np.diff(rows, axis=0)
    order = steps.argsort(1)
    summed = np.take_along_axis(weights, order, 1).cumsum(1)
    middle = (summed < summed[:, -1:] / 2).sum(1, keepdims=True)
    medians = np.take_along_axis(steps, np.take_along_axis(order, middle, 1), 1)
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


def _offsets(values: Array, axis: int) -> Offer:
    rows = _pieces(values, axis)
    share, profile = _profile(rows, np.ones_like(rows[1:]), axis, values.ndim)
    return Offer(share, partial(np.subtract, values, profile.astype(values.dtype)))


def _gains(values: Array, axis: int) -> Offer:
    rows = _pieces(values, axis)
    rows = np.maximum(rows, _DARK * np.abs(rows).max() + 1e-300)
    weights = np.minimum(rows[1:], rows[:-1])
    share, profile = _profile(np.log(rows), weights, axis, values.ndim)
    return Offer(share, partial(np.multiply, values, np.exp(-profile).astype(values.dtype)))
