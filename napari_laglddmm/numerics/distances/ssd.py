"""The sum of squared differences (equation 3.6)."""

from functools import partial

from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.vectors import add_scaled, dot, multiply
from napari_laglddmm.numerics.distances.base import BuiltinDistance, ImageLevel, Mismatch


class Ssd(BuiltinDistance):
    """`sum(w (u - R)^2) / 2`."""

    ignores_background = True

    def compare(self, warped: Array, level: ImageLevel) -> Mismatch:
        residual = add_scaled(warped, -1.0, level.reference)
        weighted = multiply(residual, level.weight)
        hessian = partial(multiply, level.weight)
        return Mismatch(dot(residual, weighted) / 2, lambda: weighted, hessian)
