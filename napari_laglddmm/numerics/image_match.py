"""A pair of images that the velocity should match. Beside the main pair, each is a term."""

from dataclasses import dataclass

from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.vectors import accumulate
from napari_laglddmm.numerics.distances.base import Distance, ImageLevel
from napari_laglddmm.numerics.flow.characteristics import Velocity
from napari_laglddmm.numerics.transport import Transport


@dataclass(frozen=True)
class ImageMatch:
    """`weight * D(u(v), R)` for its own template and reference."""

    transport: Transport
    distance: Distance
    images: ImageLevel
    weight: float


class ImageMatchTerm:
    """That distance at one velocity."""

    def __init__(self, match: ImageMatch, velocity: Velocity, steps: int) -> None:
        self._weight, self._transported = match.weight, match.transport(velocity, steps)
        self._mismatch = match.distance(self._transported.image, match.images)
        self.value = match.weight * self._mismatch.value

    def add_gradient(self, out: Array, scale: float) -> None:
        data_gradient = self._transported.adjoint(self._mismatch.gradient())
        accumulate(out, scale * self._weight, data_gradient)

    def add_hessian(self, out: Array, scale: float, change: Velocity) -> None:
        tangent, adjoint = self._transported.linearized
        accumulate(out, scale * self._weight, adjoint(self._mismatch.hessian(tangent(change))))
