"""What automatic alpha and automatic time steps do between iterations. Not in the paper."""

import math
from dataclasses import replace
from typing import NamedTuple

from napari_laglddmm.numerics.flow import MOST_TIME_STEPS
from napari_laglddmm.numerics.flow.characteristics import integration_error
from napari_laglddmm.numerics.grids import Grid, apply_affine
from napari_laglddmm.numerics.objective import Evaluation
from napari_laglddmm.solver.prepared import SAMPLE_POINTS
from napari_laglddmm.solver.schemes.base import JacobianBound, Level

_PATIENCE, _STIFFEN = 3, 1.6
_CHECK_EVERY = 4


class _Tolerance(NamedTuple):
    voxels: float
    """Measured on a sample, so the final one stays well under the 0.1 voxel that is promised."""
    slope: float
    """RK4 is unstable where a step's length times the velocity's slope passes 2.8."""


# At the end of a level, and while it descends.
_FINAL, _ROUGH = _Tolerance(0.07, 1.5), _Tolerance(0.3, 2.5)


class Safeguard:
    """Watches the descent on one level. This base changes nothing."""

    def admits(self, trial: Evaluation) -> bool:
        """Tell whether the line search may stop here."""
        return True

    def reviewed(
        self, point: Evaluation, reason: str | None, iterations_left: int
    ) -> tuple[Evaluation, str | None]:
        """Return the point and the reason to stop, either of which may be overruled."""
        return point, reason


class AutomaticSteps(Safeguard):
    """Adds time steps until the flow is accurate, to a share of one of `voxels`."""

    def __init__(self, level: Level, voxels: Grid) -> None:
        probes = level.image.sample_points(SAMPLE_POINTS)
        self._probes = apply_affine(level.velocity.to_index, probes)
        self._voxel = voxels.spacing / level.velocity.spacing

    def reviewed(
        self, point: Evaluation, reason: str | None, iterations_left: int
    ) -> tuple[Evaluation, str | None]:
        """The error changes slowly and is dear to measure, so only the slope is watched always."""
        objective = point.objective
        is_due = reason or iterations_left % _CHECK_EVERY == 0
        if point.steepest <= _ROUGH.slope * objective.steps and not is_due:
            return point, reason
        steps = self._needed(point, _FINAL if reason else _ROUGH)
        if steps != objective.steps:
            is_over = iterations_left <= 0
            point = point.with_steps(steps) if is_over else replace(objective, steps=steps)(point.x)
        return point, reason

    def _needed(self, point: Evaluation, tolerance: _Tolerance) -> int:
        steps, intervals = point.objective.steps, max(len(point.x) - 1, 1)
        while steps < MOST_TIME_STEPS and not self._is_accurate(point, steps, tolerance):
            steps = min(intervals * math.ceil(1.25 * steps / intervals), MOST_TIME_STEPS)
        return steps

    def _is_accurate(self, point: Evaluation, steps: int, tolerance: _Tolerance) -> bool:
        # The sample misses a small steep spot, whose errors would then swamp the gradient.
        if point.steepest > tolerance.slope * steps:
            return False
        error = integration_error(point.velocity, steps, self._probes, self._voxel)
        return error <= tolerance.voxels


class AutomaticAlpha(Safeguard):
    """Admits no step that folds, and raises alpha while the Jacobian stays outside its bound."""

    def __init__(self, bound: JacobianBound) -> None:
        self._bound, self._outside, self._folds = bound, 0, 0

    def admits(self, trial: Evaluation) -> bool:
        return trial.transported.jacobian.folds <= self._folds

    def reviewed(
        self, point: Evaluation, reason: str | None, iterations_left: int
    ) -> tuple[Evaluation, str | None]:
        flow = point.transported.jacobian
        self._folds = flow.folds  # A level can inherit some, which the volume penalty then undoes.
        self._outside = 0 if self._bound.holds(flow) else self._outside + 1
        if not self._outside or iterations_left <= 0:
            return point, reason
        # The volume penalty corrects a single overshoot.
        is_due = self._outside % _PATIENCE == 0
        return point.with_alpha(point.objective.alpha * _STIFFEN) if is_due else point, None
