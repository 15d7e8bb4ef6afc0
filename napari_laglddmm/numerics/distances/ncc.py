"""Normalised cross-correlation over the whole image."""

import numpy as np

from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.vectors import dot
from napari_laglddmm.numerics.distances.base import BuiltinDistance, ImageLevel, Mismatch

_TINY = 1e-20


class Ncc(BuiltinDistance):
    """`(1 - rho^2) |R - mean R|^2 / 2`: the SSD that is left after the best gain and offset."""

    def compare(self, warped: Array, level: ImageLevel) -> Mismatch:
        weight = level.weight
        centred, target = _centred(warped, weight), _centred(level.reference, weight)
        weighted = weight * centred
        energy = dot(weighted, centred) + _TINY
        gain = dot(weighted, target) / energy
        residual = gain * centred - target

        def hessian(change: Array) -> Array:
            free = _centred(change, weight) - dot(weighted, change) / energy * centred
            return gain**2 * weight * free

        return Mismatch(
            dot(weight * residual, residual) / 2, lambda: gain * weight * residual, hessian
        )


def _centred(image: Array, weight: Array) -> Array:
    return image - dot(weight, image) / (float(weight.sum(dtype=np.float64)) + _TINY)
