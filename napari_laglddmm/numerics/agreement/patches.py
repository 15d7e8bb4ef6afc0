"""Sums over patches of two images' channels, each less its weighted mean in the patch.

Arrays have the patches along their last axis, so a register holds one cell of several.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from napari_laglddmm.numerics.agreement.directions import channels_of, channels_transposed
from napari_laglddmm.numerics.compiled.control import Variable, filled, runs, steps
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.memory import Memory
from napari_laglddmm.numerics.compiled.simd import vector_kernel
from napari_laglddmm.numerics.compiled.symbols import Index, Lanes, weighted_sum


class PatchSums:
    """`sums` has the axes (product, first's energy, second's), (signed, orientation), patch."""

    def __init__(self, moving: Array, fixed: Array, weight: Array) -> None:
        """`moving` and `fixed` are normals."""
        ndim, patches = len(moving), weight.shape[-1]
        means = np.empty((2, ndim * (ndim + 3) // 2 - 1, patches), moving.dtype)
        normals = tuple(each.reshape(ndim, -1, patches) for each in (moving, fixed))
        self._ndim, self._known = ndim, (normals, weight.reshape(-1, patches), means)
        _sums(*self._known, sums := np.empty((3, 2, patches), moving.dtype), ndim=ndim)
        self.sums = sums.astype(float)

    def terms(self) -> Array:
        """Return each cell's part of the products and of the mean energy, by kind."""
        weight = self._known[1]
        _terms(*self._known, out := np.empty((2, 2, *weight.shape), weight.dtype), ndim=self._ndim)
        return out

    def gradient(self, on_products: Array, on_energies: Array) -> Array:
        """Return the derivative of a weighted total of the first two sums, in `moving`."""
        out = np.empty_like(self._known[0][0])
        factors = tuple(on_products.tolist()), tuple((2 * on_energies).tolist())
        _gradient(*self._known, factors, out, ndim=self._ndim)
        return out


def _cells(
    normals: list[Memory], weight: Memory, at: Index, ndim: int
) -> Iterator[tuple[Index, Lanes, list[list[Lanes]]]]:
    """Loop over the cells of a run of patches, with their weights and both images' channels."""
    for cell in steps(0, weight.shape[0]):
        both = [channels_of([each[axis, cell, at] for axis in range(ndim)]) for each in normals]
        yield cell, weight[cell, at], both


def _centred(both: list[list[Lanes]], means: Memory, at: Index) -> Iterator[list[Lanes]]:
    for image, channels in enumerate(both):
        yield [channel - means[image, number, at] for number, channel in enumerate(channels)]


def _products(both: list[list[Lanes]], means: Memory, at: Index, ndim: int) -> list[list[Lanes]]:
    moving, fixed = _centred(both, means, at)
    pairs, kinds = (
        ((moving, fixed), (moving, moving), (fixed, fixed)),
        (slice(ndim), slice(ndim, None)),
    )
    return [[weighted_sum(a[kind], b[kind]) for kind in kinds] for a, b in pairs]


@vector_kernel
def _sums(normals: list[Memory], weight: Memory, means: Memory, out: Memory, *, ndim: int) -> None:
    """The means come first: in one pass, rounding would pass for structure in an even slope."""
    for at in runs(0, weight.shape[1]):
        count, totals = Variable(filled(1e-6)), dict[Any, Variable]()
        for key in np.ndindex(2, ndim * (ndim + 3) // 2 - 1):
            totals[key] = Variable(filled(0))
        for _, w, both in _cells(normals, weight, at, ndim):
            count.value += w
            for (image, number), total in totals.items():
                total.value += w * both[image][number]
        for key, total in totals.items():
            means[(*key, at)] = total.value / count.value
        totals = {key: Variable(filled(0)) for key in np.ndindex(3, 2)}
        for _, w, both in _cells(normals, weight, at, ndim):
            products = _products(both, means, at, ndim)
            for (pair, kind), total in totals.items():
                total.value += w * products[pair][kind]
        for key, total in totals.items():
            out[(*key, at)] = total.value


@vector_kernel
def _terms(normals: list[Memory], weight: Memory, means: Memory, out: Memory, *, ndim: int) -> None:
    for at in runs(0, weight.shape[1]):
        for cell, w, both in _cells(normals, weight, at, ndim):
            for kind, (product, own, other) in enumerate(
                zip(*_products(both, means, at, ndim), strict=True)
            ):
                out[0, kind, cell, at], out[1, kind, cell, at] = (
                    w * product,
                    w * (own + other) * 0.5,
                )


@vector_kernel
def _gradient(
    normals: list[Memory],
    weight: Memory,
    means: Memory,
    factors: list[list[Lanes]],
    out: Memory,
    *,
    ndim: int,
) -> None:
    on_fixed, on_moving = factors
    for at in runs(0, weight.shape[1]):
        for cell, w, both in _cells(normals, weight, at, ndim):
            by_channels = [
                moving * on_moving[number >= ndim] + fixed * on_fixed[number >= ndim]
                for number, (moving, fixed) in enumerate(
                    zip(*_centred(both, means, at), strict=True)
                )
            ]
            for axis, part in enumerate(channels_transposed(both[0][:ndim], by_channels)):
                out[axis, cell, at] = part * w
