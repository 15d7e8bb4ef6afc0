"""A penalty on the few cells whose volume changes nearly as much as is allowed.

It shows the optimiser where the Jacobian's bound lies. It is zero elsewhere, so it is
evaluated on a short list of cells.
"""

from dataclasses import dataclass

import numpy as np

from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.threads import element_strides
from napari_laglddmm.numerics.flow.characteristics import Flow, Velocity
from napari_laglddmm.numerics.flow.jacobian import Determinants
from napari_laglddmm.numerics.transport import ReferenceCells


@dataclass(frozen=True)
class VolumePenalty:
    """`weight * sum(r^2) / 2`, with `r = det / limit - 1` beyond either limit, else 0."""

    cells: ReferenceCells
    low: float
    high: float
    weight: float

    def applies_to(self, jacobian: Determinants) -> bool:
        """Tell whether any cell is beyond a limit."""
        return jacobian.low < self.low or jacobian.high > self.high


class VolumeTerm:
    """The penalty at one flow. `determinants` are that flow's, on the penalty's cells."""

    def __init__(self, penalty: VolumePenalty, flow: Flow, determinants: Array) -> None:
        self._flow, self._weight = flow, penalty.weight
        shape, values = penalty.cells.shape, determinants.reshape(-1)
        which = np.flatnonzero((values < penalty.low) | (values > penalty.high))
        limits = np.where(values[which] < penalty.low, penalty.low, penalty.high)
        self._residuals = values[which] / limits - 1
        self.value = penalty.weight * float((self._residuals**2).sum()) / 2

        # Each determinant is that of differences between a cell's neighbours: (cells, axis, side).
        index = np.stack(np.unravel_index(which, shape), 1)
        moves = np.stack([-np.minimum(index, 1), np.minimum(np.array(shape) - 1 - index, 1)], -1)
        neighbours = which[:, None, None] + moves * np.array(element_strides(shape))[:, None]
        self._starts = penalty.cells.starts.take(neighbours.ravel(), 0)
        ends = flow.ends(self._starts).reshape(*neighbours.shape, 4)
        edges = np.tile(np.eye(3), (len(which), 1, 1))
        edges[:, : len(shape)] = (ends[:, :, 1] - ends[:, :, 0])[..., :3]
        cofactors = np.cross(np.roll(edges, -1, 1), np.roll(edges, -2, 1))[:, : len(shape)]
        scale = penalty.cells.scale / (np.ptp(moves, axis=-1).prod(1) * limits)
        self._slopes = np.zeros_like(ends)
        self._slopes[..., :3] = np.einsum("n,nac,s->nasc", scale, cofactors, [-1, 1])

    def add_gradient(self, out: Array, scale: float) -> None:
        self._spread(out, scale * self._residuals)

    def add_hessian(self, out: Array, scale: float, change: Velocity) -> None:
        moves = self._flow.tangent(self._starts, change).reshape(self._slopes.shape)
        self._spread(out, scale * (self._slopes * moves).sum((1, 2, 3)))

    def _spread(self, out: Array, residuals: Array) -> None:
        scales = np.repeat(self._weight * residuals, 2 * self._slopes.shape[1]).astype(out.dtype)
        self._flow.adjoint(self._starts, self._slopes.reshape(-1, 4), scales, out)
