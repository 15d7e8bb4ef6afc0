"""Limited-memory BFGS."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.vectors import add_scaled, combine, dots
from napari_laglddmm.numerics.optimizers.conjugate_gradients import Operator
from napari_laglddmm.numerics.optimizers.line_search import Point


class Pace(NamedTuple):
    """How many cells long the first step is, and how many steps are remembered."""

    first_move: float = 0.25
    memory: int = 6


# Among a few iterations none can be spent on a probe, and a long memory does not repay its reading.
CAUTIOUS, HURRIED = Pace(), Pace(1.5, 3)


class Lbfgs:
    """Limited-memory BFGS, built on a preconditioner `P`.

    It takes the compact form of Byrd, Nocedal and Schnabel, which reads the long vectors twice an
    iteration. `largest_move` measures a direction in cells.
    """

    def __init__(
        self, precondition: Operator, largest_move: Callable[[Array], float], pace: Pace = CAUTIOUS
    ) -> None:
        self._precondition, self._largest_move = precondition, largest_move
        self._first_move, self._memory = pace
        self._history = np.empty((0, 0))
        """Steps in the even rows, and after each the smoothed change of the gradient."""
        self._steps: list[int] = []
        self._scale: float | None = None
        self.restart()

    def direction(self, point: Point) -> Array:
        """Learn from the step that led to `point`, and return the next direction."""
        smoothed = self._precondition(point.gradient)
        on_steps, on_changes = self._learn(point, smoothed)
        if self._scale is None:
            self._scale = self._first_move / max(self._largest_move(smoothed), 1e-30)
        scale, inverse = self._scale, self._inverse
        q = inverse @ on_steps
        p = (q / inverse.diagonal() + scale * (self._gram @ q - on_changes)) @ inverse
        return combine([-scale, *-p, *scale * q], smoothed, self._history, _rows(self._steps))

    def forget_last_point(self) -> None:
        """Keep gradients on either side of a change of objective from being taken for curvature."""
        self._last: tuple[Array, Array, Array] | None = None

    def restart(self) -> bool:
        """Forget all that was learnt, and tell whether there was anything."""
        learnt = bool(self._steps)
        # With y the gradient's changes: the rows of s, the inverse of triu(s . y), and y . P y.
        self._steps = []
        self._inverse, self._gram = np.zeros((2, 0, 0))
        self._scale = None
        self.forget_last_point()
        return learnt

    def _learn(self, point: Point, smoothed: Array) -> Array:
        """Take in the newest pair, and return the gradient's products with all s and all P y."""
        gradient, last = point.gradient, self._last
        self._last = (point.x, gradient, smoothed)
        if not self._history.size:
            self._history = np.empty((2 * (self._memory + 1), gradient.size), gradient.dtype)
        if last is None:
            return dots(self._history, _rows(self._steps), gradient, gradient)[0].reshape(2, -1)
        free = min(set(range(0, len(self._history), 2)) - set(self._steps))
        add_scaled(point.x, -1.0, last[0], out=self._history[free])
        add_scaled(smoothed, -1.0, last[2], out=self._history[free + 1])
        steps = [*self._steps, free]
        now, before = dots(self._history, _rows(steps), gradient, last[1]).reshape(2, 2, -1)
        on_steps, on_changes = now - before
        if not (on_steps[-1] > 0 and on_changes[-1] > 0):
            return now[:, :-1]
        inverse, gram = np.zeros((2, len(steps), len(steps)))
        inverse[:-1, :-1], inverse[-1, -1] = self._inverse, 1 / on_steps[-1]
        inverse[:-1, -1] = self._inverse @ on_steps[:-1] / -on_steps[-1]
        gram[:-1, :-1], gram[:, -1], gram[-1] = self._gram, on_changes, on_changes
        kept = slice(-self._memory, None)
        self._steps = steps[kept]
        self._inverse, self._gram = inverse[kept, kept], gram[kept, kept]
        self._scale = float(on_steps[-1] / on_changes[-1])
        return now[:, kept]


def _rows(steps: list[int]) -> list[int]:
    return [*steps, *(row + 1 for row in steps)]
