"""The orthonormal DCT-II over the space axes of a velocity, and its inverse.

On short axes a product with the matrix is faster than an FFT, as it fills the registers. Half of
the matrix suffices, since its even rows are symmetric and its odd rows antisymmetric.
"""

import math
from functools import lru_cache, partial
from typing import Any

import numpy as np
import scipy.fft

from napari_laglddmm.numerics.compiled.control import Variable, cut_short, filled, runs, steps
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.memory import Memory
from napari_laglddmm.numerics.compiled.recycling import recycled
from napari_laglddmm.numerics.compiled.simd import aligned_zeros, per_thread, vector_kernel
from napari_laglddmm.numerics.compiled.symbols import WIDEST, Index, Lanes
from napari_laglddmm.numerics.compiled.threads import run_blocks

_LONGEST_PRODUCT = 128
# So many sums are under way at once, which hides the latency of each.
_LINES = 8


def cosine_transform(values: Array, inverse: bool = False) -> Array:
    """Transform all but the first two axes. `values` is overwritten."""
    shape = values.shape
    if max(shape[2:]) > _LONGEST_PRODUCT:
        return _by_fft(values, inverse)
    spare, fields = recycled(shape, values.dtype), shape[0] * shape[1]
    # Each product moves the first space axis to the end, so the last restores their order.
    for n in shape[2:]:
        source, out = values.reshape(fields, n, -1), spare.reshape(fields, -1, n)
        of_block = partial(_product, source, _half_matrix(n, inverse, values.dtype), out, inverse)
        run_blocks(of_block, fields * -(-out.shape[1] // WIDEST), WIDEST * n * (n + 40) / 100)
        values, spare = spare, values
    return values


def _by_fft(values: Array, inverse: bool) -> Array:
    transform = scipy.fft.idctn if inverse else scipy.fft.dctn

    def of_block(start: int, stop: int) -> None:
        block = fields[start:stop]
        result = transform(block, axes=range(1, block.ndim), norm="ortho", overwrite_x=True)
        if not np.may_share_memory(result, block):
            block[...] = result

    fields = values.reshape(-1, *values.shape[2:])
    run_blocks(of_block, len(fields), 5 * math.prod(values.shape[2:]))
    return values


@lru_cache(64)
def _half_matrix(n: int, inverse: bool, dtype: np.dtype[Any]) -> Array:
    """Return a row for each pair of inputs. Its lanes take the pair's first and second in turn."""
    half = -(-n // 2)
    out = aligned_zeros((half, n + -n % WIDEST), dtype)
    waves = np.pad(scipy.fft.dct(np.eye(n), axis=0, norm="ortho"), (0, WIDEST))
    if inverse:
        for parity in (0, 1):
            out[:, parity::2] = waves[parity : 2 * half : 2, : out.shape[1] // 2]
    else:
        out[:] = waves[: out.shape[1], :half].T
        out[-1] /= 1 + n % 2  # The middle cell is its own mirror image.
    return out


@per_thread
def _scratch(dtype: np.dtype[Any]) -> tuple[Array, Array]:
    pairs = aligned_zeros((_LONGEST_PRODUCT // 2, 2 * WIDEST), dtype)
    return pairs, aligned_zeros((_LINES, _LONGEST_PRODUCT + 2 * WIDEST), dtype)


def _product(source: Array, matrix: Array, out: Array, inverse: bool, *tiles: int) -> None:
    _transform_tiles(source, matrix, _scratch(out.dtype), out, *tiles, inverse=inverse)


@vector_kernel
def _transform_tiles(
    source: Memory,
    matrix: Memory,
    room: list[Memory],
    out: Memory,
    start: Index,
    stop: Index,
    *,
    inverse: bool,
) -> None:
    """Transform tiles of the columns of `source` into rows of `out`."""
    (pairs, lines), (_, n, columns), half = room, source.shape, matrix.shape[0]
    tiles = (columns + WIDEST - 1) // WIDEST
    for tile in steps(start, stop):
        field, first = tile // tiles, tile % tiles * WIDEST
        for i in steps(0, half):
            sides = (2 * i, (2 * i + 1).minimum(n - 1)) if inverse else (i, n - i - 1)
            for side in sides:
                source.prefetch((field, side, first + 3 * WIDEST))
            for at in runs(0, WIDEST, is_padded=True):
                a, b = (source[field, side, cut_short(first + at, columns)] for side in sides)
                a, b = (a, b) if inverse else (a + b, a - b)
                both = a.pick([lane // 2 + lane % 2 * len(a) for lane in range(2 * len(a))], b)
                pairs[i].store(2 * at, both)
        for group in steps(0, (columns - first).minimum(WIDEST), _LINES):
            for at in runs(0, n, is_padded=True):
                totals = [Variable(filled(0)) for _ in range(_LINES)]
                for i in steps(0, half):
                    for line, total in enumerate(totals):
                        total.value += matrix[i, at] * pairs[i].load(2 * (group + line), 2)
                for line, total in enumerate(totals):
                    _write(lines[line], at, n, total.value, inverse)
            for row in steps(0, (columns - first - group).minimum(_LINES)):
                for at in runs(0, n):
                    out[field, first + group + row, at] = lines[row, WIDEST + at]


def _write(line: Memory, at: Index, n: Index, sums: Lanes, inverse: bool) -> None:
    """The line has a margin at both ends. An inverse's lanes are even and odd parts, in turn."""
    if not inverse:
        line.store(WIDEST + at, sums)
        return
    even, odd = (sums.pick(range(parity, len(sums), 2)) for parity in (0, 1))
    line.store(WIDEST + at // 2, even + odd)
    line.store(WIDEST + n - at // 2 - len(odd), (even - odd).pick(range(len(odd))[::-1]))
