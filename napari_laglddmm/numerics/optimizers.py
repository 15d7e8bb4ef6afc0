"""Descent methods. Each takes one step at a time, so that its caller owns the loop."""

import math
from collections import deque
from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np

from napari_laglddmm.numerics.blocks import Array
from napari_laglddmm.numerics.vectors import add_scaled, dot

Operator = Callable[[Array], Array]

_ARMIJO_CONSTANT = 1e-4
_ARMIJO_HALVINGS = 10
_LBFGS_MEMORY = 6
_FIRST_MOVE = 0.25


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


def conjugate_gradients(
    matrix: Operator, right: Array, precondition: Operator, tolerance: float, iterations: int
) -> tuple[Array, list[float]]:
    """Solve `matrix(x) = right` by PCG. Also return each iteration's relative residual."""
    solution, residual = np.zeros_like(right), right.copy()
    scale = math.sqrt(dot(right, right))
    residuals: list[float] = []
    search, previous = np.zeros_like(right), math.inf
    for _ in range(iterations):
        smoothed = precondition(residual)
        overlap = dot(residual, smoothed)
        add_scaled(smoothed, overlap / previous, search, out=search)
        image = matrix(search)
        curvature = dot(search, image)
        if not (curvature > 0 and overlap > 0):
            break
        add_scaled(solution, overlap / curvature, search, out=solution)
        add_scaled(residual, -overlap / curvature, image, out=residual)
        previous = overlap
        residuals.append(math.sqrt(dot(residual, residual)) / scale)
        if residuals[-1] <= tolerance:
            break
    return solution, residuals


class Lbfgs:
    """Limited-memory BFGS, built on a preconditioner.

    `largest_move` measures a direction in cells. It sizes the first step, before any curvature
    is known.
    """

    def __init__(self, precondition: Operator, largest_move: Callable[[Array], float]) -> None:
        self._precondition, self._largest_move = precondition, largest_move
        self._pairs: deque[tuple[Array, Array, float]] = deque(maxlen=_LBFGS_MEMORY)
        self._last: tuple[Array, Array] | None = None
        self._scale: float | None = None

    def direction(self, point: Point) -> Array:
        """Learn from the step that led to `point`, and return the next direction."""
        self._learn(point)
        direction = -point.gradient
        weights = []
        for step, change, curvature in reversed(self._pairs):
            weights.append(dot(step, direction) / curvature)
            add_scaled(direction, -weights[-1], change, out=direction)
        direction = self._precondition(direction)
        if self._scale is None:
            self._scale = _FIRST_MOVE / max(self._largest_move(direction), 1e-30)
        direction *= self._scale
        for step, change, curvature in self._pairs:
            add_scaled(
                direction, weights.pop() - dot(change, direction) / curvature, step, out=direction
            )
        return direction

    def forget_last_point(self) -> None:
        """Keep gradients on either side of a change of objective from being taken for curvature."""
        self._last = None

    def restart(self) -> bool:
        """Forget all that was learnt, and tell whether there was anything."""
        learnt = bool(self._pairs)
        self._pairs.clear()
        self._last = self._scale = None
        return learnt

    def _learn(self, point: Point) -> None:
        if self._last is not None:
            step = add_scaled(point.x, -1.0, self._last[0])
            change = add_scaled(point.gradient, -1.0, self._last[1])
            curvature = dot(step, change)
            if curvature > 0:
                self._pairs.append((step, change, curvature))
                self._scale = curvature / dot(change, self._precondition(change))
        self._last = (point.x, point.gradient)
