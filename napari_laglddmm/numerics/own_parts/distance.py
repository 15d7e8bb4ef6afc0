"""A user's distance, as the solver uses it."""

from dataclasses import dataclass

import numpy as np

from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.distances import builtin_distance
from napari_laglddmm.numerics.distances.base import Distance, ImageLevel, Mismatch
from napari_laglddmm.numerics.own_parts.calling import called, read_only


@dataclass(frozen=True)
class OwnDistance(Distance):
    """Cells without weight keep their first values, so a part that ignores masks honours them."""

    part: Distance

    def __call__(self, warped: Array, level: ImageLevel) -> Mismatch:
        counts = level.weight > 0
        held = np.where(counts, warped, level.template)
        value, gradient, hessian = called(self.part, held, level.once(_protected))
        return Mismatch(value, lambda: counts * gradient, lambda du: counts * hessian(counts * du))


def _protected(level: ImageLevel) -> ImageLevel:
    reference, weight, spacing, template = map(
        read_only, (level.reference, level.weight, level.spacing, level.template)
    )
    return ImageLevel(reference, weight, spacing, template, level.noise)


def distance_of(given: str | Distance) -> Distance:
    """Return the distance that a setting stands for."""
    return builtin_distance(given) if isinstance(given, str) else OwnDistance(given)


def strength(distance: Distance, reference: Array, weight: Array | None, spacing: Array) -> float:
    """Return how many times as much as SSD a user's distance changes under a shift of one cell.

    Automatic alpha is scaled by that, so the distance may be of any size. Ours count as 1.
    """
    if not isinstance(distance, OwnDistance):
        return 1.0
    weight = np.ones_like(reference) if weight is None else weight
    level = ImageLevel(reference, weight, spacing, reference)
    at_rest, own, plain = distance(reference, level).value, 0.0, 0.0
    for axis, n in enumerate(reference.shape):
        for step in (-1, 1):
            shifted = reference.take(np.arange(n) + step, axis, mode="clip")
            own += distance(shifted, level).value - at_rest
            plain += builtin_distance("ssd")(shifted, level).value
    # A distance for another contrast may fall where the others rise.
    return abs(own) / plain if own and plain else 1.0
