"""The one place where a map that folds, or breaks the Jacobian's bound, is repaired."""

from dataclasses import replace

import numpy as np

from napari_laglddmm.job_context import Checkpoint
from napari_laglddmm.numerics.flow.jacobian import determinants
from napari_laglddmm.numerics.grids import Grid
from napari_laglddmm.numerics.interpolation.resampling import blur
from napari_laglddmm.solver.plan import Plan
from napari_laglddmm.solver.state import SolverState
from napari_laglddmm.transforms.maps import trace_cells

# Each repair blurs the velocity with this side weight, and keeps this share of it.
_BLUR, _KEPT = 1 / 16, 0.98


def within_bound(state: SolverState, plan: Plan, grid: Grid, checkpoint: Checkpoint) -> SolverState:
    """Return a state with the Jacobian of every cell of `grid`, as the descent may trace fewer.

    Under automatic alpha, the velocity is smoothed until that Jacobian keeps the bound.
    """
    flow = state.flow
    assert flow is not None
    while True:
        checkpoint()
        jacobian = determinants(trace_cells([flow], grid, grid.to_index), grid.shape)
        if not plan.adapts_alpha or plan.bound.holds(jacobian):
            return state.with_flow(flow, jacobian)
        smoother = [[_KEPT * blur(part, _BLUR) for part in node] for node in flow.velocity]
        flow = replace(flow, velocity=np.array(smoother))
