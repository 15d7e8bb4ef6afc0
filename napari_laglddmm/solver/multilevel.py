"""The one solver loop: pre-alignment, then the flow, from the coarsest level to the finest."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import DTypeLike

from napari_laglddmm.job_context import Checkpoint
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.distances import distance_class
from napari_laglddmm.solver.descent import descend
from napari_laglddmm.solver.evidence.bias import with_gain_of
from napari_laglddmm.solver.level_objective import build_objective
from napari_laglddmm.solver.plan import Plan
from napari_laglddmm.solver.prealign.alignment import prealign
from napari_laglddmm.solver.prepared import PreparedPair
from napari_laglddmm.solver.schemes.base import Level
from napari_laglddmm.solver.schemes.bound import JacobianBound
from napari_laglddmm.solver.schemes.resolution import FixedResolution, TestedResolution
from napari_laglddmm.solver.schemes.safeguards import AutomaticAlpha, AutomaticSteps
from napari_laglddmm.transforms.history import IterationRecord
from napari_laglddmm.transforms.maps import FlowMap

_OVERLAP_POINTS, _LEAST_OVERLAP_KEPT = 500, 0.1


@dataclass(frozen=True)
class SolverState:
    """The solver after one iteration, in the pair's own space."""

    matrix: Array
    flow: FlowMap | None
    record: IterationRecord
    progress: float
    velocity_shrink: int


def solve(
    pair: PreparedPair, plan: Plan, checkpoint: Checkpoint, warm: SolverState | None = None
) -> Iterator[SolverState]:
    """Yield the state after every iteration. `warm` is an earlier state to go on from."""
    began, state = time.perf_counter(), warm
    if plan.scheme.adapts_to_images and distance_class(plan.distance).is_local:
        placed = pair.aligned(plan.survey.start).template
        pair = replace(pair, reference=with_gain_of(placed, pair.reference))
    if warm is None and plan.survey.motion:
        for state in _prealignment_states(pair, plan, checkpoint, began):
            yield state
        if state:
            yield replace(state, record=replace(state.record, stop_reason="aligned"))
    matrix = state.matrix if state else np.eye(pair.reference.grid.ndim + 1)
    flow, alpha, steps = state.flow if state else None, plan.alpha, plan.steps
    volume, scheme = abs(float(np.linalg.det(matrix))), plan.scheme
    effort = np.sqrt([level.image.size for level in plan.levels])

    resolution, weakest = _resolution(pair.aligned(matrix), plan), plan.weakest_alpha
    for number, planned in enumerate(plan.levels, 1):
        level, stiffer = resolution.level(planned)
        alpha *= stiffer * plan.weakest_alpha / weakest
        weakest, before = stiffer * plan.weakest_alpha, flow
        velocity = _prolonged(flow, level, plan.time_intervals + 1, pair.reference.values.dtype)
        objective = build_objective(
            pair, plan, level, matrix, FlowMap(velocity, level.velocity, steps)
        )
        objective = replace(objective, alpha=alpha, checkpoint=checkpoint)
        converged, limit = scheme.stopping_rule(objective, level), scheme.iteration_limit(level)
        point = objective(objective.basis.coefficients(velocity))
        step = plan.optimizer(point, scheme, weakest)
        voxels = pair.reference.grid if planned is plan.levels[-1] else None
        stepping = AutomaticSteps(level, voxels) if plan.adapts_steps else None
        bound = JacobianBound(plan.jacobian_bound, volume)
        stiffening = AutomaticAlpha(bound, weakest) if plan.adapts_alpha else None
        safeguards = [each for each in (stepping, stiffening) if each]
        iterations = descend(point, step, converged, limit, safeguards)
        for iteration, point, reason in iterations:
            alpha, steps = point.objective.alpha, point.objective.steps
            if reason and voxels and stepping:
                steps = stepping.final_steps(point)
            flow = FlowMap(point.velocity.values, level.velocity, steps)
            jacobian = point.transported.jacobian
            record = IterationRecord(
                level=number,
                iteration=iteration,
                shape=level.image.shape,
                objective=point.value,
                distance=point.distance,
                regularization=point.regularization,
                alpha=alpha,
                time_steps=steps,
                jacobian_min=jacobian.low * volume,
                jacobian_max=jacobian.high * volume,
                folds=jacobian.folds,
                seconds=time.perf_counter() - began,
                stop_reason=reason,
            )
            share_left = 0 if reason else max(limit - iteration, 0.5) / limit
            left = effort[number:].sum() + effort[number - 1] * share_left
            progress = float(1 - left / effort.sum())
            state = SolverState(matrix, flow, record, progress, level.velocity_shrink)
            if reason is None:
                yield state
        # Their arrays are large, and the last state is about to be examined.
        del objective, converged, point, step, iterations, velocity
        assert flow is not None
        assert state is not None
        yield state
        flow = resolution.kept(planned, before, flow)
        if scheme.adapts_to_images and flow and _has_left(pair.aligned(matrix), level, flow):
            flow = before


def _prealignment_states(
    pair: PreparedPair, plan: Plan, checkpoint: Checkpoint, began: float
) -> Iterator[SolverState]:
    grid = pair.reference.grid
    for iteration, (matrix, mean, shape) in enumerate(prealign(pair, plan, checkpoint)):
        volume = abs(float(np.linalg.det(matrix)))
        distance = mean * grid.cell_volume * grid.size / pair.length_unit**grid.ndim
        record = IterationRecord(
            level=0,
            iteration=iteration,
            shape=shape,
            objective=distance,
            distance=distance,
            regularization=0.0,
            alpha=plan.alpha,
            time_steps=plan.steps,
            jacobian_min=volume,
            jacobian_max=volume,
            folds=0,
            seconds=time.perf_counter() - began,
        )
        yield SolverState(matrix, None, record, 0.0, plan.scheme.velocity_shrink)


def _resolution(pair: PreparedPair, plan: Plan) -> FixedResolution:
    # Plain shapes have no noise to fit, and no detail to test on.
    if plan.adapts_alpha and plan.scheme.adapts_to_images and plan.survey.kind != "plain shapes":
        return TestedResolution(
            pair,
            plan.levels,
            plan.scheme,
            distance_class(plan.distance),
            plan.survey.is_sure and not plan.motion_is_optional,
            [distance_class(each.distance) for each in plan.channels],
        )
    return FixedResolution()


def _has_left(pair: PreparedPair, level: Level, flow: FlowMap) -> bool:
    """Tell whether a fit slid off the template, as it can across a thin slab without a match."""
    points = level.image.sample_points(_OVERLAP_POINTS)
    now, at_rest = (pair.template.weight_in_world(p).sum() for p in (flow.move(points), points))
    return bool(now < _LEAST_OVERLAP_KEPT * at_rest)


def _prolonged(flow: FlowMap | None, level: Level, nodes: int, dtype: DTypeLike) -> Array:
    """Return the velocity of `flow` on the level's cells, with this many time nodes."""
    cells = level.velocity
    if flow is None:
        return np.zeros((nodes, cells.ndim, *cells.shape), dtype)
    if len(flow.velocity) != nodes:
        flow = replace(flow, velocity=np.repeat(flow.velocity.mean(0, keepdims=True), nodes, 0))
    return flow.on_cells(cells).velocity.astype(dtype, copy=False)
