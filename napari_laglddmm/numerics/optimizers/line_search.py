"""Armijo's backtracking line search."""

import math
from collections.abc import Callable
from typing import Protocol, TypeVar

from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.vectors import add_scaled, dot

_ARMIJO_CONSTANT = 1e-4
_ARMIJO_HALVINGS = 10


class Point(Protocol):
    """An objective at `x`."""

    x: Array
    value: float

    @property
    def gradient(self) -> Array: ...


P = TypeVar("P", bound=Point)


def armijo(
    objective: Callable[[Array], P],
    point: P,
    direction: Array,
    admissible: Callable[[P], bool] = lambda _: True,
) -> P | None:
    """Halve the step until the objective falls enough at an admissible point, or give up."""
    slope = dot(point.gradient, direction)
    if not -math.inf < slope < 0:
        return None
    for halvings in range(_ARMIJO_HALVINGS + 1):
        length = 0.5**halvings
        trial = objective(add_scaled(point.x, length, direction))
        if trial.value < point.value + _ARMIJO_CONSTANT * length * slope and admissible(trial):
            return trial
        del trial  # Its arrays are as large as the next trial's.
    return None
