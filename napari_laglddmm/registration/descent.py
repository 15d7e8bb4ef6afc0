"""The descent on one level, with the control of alpha and of the time steps."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from napari_laglddmm.numerics.blocks import Array
from napari_laglddmm.numerics.characteristics import integration_error
from napari_laglddmm.numerics.grids import apply_affine
from napari_laglddmm.registration.bounds import JacobianBound
from napari_laglddmm.numerics.newton import NewtonSystem, spectral
from napari_laglddmm.numerics.objective import Evaluation, Objective
from napari_laglddmm.numerics.optimizers import Lbfgs, armijo
from napari_laglddmm.registration.levels import Level
from napari_laglddmm.registration.settings import MOST_TIME_STEPS, Settings
from napari_laglddmm.registration.stopping import PaperRules, RelativeRules, iteration_limit
import os
P = lambda k, d: float(os.environ.get(k, d))

PAPER_DAMPING = 0.01
_STIFFEN, _RELAX = P("UP", 1.4), P("DOWN", 1.15)
# Shares of the Jacobian bound, in logarithms.
_NEAR_BOUND, _CLEAR_OF_BOUND = P("NEAR", 0.9), P("CLEAR", 0.8)
_STEEPEST_PER_STEP = P("ST", 1.5)
# The preconditioner smooths over about this many velocity cells.
_SMOOTHING_CELLS = P("SM", 2.0)


@dataclass(frozen=True)
class Limits:
    """What automatic alpha and automatic time steps must keep on a level."""

    weakest_alpha: float
    bound: JacobianBound
    voxel: Array
    """The voxel in which integration error is counted, in world units."""
    integration_tolerance: float


class Descent:
    """Iterates on one level. With automatic alpha, every point that it yields is within bounds."""

    def __init__(self, objective: Objective, level: Level, limits: Limits, settings: Settings) -> None:
        self._objective, self._limits, self._settings = objective, limits, settings
        self.most_iterations = iteration_limit(level, settings)
        samples = level.image.sample_points(int(np.clip(level.image.size // 16, 1024, 8192)))
        self._probes = apply_affine(level.velocity.to_index, samples)
        self._voxel = limits.voxel / level.velocity.spacing
        self._rules = PaperRules(objective, level, settings) if settings.scheme == "paper" else RelativeRules(settings.tolerance)
        self._hit_bound = False
        self._newton = settings.optimizer == "gauss-newton" or settings.preconditioner != "spectral"
        self._lbfgs = Lbfgs(spectral(objective, self._shift()), objective.largest_move)

    def run(self, start: Array) -> Iterator[tuple[int, Evaluation, str | None]]:
        """Yield each iteration's number and point, and with the last one the reason to stop."""
        point = self._sound(self._objective(start))
        yield 0, point, None
        for iteration in range(1, self.most_iterations + 1):
            self._hit_bound = False
            better = armijo(self._objective, point, self._direction(point), self._admissible)
            if better is None and not self._hit_bound:
                yield iteration - 1, point, "no step lowers the objective"
                return
            reason = "converged" if better is not None and self._rules.converged(point, better) else None
            point = self._sound(point if better is None else better)
            if iteration == self.most_iterations:
                reason = reason or "iteration limit"
            elif self._settings.alpha == "auto" and (factor := self._alpha_factor(point, better is None)) != 1:
                point, reason = self._reweighted(point, factor), None
            yield iteration, point, reason
            if reason:
                return

    def _direction(self, point: Evaluation) -> Array:
        if not self._newton:
            return self._lbfgs.direction(point)
        shift = self._shift()
        damping = shift if self._settings.scheme == "paper" else shift * P("DAMP", 0.1)
        return NewtonSystem(point, damping, shift).solve(self._settings.preconditioner)[0]

    def _shift(self) -> float:
        if self._settings.scheme == "paper":
            return PAPER_DAMPING
        stiffness = self._objective.stiffness[0, 0]
        wave = [min(max(round(n / (math.pi * _SMOOTHING_CELLS)), 1), n - 1) for n in stiffness.shape]
        along_axes = [stiffness[tuple(np.eye(stiffness.ndim, dtype=int)[axis] * k)] for axis, k in enumerate(wave)]
        return self._objective.alpha * float(min(along_axes))

    def _admissible(self, point: Evaluation) -> bool:
        if self._settings.alpha != "auto" or self._limits.bound.holds(point.transported.jacobian):
            return True
        self._hit_bound = True
        return False

    def _alpha_factor(self, point: Evaluation, blocked: bool) -> float:
        bound, jacobian = self._limits.bound, point.transported.jacobian
        if blocked or (self._hit_bound and not bound.holds(jacobian, _NEAR_BOUND)):
            return _STIFFEN
        if bound.holds(jacobian, _CLEAR_OF_BOUND) and self._objective.alpha > 1.001 * self._limits.weakest_alpha:
            return max(1 / _RELAX, self._limits.weakest_alpha / self._objective.alpha)
        return 1.0

    def _reweighted(self, point: Evaluation, factor: float) -> Evaluation:
        before = self._objective.alpha
        point = point.with_alpha(before * factor)
        self._objective = point.objective
        self._lbfgs.add_curvature((self._objective.alpha - before) * self._objective.stiffness)
        return point

    def _accurate(self, point: Evaluation, steps: int) -> bool:
        # The sample misses a small steep spot, whose errors would then swamp the gradient.
        if point.velocity.steepness > _STEEPEST_PER_STEP * steps:
            return False
        return integration_error(point.velocity, steps, self._probes, self._voxel) <= self._limits.integration_tolerance

    def _sound(self, point: Evaluation) -> Evaluation:
        """Add time steps until the flow is accurate, and smooth it until it is within bounds."""
        steps, intervals = self._objective.steps, max(self._settings.time_intervals, 1)
        while (
            self._settings.time_steps == "auto"
            and steps < MOST_TIME_STEPS
            and not self._accurate(point, steps)
        ):
            steps = min(intervals * math.ceil(1.25 * steps / intervals), MOST_TIME_STEPS)
        if steps != self._objective.steps:
            self._objective = replace(self._objective, steps=steps)
            point = self._objective(point.x)
            self._lbfgs.forget_last_point()
        smoothing = 0.25
        while not self._admissible(point):
            stiffness = self._objective.stiffness
            point = self._objective(point.x / (1 + smoothing / float(stiffness.mean()) * stiffness))
            self._lbfgs.forget_last_point()
            smoothing *= 2
        return point
