"""The descent on one level, with the control of alpha and of the time steps."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from napari_laglddmm.numerics.blocks import Array
from napari_laglddmm.numerics.characteristics import integration_error
from napari_laglddmm.numerics.grids import apply_affine
from napari_laglddmm.numerics.newton import NewtonSystem, spectral
from napari_laglddmm.numerics.objective import Evaluation, Objective
from napari_laglddmm.numerics.optimizers import Lbfgs, armijo
from napari_laglddmm.registration.bounds import AlphaSearch, JacobianBound
from napari_laglddmm.registration.levels import Level
from napari_laglddmm.registration.settings import MOST_TIME_STEPS, Settings
from napari_laglddmm.registration.stopping import PaperRules, RelativeRules, iteration_limit

PAPER_DAMPING = 0.01
# The preconditioner smooths over about this many velocity cells.
_SMOOTHING_CELLS = 2.0
_DAMPING_PER_SHIFT = 0.1
# RK4 is unstable where a step's length times the velocity's slope passes 2.8.
_STEEPEST_PER_STEP = 1.5
# Iterations beyond the limit, to get back within the Jacobian's bound.
_GRACE_ITERATIONS = 30


@dataclass(frozen=True)
class Limits:
    """What automatic alpha and automatic time steps must keep on a level."""

    weakest_alpha: float
    bound: JacobianBound
    voxel: Array
    """The voxel in which integration error is counted, in world units."""
    integration_tolerance: float


class Descent:
    """Iterates on one level. With automatic alpha no point folds, and the last is within bounds."""

    def __init__(
        self, objective: Objective, level: Level, limits: Limits, settings: Settings
    ) -> None:
        self._objective, self._limits, self._settings = objective, limits, settings
        self.most_iterations = iteration_limit(level, settings)
        samples = level.image.sample_points(int(np.clip(level.image.size // 16, 1024, 4096)))
        self._probes = apply_affine(level.velocity.to_index, samples)
        self._voxel = limits.voxel / level.velocity.spacing
        self._paper = settings.scheme == "paper"
        self._rules = (
            PaperRules(objective, level, settings)
            if self._paper
            else RelativeRules(settings.tolerance)
        )
        self._search = (
            AlphaSearch(limits.bound, limits.weakest_alpha) if settings.alpha == "auto" else None
        )
        self._newton = settings.optimizer == "gauss-newton" or settings.preconditioner != "spectral"
        self._lbfgs = Lbfgs(spectral(objective, self._shift()), objective.largest_move)

    def run(self, start: Array) -> Iterator[tuple[int, Evaluation, str | None]]:
        """Yield each iteration's number and point, and with the last one the reason to stop."""
        self._refining = bool(start.any())
        point = self._smoothed_until(self._unfolded, self._integrated(self._objective(start)))
        yield 0, point, None
        iteration, reason = 0, None
        while reason is None:
            better = self._step(point)
            if better is None:
                reason = "no step lowers the objective"
            else:
                reason = "converged" if self._rules.converged(point, better) else None
                iteration, point = iteration + 1, better
                point = self._smoothed_until(self._unfolded, self._integrated(point))
            if iteration >= self.most_iterations:
                reason = reason or "iteration limit"
            if self._search:
                before = self._objective.alpha
                alpha = self._search.next_alpha(
                    before, point.transported.jacobian, reason is not None
                )
                if alpha != before and iteration < self.most_iterations + (
                    _GRACE_ITERATIONS if alpha > before else 0
                ):
                    iteration += better is None
                    point, reason = self._reweighted(point, alpha), None
                elif reason:
                    point = self._smoothed_until(self._within_bound, point)
            yield iteration, point, reason

    def _step(self, point: Evaluation) -> Evaluation | None:
        objective = self._objective
        at_rest = point.regularization == 0 and objective.landmarks is None
        if at_rest and objective.distance.is_matched_by(point.transported.image):
            return None
        if self._newton:
            shift = self._shift()
            system = NewtonSystem(point, shift * (1 if self._paper else _DAMPING_PER_SHIFT), shift)
            # From a cold start, the paper's smoother directions lead to better minima.
            if self._paper and self._refining:
                system = system.with_data_shift()
            return armijo(
                self._objective,
                point,
                system.solve(self._settings.preconditioner)[0],
                self._unfolded,
            )
        better = armijo(self._objective, point, self._lbfgs.direction(point), self._unfolded)
        if better is None and self._lbfgs.restart():
            return self._step(point)
        return better

    def _shift(self) -> float:
        """Return what stands in for the data term in the preconditioner."""
        if self._paper:
            # The authors run time from 0 to nt, which scales their velocity.
            return PAPER_DAMPING / max(self._settings.time_intervals, 1) ** 2
        stiffness = self._objective.basis.wave_stiffness(
            self._settings.regularizer, _SMOOTHING_CELLS
        )
        # The data term does not weaken with alpha, but smooth steps still avoid poor minima.
        alpha = self._objective.alpha
        return max(alpha, math.sqrt(alpha * self._limits.weakest_alpha)) * stiffness

    def _unfolded(self, point: Evaluation) -> bool:
        return self._search is None or not point.transported.jacobian.folds

    def _within_bound(self, point: Evaluation) -> bool:
        return self._limits.bound.holds(point.transported.jacobian)

    def _reweighted(self, point: Evaluation, alpha: float) -> Evaluation:
        self._lbfgs.forget_last_point()
        point = point.with_alpha(alpha)
        self._objective = point.objective
        return point

    def _accurate(self, point: Evaluation, steps: int) -> bool:
        # The sample misses a small steep spot, whose errors would then swamp the gradient.
        if point.steepest > _STEEPEST_PER_STEP * steps:
            return False
        error = integration_error(point.velocity, steps, self._probes, self._voxel)
        return error <= self._limits.integration_tolerance

    def _integrated(self, point: Evaluation) -> Evaluation:
        """Add time steps until the flow is accurate."""
        steps, intervals = self._objective.steps, max(self._settings.time_intervals, 1)
        while (
            self._settings.time_steps == "auto"
            and steps < MOST_TIME_STEPS
            and not self._accurate(point, steps)
        ):
            steps = min(intervals * math.ceil(1.25 * steps / intervals), MOST_TIME_STEPS)
        if steps == self._objective.steps:
            return point
        self._objective = replace(self._objective, steps=steps)
        self._lbfgs.forget_last_point()
        return self._objective(point.x)

    def _smoothed_until(
        self, acceptable: Callable[[Evaluation], bool], point: Evaluation
    ) -> Evaluation:
        """Damp the fine waves more and more. In the limit a plain shift is left."""
        damping, stiffness = 0.25, self._objective.stiffness
        while not acceptable(point):
            point = self._objective(point.x / (1 + damping / float(stiffness.mean()) * stiffness))
            self._lbfgs.forget_last_point()
            damping *= 2
        return point
