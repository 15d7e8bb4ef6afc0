"""The correlation of two images' channels at every shift, by FFT."""

import numpy as np
import scipy.fft

from napari_laglddmm.numerics.compiled.control import runs, steps
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.memory import Memory
from napari_laglddmm.numerics.compiled.simd import vector_kernel
from napari_laglddmm.numerics.compiled.symbols import Lanes, summed


def spectrum(fields: Array, shape: tuple[int, ...]) -> Array:
    """Transform the last axes, padded to `shape`. Axis by axis, the padding's rows are skipped."""
    fields = scipy.fft.rfft(fields, shape[-1])
    for axis in range(-2, -len(shape) - 1, -1):
        fields = scipy.fft.fft(fields, shape[axis], axis, overwrite_x=True)
    return np.ascontiguousarray(fields)


def shift_scores(
    whole: Array, fields: Array, shape: tuple[int, ...], least_overlap: float
) -> Array:
    """Return each shift's squared correlations over its overlap, given the other's `spectrum`.

    The fields are a batch of `Directions.channels`. An overlap counts as at least a share of its
    image's largest.
    """
    parts, summed = (
        spectrum(fields, shape),
        np.empty((len(fields), 3, *whole.shape[1:]), whole.dtype),
    )
    flat = (
        a.reshape(*a.shape[: -len(shape)], -1).view(fields.dtype) for a in (whole, parts, summed)
    )
    _products(*flat, ndim=len(shape))
    found = scipy.fft.irfftn(summed, shape, overwrite_x=True).reshape(len(fields), 3, -1)
    scores = np.empty_like(found[:, 0])
    _scores(found, least_overlap * found[:, 2].max(1) + 1e-6, scores)
    return scores.reshape(-1, *shape)


def highest_peaks(images: Array, count: int, reach: Array) -> tuple[Array, Array]:
    """Return the (n, count, d) cells of some periodic images' peaks, and their (n, count) heights.

    Each peak is cleared to `reach` cells around it, in `images` itself.
    """
    flat, shape, cells, heights = images.reshape(len(images), -1), images.shape[1:], [], []
    which, *around = np.ix_(range(len(images)), *(range(-r, r + 1) for r in reach))
    for _ in range(count):
        cells.append(index := np.array(np.unravel_index(best := flat.argmax(1), shape)))
        heights.append(flat[which.ravel(), best])
        axes = zip(index, around, shape, strict=True)
        images[which, *((middle[which] + moves) % n for middle, moves, n in axes)] = 0
    return np.transpose(cells, (2, 0, 1)), np.transpose(heights)


@vector_kernel
def _products(whole: Memory, parts: Memory, out: Memory, *, ndim: int) -> None:
    """Sum `whole * conj(part)` over each kind of channel. Real and imaginary lanes alternate."""
    last = ndim * (ndim + 3) // 2 - 1
    for n in steps(0, out.shape[0]):
        for at in runs(0, out.shape[2]):
            for kind, channels in enumerate((range(ndim), range(ndim, last), [last])):
                pairs = [(whole[c, at], parts[n, c, at]) for c in channels]
                straight = summed(a * b for a, b in pairs)
                crossed = summed(a * _swapped(b) for a, b in pairs)
                real, imaginary = straight + _swapped(straight), crossed - _swapped(crossed)
                in_turn = [lane + lane % 2 * len(real) for lane in range(len(real))]
                out[n, kind, at] = real.pick(in_turn, imaginary)


def _swapped(values: Lanes) -> Lanes:
    return values.pick([lane ^ 1 for lane in range(len(values))])


@vector_kernel
def _scores(found: Memory, least: Memory, out: Memory) -> None:
    for n in steps(0, out.shape[0]):
        for at in runs(0, out.shape[1]):
            signed, orientation = found[n, 0, at], found[n, 1, at].maximum(0.0)
            squares = signed * signed + orientation * orientation
            out[n, at] = squares / found[n, 2, at].maximum(least[n])
