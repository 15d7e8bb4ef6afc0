"""The multilevel loop for a translation, or a rigid or affine map: no flow, and one matrix."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from napari_laglddmm.job_context import Checkpoint
from napari_laglddmm.numerics.linear_motion import LinearObjective, corner_cells
from napari_laglddmm.numerics.motions import generators
from napari_laglddmm.solver.alignment.affine_fit import affine_descent
from napari_laglddmm.solver.level_objective import build_objective
from napari_laglddmm.solver.plan import Plan
from napari_laglddmm.solver.prepared import PreparedPair
from napari_laglddmm.solver.state import Recorder, SolverState
from napari_laglddmm.transforms.maps import FlowMap

_SETTLED_CELLS = 0.003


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
        for iteration, point in enumerate(
            affine_descent(linear, len(linear.motions), _SETTLED_CELLS)
        ):
            step = start @ point.matrix, point.value, number, iteration
            yield recorder.of_matrix(*step, None)
        yield (state := recorder.of_matrix(*step, "converged"))
