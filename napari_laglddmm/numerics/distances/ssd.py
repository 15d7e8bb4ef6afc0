"""The sum of squared differences (equation 3.6)."""

from functools import partial
from typing import ClassVar

from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.vectors import add_scaled, dot, multiply
from napari_laglddmm.numerics.distances.base import Distance, Mismatch


class Ssd(Distance):
    """`sum(w (u - R)^2) / 2`."""

    weakest_alpha: ClassVar = {2: 3e-4, 3: 3e-4}
    ignores_background = True

    def __call__(self, image: Array) -> Mismatch:
        residual = add_scaled(image, -1.0, self.reference)
        weighted = multiply(residual, self.weight)
        return Mismatch(
            dot(residual, weighted) / 2, lambda: weighted, partial(multiply, self.weight)
        )
