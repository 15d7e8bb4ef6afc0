"""From the coarsest level to the finest (the paper's section 3.3), for a flow or for a matrix."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Protocol

import numpy as np
from numpy.typing import DTypeLike

from napari_laglddmm.job_context import Checkpoint
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.recycling import recycling
from napari_laglddmm.numerics.linear_motion import LinearObjective, corner_cells
from napari_laglddmm.numerics.motions import generators
from napari_laglddmm.numerics.optimizers.affine_descent import affine_descent
from napari_laglddmm.solver.level_objective import build_objective
from napari_laglddmm.solver.plan import Plan
from napari_laglddmm.solver.prepared import PreparedPair
from napari_laglddmm.solver.schemes.base import Level
from napari_laglddmm.solver.schemes.descent import descend
from napari_laglddmm.solver.state import Recorder, SolverState
from napari_laglddmm.transforms.maps import FlowMap

_SETTLED_CELLS = 0.003


class Ladder(Protocol):
    """What adapts the loop between its levels."""

    def rung(self, planned: Level) -> tuple[PreparedPair, Level]:
        """Return the images to fit, and the level to solve on."""

    def reviewed(self, level: Level, state: SolverState) -> SolverState:
        """Return the state to go on from, given the one that a level ended in."""


def solve(
    plan: Plan, ladder: Ladder, checkpoint: Checkpoint, flow: FlowMap | None = None
) -> Iterator[SolverState]:
    """Yield the state after every iteration. `flow` is an earlier one to go on from."""
    recorder, scheme, steps, raised = Recorder(plan), plan.scheme, plan.steps, 1.0
    if flow is None and plan.alignment.score is not None:
        yield recorder.aligned()
    for number, planned in enumerate(plan.levels, 1):
        pair, level = ladder.rung(planned)
        velocity = prolonged(flow, level, plan, pair.reference.values.dtype)
        objective = build_objective(pair, plan, level, FlowMap(velocity, level.velocity, steps))
        objective = replace(objective, alpha=raised * objective.alpha, checkpoint=checkpoint)
        converged, limit = scheme.stopping_rule(objective, level), scheme.iteration_limit(level)
        point = objective(objective.basis.coefficients(velocity))
        step = plan.optimizer(point, scheme, plan.weakest_alpha * level.stiffness)
        safeguards = plan.safeguards(level, pair.reference.grid)
        iterations = descend(point, step, converged, limit, safeguards)
        with recycling():
            for iteration, point, reason in iterations:
                state = recorder.at(point, number, level, iteration, reason)
                if reason is None:
                    yield state
        # Their arrays are large, and the level's result is about to be examined.
        del pair, objective, converged, point, step, iterations, velocity
        yield (state := ladder.reviewed(level, state))
        flow, steps = state.flow, state.record.time_steps
        raised = state.record.alpha / (plan.alpha * level.stiffness)


def prolonged(flow: FlowMap | None, level: Level, plan: Plan, dtype: DTypeLike) -> Array:
    """Return the velocity of `flow` on the level's cells and the plan's time nodes."""
    cells, nodes = level.velocity, plan.time_intervals + 1
    if flow is None:
        return np.zeros((nodes, cells.ndim, *cells.shape), dtype)
    if len(flow.velocity) != nodes:
        flow = replace(flow, velocity=np.repeat(flow.velocity.mean(0, keepdims=True), nodes, 0))
    return flow.on_cells(cells).velocity.astype(dtype, copy=False)


def fit_matrix(pair: PreparedPair, plan: Plan, checkpoint: Checkpoint) -> Iterator[SolverState]:
    """Refine the pre-alignment under the plan's distance. Yield the state after every iteration."""
    recorder = Recorder(plan)
    yield (state := recorder.aligned())
    for number, planned in enumerate(plan.levels, 1):
        level, start = replace(planned, velocity=corner_cells(planned.image)), state.matrix
        plan, cells = replace(plan, alignment=replace(plan.alignment, matrix=start)), level.velocity
        at_rest = np.zeros((1, cells.ndim, *cells.shape), pair.reference.values.dtype)
        objective = build_objective(pair, plan, level, FlowMap(at_rest, cells, 1))
        objective = replace(objective, alpha=0.0, volume=None, checkpoint=checkpoint)
        linear = LinearObjective(objective, cells, generators(level.image, plan.motion, pair.along))
        points = affine_descent(linear, len(linear.motions), _SETTLED_CELLS)
        for iteration, point in enumerate(points):
            step = start @ point.matrix, point.value, number, iteration
            yield recorder.of_matrix(*step, None)
        yield (state := recorder.of_matrix(*step, "converged"))
