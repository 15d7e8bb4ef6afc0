"""The one place where a map that folds, or breaks the Jacobian's bound, is repaired."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from napari_laglddmm.job_context import Checkpoint
from napari_laglddmm.numerics.flow.jacobian import determinants
from napari_laglddmm.numerics.interpolation.resampling import blur
from napari_laglddmm.solver.level_objective import constraint_on
from napari_laglddmm.solver.plan import Plan
from napari_laglddmm.solver.prepared import PreparedPair
from napari_laglddmm.solver.state import SolverState
from napari_laglddmm.transforms.maps import FlowMap, trace_cells

# Each repair blurs the velocity with this side weight, and keeps this share of it.
_BLUR, _KEPT = 1 / 16, 0.98
_Test = Callable[[FlowMap], bool]


def within_bound(
    state: SolverState, pair: PreparedPair, plan: Plan, checkpoint: Checkpoint, *tests: _Test
) -> SolverState:
    """Return a state with the Jacobian of every cell of its level, as the descent may trace fewer.

    Under automatic alpha, the velocity is smoothed until it keeps the bound and passes `tests`.
    """
    flow = state.flow
    assert flow is not None
    level = plan.levels[state.record.level - 1]
    grid = pair.reference.grid if state.is_final else level.image
    constraint = constraint_on(pair, plan, flow)
    # To keep volumes takes many repairs, which are not to shorten the motion.
    kept = 1 if plan.keeps_volume and not tests else _KEPT
    while True:
        checkpoint()
        flow = replace(flow, velocity=constraint.project(flow.velocity)) if constraint else flow
        jacobian = determinants(trace_cells([flow], grid, grid.to_index), grid.shape)
        holds = plan.bound_on(level).holds(jacobian) and all(test(flow) for test in tests)
        if holds or not (plan.adapts_alpha or plan.keeps_volume):
            return state.with_flow(flow, jacobian)
        smoother = [[kept * blur(part, _BLUR) for part in node] for node in flow.velocity]
        flow = replace(flow, velocity=np.array(smoother))
