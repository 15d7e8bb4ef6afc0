"""The correlation of two images' channels at every shift, by FFT."""

import numpy as np
import scipy.fft

from napari_laglddmm.numerics.compiled.control import runs
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.memory import Memory
from napari_laglddmm.numerics.compiled.simd import vector_kernel
from napari_laglddmm.numerics.compiled.symbols import Lanes, summed


def spectrum(fields: Array, shape: tuple[int, ...]) -> Array:
    """Transform the last axes, padded to `shape`. Axis by axis, the padding's rows are skipped."""
    fields = scipy.fft.rfft(fields, shape[-1])
    for axis in range(len(shape) - 1, 0, -1):
        fields = scipy.fft.fft(fields, shape[axis - 1], axis, overwrite_x=True)
    return np.ascontiguousarray(fields)


def shift_scores(
    whole: Array, fields: Array, shape: tuple[int, ...], least_overlap: float
) -> Array:
    """Return each shift's squared correlations over its overlap, given the other's `spectrum`.

    The fields are `Directions.channels`. An overlap counts as at least a share of the largest.
    """
    part, summed = spectrum(fields, shape), np.empty((3, *whole.shape[1:]), whole.dtype)
    _products(
        *(a.reshape(len(a), -1).view(fields.dtype) for a in (whole, part, summed)), ndim=len(shape)
    )
    found = scipy.fft.irfftn(summed, shape, overwrite_x=True)
    _scores(found.reshape(3, -1), least_overlap * float(found[2].max()) + 1e-6)
    return found[0]


@vector_kernel
def _products(whole: Memory, part: Memory, out: Memory, *, ndim: int) -> None:
    """Sum `whole * conj(part)` over each kind of channel. Real and imaginary lanes alternate."""
    last = ndim * (ndim + 3) // 2 - 1
    for at in runs(0, out.shape[1]):
        for kind, channels in enumerate((range(ndim), range(ndim, last), [last])):
            pairs = [(whole[c, at], part[c, at]) for c in channels]
            straight, crossed = (
                summed(a * b for a, b in pairs),
                summed(a * _swapped(b) for a, b in pairs),
            )
            real, imaginary, width = (
                straight + _swapped(straight),
                crossed - _swapped(crossed),
                len(straight),
            )
            out[kind, at] = real.pick([lane + lane % 2 * width for lane in range(width)], imaginary)


def _swapped(values: Lanes) -> Lanes:
    return values.pick([lane ^ 1 for lane in range(len(values))])


@vector_kernel
def _scores(found: Memory, least: Lanes) -> None:
    for at in runs(0, found.shape[1]):
        signed, orientation = found[0, at], found[1, at].maximum(0.0)
        found[0, at] = (signed * signed + orientation * orientation) / found[2, at].maximum(least)
