"""Takes the motion that all frames share out of their transforms, so that none is favoured."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import Grid
from napari_laglddmm.transforms.maps import AffineMap, FlowMap, Map, trace_cells

_AFFINE_ROUNDS, _FLOW_ROUNDS, _FLOW_STEPS = 5, 3, 2


def centring(chains: Sequence[tuple[Map, ...]]) -> tuple[Map, ...]:
    """Return the maps to put before each chain, after which they cancel on average.

    A chain is a flow or none, and then an affine map. Flows are averaged by their displacement,
    and affine maps by their logarithm: the plain mean of two rotations would also shrink.
    """
    matrices = [chain[-1].matrix for chain in chains if isinstance(chain[-1], AffineMap)]
    flows = [chain[0] for chain in chains if isinstance(chain[0], FlowMap)]
    return AffineMap(undoing_mean(matrices)), *([_undoing_flow(flows)] if flows else [])


def undoing_mean(matrices: Sequence[Array] | Array) -> Array:
    """Return the matrix to put before each, after which their logarithms cancel."""
    correction = np.eye(len(matrices[0]))
    for _ in range(_AFFINE_ROUNDS):
        logarithms = [scipy.linalg.logm(matrix @ correction) for matrix in matrices]
        # A mirror image or a rotation by 180 degrees has none that is real.
        if real := [each.real for each in logarithms if np.abs(each.imag).max() < 1e-6]:
            correction = correction @ scipy.linalg.expm(-np.mean(real, axis=0))
    correction[-1] = np.eye(len(correction))[-1]
    return correction


def _undoing_flow(flows: list[FlowMap]) -> FlowMap:
    grid: Grid = max((flow.grid for flow in flows), key=lambda each: each.size)
    cells = grid.points(grid.to_index, np.float32)
    correction = FlowMap(np.zeros((1, grid.ndim, *grid.shape), np.float32), grid, _FLOW_STEPS)
    for _ in range(_FLOW_ROUNDS):
        ends = sum(trace_cells([correction, flow], grid, grid.to_index) for flow in flows)
        left = (ends / len(flows) - cells)[:, : grid.ndim].T.reshape(correction.velocity.shape)
        # The map follows its velocity backward, so adding what is left takes that away.
        correction = FlowMap(correction.velocity + left, grid, _FLOW_STEPS)
    return correction
