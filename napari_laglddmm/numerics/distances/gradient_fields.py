"""Normalised gradient fields: edges should be parallel, whatever their contrast."""

from typing import ClassVar

import numpy as np

from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.vectors import dot
from napari_laglddmm.numerics.distances.base import BuiltinDistance, ImageLevel, Mismatch

# Changes of intensity per cell well below this are noise, not edges.
EDGE = 0.05


class GradientFields(BuiltinDistance):
    """`sum(w (1 - c^2)) / 2`, with `c = (|grad u . grad R| + e^2) / (|grad u|_e |grad R|_e)`."""

    weakest_alpha: ClassVar = {2: 0.4, 3: 0.06}
    is_local = True

    def compare(self, warped: Array, level: ImageLevel) -> Mismatch:
        (scales, fixed, fixed_energy), weight = level.once(_reference_edges), level.weight
        edges = _gradient(warped, scales)
        energy, overlap = _inner(edges, edges) + EDGE**2, _inner(edges, fixed)
        overlap += np.copysign(warped.dtype.type(EDGE**2), overlap)
        slope = overlap / (energy * fixed_energy)

        def gradient() -> Array:
            by_edges = overlap / energy * edges
            by_edges -= fixed
            by_edges *= weight * slope
            return _transposed(by_edges, scales)

        def hessian(change: Array) -> Array:
            return _transposed(
                weight * overlap * slope / energy * _gradient(change, scales), scales
            )

        return Mismatch(dot(weight, 1 - overlap * slope) / 2, gradient, hessian)


def _reference_edges(level: ImageLevel) -> tuple[list[float], Array, Array]:
    scales = [float(level.spacing.min() / (2 * h)) for h in level.spacing]
    edges = _gradient(level.reference, scales)
    return scales, edges, _inner(edges, edges) + EDGE**2


def _inner(first: Array, second: Array) -> Array:
    return np.einsum("i...,i...->...", first, second)


def _gradient(image: Array, scales: list[float]) -> Array:
    """Take central differences, and none across the border."""
    out = np.zeros((image.ndim, *image.shape), image.dtype)
    for axis, scale in enumerate(scales):
        along = np.moveaxis(image, axis, 0)
        np.subtract(along[2:], along[:-2], np.moveaxis(out[axis], axis, 0)[1:-1])
        out[axis] *= scale
    return out


def _transposed(field: Array, scales: list[float]) -> Array:
    out = np.zeros(field.shape[1:], field.dtype)
    for axis, scale in enumerate(scales):
        inner, along = np.moveaxis(field[axis], axis, 0)[1:-1] * scale, np.moveaxis(out, axis, 0)
        along[2:] += inner
        along[:-2] -= inner
    return out
