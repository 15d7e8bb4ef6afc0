"""L-BFGS on the few parameters of an affine map, each of which moves the image by one cell."""

from collections.abc import Callable, Iterator

import numpy as np

from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.optimizers.lbfgs import Lbfgs, Pace
from napari_laglddmm.numerics.optimizers.line_search import P, armijo

_ITERATIONS = 12
# In units of the step at which a fit has settled.
_FIRST_STEP = 25


def affine_descent(objective: Callable[[Array], P], size: int, settled: float) -> Iterator[P]:
    """Yield each point from zero on, until the next step is shorter than `settled` cells."""
    yield (point := objective(np.zeros(size)))
    optimizer = Lbfgs(np.copy, _longest_move, Pace(_FIRST_STEP * settled))
    for _ in range(_ITERATIONS):
        direction = optimizer.direction(point)
        length = _longest_move(direction)
        # The images say nothing of what lies more than a cell away.
        better = length > settled and armijo(objective, point, direction / max(length, 1))
        if not better:
            break
        yield (point := better)


def _longest_move(direction: Array) -> float:
    return float(np.abs(direction).max())
