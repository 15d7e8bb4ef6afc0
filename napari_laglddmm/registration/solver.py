"""The one solver loop: pre-alignment, then the flow, level by level."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from napari_laglddmm.numerics.blocks import Array
from napari_laglddmm.numerics.characteristics import Velocity
from napari_laglddmm.numerics.newton import check_assembly
from napari_laglddmm.numerics.resampling import interpolate
from napari_laglddmm.registration.bounds import JacobianBound
from napari_laglddmm.registration.descent import Descent, Limits
from napari_laglddmm.registration.history import Record
from napari_laglddmm.registration.levels import Level, build_objective, plan_levels, weakest_alpha
from napari_laglddmm.registration.maps import FlowMap
from napari_laglddmm.registration.pair import Pair
from napari_laglddmm.registration.prealign import prealign
from napari_laglddmm.registration.settings import Settings

# Measured on a sample, so it stays well under the 0.1 voxel that is promised.
_FINAL_INTEGRATION_TOLERANCE = 0.07
_COARSE_INTEGRATION_TOLERANCE = 0.15


@dataclass(frozen=True)
class State:
    """The solver after one iteration, in the pair's own space."""

    matrix: Array
    flow: FlowMap | None
    record: Record
    level_count: int
    progress: float


def solve(
    pair: Pair, settings: Settings, checkpoint: Callable[[], None], warm: State | None = None
) -> Iterator[State]:
    """Yield the state after every iteration. `warm` is an earlier state to go on from."""
    began = time.perf_counter()
    levels = plan_levels(pair, settings)
    grid = pair.reference.grid
    ndim = grid.ndim
    if settings.optimizer != "lbfgs":
        check_assembly(
            settings.preconditioner, (settings.time_intervals + 1, ndim, *levels[-1].velocity.shape)
        )
    weakest = weakest_alpha(pair, settings)
    alpha = weakest if settings.alpha == "auto" else settings.alpha
    steps = (
        max(settings.time_intervals, 1) if settings.time_steps == "auto" else settings.time_steps
    )

    matrix = np.eye(ndim + 1) if warm is None else warm.matrix
    if warm is None and settings.prealign != "none":
        state = None
        for iteration, (matrix, mean, shape) in enumerate(prealign(pair, settings, checkpoint)):
            volume = float(np.linalg.det(matrix))
            seconds = time.perf_counter() - began
            distance = mean * grid.cell_volume * grid.size / pair.length_unit**ndim
            record = Record(
                0,
                iteration,
                shape,
                distance,
                distance,
                0.0,
                alpha,
                steps,
                volume,
                volume,
                0,
                seconds,
            )
            state = State(matrix, None, record, len(levels), 0.0)
            yield state
        if state:
            yield replace(state, record=replace(state.record, stop_reason="aligned"))

    flow = None if warm is None else warm.flow
    volume = float(np.linalg.det(matrix))
    effort = np.sqrt([level.image.size for level in levels])
    for number, level in enumerate(levels, 1):
        final = number == len(levels)
        start = _carried_to(level, flow, settings)
        objective = build_objective(
            pair, level, matrix, Velocity(start), settings, alpha, steps, checkpoint
        )
        limits = Limits(
            weakest,
            JacobianBound(settings.jacobian_bound, volume),
            grid.spacing if final else level.image.spacing,
            _FINAL_INTEGRATION_TOLERANCE if final else _COARSE_INTEGRATION_TOLERANCE,
        )
        descent = Descent(objective, level, limits, settings)
        for iteration, point, reason in descent.run(objective.basis.coefficients(start)):
            alpha, steps, jacobian = (
                point.objective.alpha,
                point.objective.steps,
                point.transported.jacobian,
            )
            flow = FlowMap(point.velocity.values, level.velocity, steps)
            record = Record(
                number,
                iteration,
                level.image.shape,
                point.value,
                point.distance,
                point.regularization,
                alpha,
                steps,
                jacobian.low * volume,
                jacobian.high * volume,
                jacobian.folds,
                time.perf_counter() - began,
                reason,
            )
            done = 1.0 if reason else iteration / descent.most_iterations
            progress = (effort[: number - 1].sum() + done * effort[number - 1]) / effort.sum()
            yield State(
                matrix, flow, record, len(levels), 1.0 if final and reason else float(progress)
            )
        del objective, descent, point


def _carried_to(level: Level, flow: FlowMap | None, settings: Settings) -> Array:
    """Return the velocity of `flow` on the level's cells and the settings' time nodes."""
    cells = level.velocity
    shape = (settings.time_intervals + 1, cells.ndim, *cells.shape)
    if flow is None:
        return np.zeros(shape, settings.precision)
    values = flow.velocity
    if len(values) != shape[0]:
        values = np.broadcast_to(values.mean(0), (shape[0], *values.shape[1:]))
    per_cell = (flow.grid.spacing / cells.spacing).reshape(-1, *[1] * cells.ndim)
    return interpolate(
        (values * per_cell.astype(values.dtype)).astype(settings.precision), cells.shape
    )
