"""Normalised cross-correlation over the whole image."""

from typing import ClassVar

import numpy as np

from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.vectors import dot
from napari_laglddmm.numerics.distances.base import Distance, Mismatch

_TINY = 1e-20


class Ncc(Distance):
    """`(1 - rho^2) |R - mean R|^2 / 2`: the SSD that is left after the best gain and offset."""

    weakest_alpha: ClassVar = {2: 3e-4, 3: 3e-4}

    def __call__(self, image: Array) -> Mismatch:
        weight = self.weight
        centred, target = self._centred(image), self._centred(self.reference)
        weighted = weight * centred
        energy = dot(weighted, centred) + _TINY
        gain = dot(weighted, target) / energy
        residual = gain * centred - target

        def hessian(change: Array) -> Array:
            free = self._centred(change) - dot(weighted, change) / energy * centred
            return gain**2 * weight * free

        return Mismatch(
            dot(weight * residual, residual) / 2, lambda: gain * weight * residual, hessian
        )

    def _centred(self, image: Array) -> Array:
        total = float(self.weight.sum(dtype=np.float64)) + _TINY
        return image - dot(self.weight, image) / total
