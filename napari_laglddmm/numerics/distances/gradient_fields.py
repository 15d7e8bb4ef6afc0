"""Normalised gradient fields: edges should be parallel, whatever their contrast."""

from typing import ClassVar

import numpy as np

from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.vectors import dot
from napari_laglddmm.numerics.distances.base import Distance, Mismatch

# Changes of intensity per cell well below this are noise, not edges.
EDGE = 0.05


class GradientFields(Distance):
    """`sum(w (1 - c^2)) / 2`, with `c = (|grad u . grad R| + e^2) / (|grad u|_e |grad R|_e)`."""

    weakest_alpha: ClassVar = {2: 0.4, 3: 0.06}
    is_local = True

    def __post_init__(self) -> None:
        self._scales = [float(self.spacing.min() / (2 * h)) for h in self.spacing]
        self._edges = self._gradient(self.reference)
        self._edge_energy = (self._edges**2).sum(0) + EDGE**2

    def __call__(self, image: Array) -> Mismatch:
        edges = self._gradient(image)
        energy = (edges**2).sum(0) + EDGE**2
        overlap = (edges * self._edges).sum(0)
        overlap += np.copysign(image.dtype.type(EDGE**2), overlap)
        slope = overlap / (energy * self._edge_energy)

        def gradient() -> Array:
            return self._transpose(self.weight * slope * (overlap / energy * edges - self._edges))

        def hessian(change: Array) -> Array:
            return self._transpose(self.weight * overlap * slope / energy * self._gradient(change))

        return Mismatch(dot(self.weight, 1 - overlap * slope) / 2, gradient, hessian)

    def _gradient(self, image: Array) -> Array:
        """Take central differences, and none across the border."""
        out = np.zeros((image.ndim, *image.shape), image.dtype)
        for axis, scale in enumerate(self._scales):
            along = np.moveaxis(image, axis, 0)
            np.moveaxis(out[axis], axis, 0)[1:-1] = (along[2:] - along[:-2]) * scale
        return out

    def _transpose(self, field: Array) -> Array:
        out = np.zeros(field.shape[1:], field.dtype)
        for axis, scale in enumerate(self._scales):
            inner, along = (
                np.moveaxis(field[axis], axis, 0)[1:-1] * scale,
                np.moveaxis(out, axis, 0),
            )
            along[2:] += inner
            along[:-2] -= inner
        return out
