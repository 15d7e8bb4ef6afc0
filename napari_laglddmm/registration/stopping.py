"""When a level ends."""

import math

import numpy as np

from napari_laglddmm.numerics.blocks import Array
from napari_laglddmm.numerics.grids import affine_matrix
from napari_laglddmm.numerics.objective import Evaluation, Objective
from napari_laglddmm.numerics.vectors import dot
from napari_laglddmm.registration.levels import Level
from napari_laglddmm.registration.maps import FlowMap, trace_cells
from napari_laglddmm.registration.settings import Settings

# Levels up to this size get all of `max_iterations`.
_FULL_EFFORT_CELLS = 2**17
_PATIENCE = 3
_GAINS_WORTH = 5.0
_PAPER_TOLERANCE = 1e-2


def iteration_limit(level: Level, settings: Settings) -> int:
    """Return the most iterations on a level. A large one starts close, and each costs more."""
    if settings.scheme == "paper":
        return settings.max_iterations
    return math.ceil(
        settings.max_iterations * min(1.0, math.sqrt(_FULL_EFFORT_CELLS / level.image.size))
    )


class RelativeRules:
    """Ends after several iterations in a row of small relative gain. No unit enters."""

    def __init__(self, tolerance: float) -> None:
        self._tolerance, self._slow, self._gained = tolerance, 0, 0.0

    def converged(self, before: Evaluation, after: Evaluation) -> bool:
        gain = before.value - after.value
        self._gained += gain
        # Much of an objective, of mutual information above all, can never be removed.
        scale = min(abs(after.value), _GAINS_WORTH * self._gained)
        self._slow = self._slow + 1 if gain <= self._tolerance * scale else 0
        return self._slow >= _PATIENCE


class PaperRules:
    """Ends when the objective, its gradient and the map have all settled."""

    def __init__(self, objective: Objective, level: Level, settings: Settings) -> None:
        self._tolerance, self._level = settings.tolerance, level
        self._intervals = max(settings.time_intervals, 1)
        self._scale = 1 + objective(np.zeros(objective.basis.shape, objective.basis.dtype)).value

    def converged(self, before: Evaluation, after: Evaluation) -> bool:
        if abs(before.value - after.value) > self._tolerance * self._scale:
            return False
        # The authors run time from 0 to nt, which makes their gradient that much larger.
        if self._intervals * _norm(after.gradient) > _PAPER_TOLERANCE * self._scale:
            return False
        ends = self._ends(after)
        return _norm(ends - self._ends(before)) <= _PAPER_TOLERANCE * (1 + _norm(ends))

    def _ends(self, point: Evaluation) -> Array:
        """Return the map in the paper's coordinates, which start at the domain's corner."""
        grid = self._level.image
        flow = FlowMap(point.velocity.values, self._level.velocity, point.objective.steps)
        return trace_cells(
            [flow], grid, affine_matrix(grid.spacing, grid.spacing / 2) @ grid.to_index
        )


def _norm(vector: Array) -> float:
    return math.sqrt(dot(vector, vector))
