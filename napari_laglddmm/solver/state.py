"""The solver's state after one iteration, and the figures that are recorded of it."""

from dataclasses import dataclass, replace

import numpy as np

from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.flow.jacobian import Determinants
from napari_laglddmm.numerics.objective import Evaluation
from napari_laglddmm.solver.plan import Plan
from napari_laglddmm.solver.schemes.base import Level
from napari_laglddmm.transforms.history import IterationRecord
from napari_laglddmm.transforms.maps import FlowMap


@dataclass(frozen=True)
class SolverState:
    """The map is `flow` and then `matrix`, from the reference to the template."""

    matrix: Array
    flow: FlowMap | None
    record: IterationRecord
    progress: float
    velocity_shrink: int
    is_final: bool = False

    def with_flow(self, flow: FlowMap, jacobian: Determinants) -> "SolverState":
        volume = abs(float(np.linalg.det(self.matrix)))
        low, high = jacobian.low * volume, jacobian.high * volume
        record = replace(self.record, jacobian_min=low, jacobian_max=high, folds=jacobian.folds)
        return replace(self, flow=flow, record=replace(record, time_steps=flow.steps))


class Recorder:
    """Makes the states of one run."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._effort = plan, np.sqrt([level.image.size for level in plan.levels])

    def aligned(self) -> SolverState:
        """Return the state after the pre-alignment. Its distance is one less the agreement."""
        found = self._plan.alignment
        return self.of_matrix(found.matrix, 1 - (found.score or 0), 0, 0, "aligned")

    def at(
        self, point: Evaluation, number: int, level: Level, iteration: int, reason: str | None
    ) -> SolverState:
        """Return the state at an iteration of level `number`, counted from 1."""
        state = self.of_matrix(self._plan.alignment.matrix, point.value, number, iteration, reason)
        record = replace(state.record, distance=point.distance, regularization=point.regularization)
        record = replace(record, alpha=point.objective.alpha)
        state = replace(state, record=record, velocity_shrink=level.velocity_shrink)
        flow = FlowMap(point.velocity.values, level.velocity, point.objective.steps)
        return state.with_flow(flow, point.transported.jacobian)

    def of_matrix(
        self, matrix: Array, value: float, number: int, iteration: int, reason: str | None
    ) -> SolverState:
        """Return the same for a map with no flow."""
        plan, effort, level = self._plan, self._effort, self._plan.levels[number - 1]
        limit, volume = plan.scheme.iteration_limit(level), abs(float(np.linalg.det(matrix)))
        share_left = 0 if reason else max(limit - iteration, 0.5) / limit
        progress = 1 - (effort[number:].sum() + effort[number - 1] * share_left) / effort.sum()
        record = IterationRecord(
            level=number,
            iteration=iteration,
            shape=level.image.shape,
            objective=value,
            distance=value,
            regularization=0.0,
            alpha=plan.alpha,
            time_steps=plan.steps,
            jacobian_min=volume,
            jacobian_max=volume,
            folds=0,
            seconds=0.0,  # Whoever runs the loop holds the clock.
            stop_reason=reason,
        )
        is_final, cell = bool(reason) and number == len(effort), plan.scheme.velocity_shrink
        return SolverState(matrix, None, record, float(progress), cell, is_final)
