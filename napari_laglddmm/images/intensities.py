"""Brings two images' values to the scale that the distances expect."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from napari_laglddmm.errors import InputError
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.threads import run_rows

_SAMPLES = 100_000
_TAIL = 0.005
# Values further beyond the tails than this many times the bulk's range are faults, not signal.
_FENCE = 2.0
_FLAT = 0.05
# The mean of the smallest 70% of a standard normal's absolute values.
_KEPT_SHARE, _MEAN_OF_KEPT = 0.7, 0.4737
_PADDING_RUN = 9
_SAME_SCALE = 0.25
_MOST_NEGATIVE_SHARE = 0.5


def robust_range(values: Array) -> tuple[float, float]:
    """Return the least and the greatest value that is not an outlier."""
    least, most = float(values.min()), float(values.max())
    flat = values.reshape(-1)
    sample = flat
    if flat.size > _SAMPLES:
        sample = flat[np.random.default_rng(0).integers(0, flat.size, _SAMPLES)]
    # Each tail is taken among the values off the median, so a small object is not an outlier.
    median = np.median(sample)
    above, below = sample[sample > median], sample[sample < median]
    high = float(np.quantile(above, 1 - _TAIL, method="lower")) if above.size > 1 else float(median)
    low = float(np.quantile(below, _TAIL, method="higher")) if below.size > 1 else float(median)
    margin = _FENCE * (high - low)
    if margin and most > high + margin:
        most = float(flat[flat <= high + margin].max())
    if margin and least < low - margin:
        least = float(flat[flat >= low - margin].min())
    return least, most


def shared_if_alike(
    first: tuple[float, float], second: tuple[float, float]
) -> list[tuple[float, float]]:
    """Give two similar ranges one scale, so that equal values stay equal."""
    joint = (min(first[0], second[0]), max(first[1], second[1]))
    narrowest = min(high - low for low, high in (first, second))
    alike = narrowest >= (1 - _SAME_SCALE) * (joint[1] - joint[0])
    return [joint, joint] if alike else [first, second]


@dataclass(frozen=True)
class IntensityScale:
    """`(value - zero) / unit`, clipped to `limits`."""

    zero: float
    unit: float
    limits: tuple[float, float] = (-np.inf, np.inf)

    def apply(self, values: Array) -> Array:
        out = np.empty(values.shape, values.dtype)

        def scale(block: Array, target: Array) -> None:
            np.clip(block, *(self.zero + self.unit * limit for limit in self.limits), out=target)
            target -= self.zero
            target /= self.unit

        run_rows(scale, values, out, nanoseconds=2 * values[0].size)
        return out


def noise_variance(values: Array, weight: Array | None = None) -> float:
    """Estimate the variance of white noise from the second differences along rows.

    Long runs of the first voxel's value are left out, with their ends: they are padding, or a
    cleared background.
    """
    step = max(values.size // _SAMPLES, 1)
    rows = values.reshape(-1, values.shape[-1])[::step]
    second_differences = np.abs(np.diff(rows, 2))
    in_run = minimum_filter1d(rows == values.flat[0], _PADDING_RUN)
    counted = ~maximum_filter1d(in_run, _PADDING_RUN + 2)[:, 1:-1]
    if weight is not None:
        counted &= weight.reshape(-1, values.shape[-1])[::step, 1:-1] > 0
    # A trimmed mean and not the median, which jumps where the values are small whole numbers.
    smallest = np.sort(second_differences[counted])[: int(_KEPT_SHARE * counted.sum())]
    return float(smallest.mean() / _MEAN_OF_KEPT) ** 2 / 6 if smallest.size else 0.0


def total_mass(values: Array, cell_volume: float, role: str) -> float:
    """Return the integral of a density, or refuse values that are not one."""
    negative = -float(values.sum(where=values < 0, dtype=np.float64))
    total = float(values.sum(dtype=np.float64))
    if negative > _MOST_NEGATIVE_SHARE * (total + negative):
        raise InputError(
            f"The mass model needs a density, but the {role} is largely negative (down to "
            f"{values.min():g}), as CT values are. Use model='intensity', or add an offset."
        )
    return total * cell_volume


def is_binary(values: Array) -> bool:
    """Tell whether an image is a silhouette: two values, but for a soft edge between them."""
    sample = values.reshape(-1)[:: max(values.size // _SAMPLES, 1) | 1]
    levels = (sample - sample.min()) / max(np.ptp(sample), 1e-30)
    dark, light = (levels < _FLAT).sum(), (levels > 1 - _FLAT).sum()
    return bool(min(dark, light) > len(levels) - dark - light)
