"""The cosine basis, in which the paper's regularisers are diagonal.

The optimisers work on a velocity's coefficients in that basis. The regulariser and the spectral
preconditioner are then one multiplication each.
"""

from functools import partial, reduce

import numpy as np
from numpy.typing import DTypeLike

from napari_laglddmm.numerics.compiled.control import Variable, filled, runs, steps
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.memory import Memory
from napari_laglddmm.numerics.compiled.recycling import recycled
from napari_laglddmm.numerics.compiled.simd import vector_kernel
from napari_laglddmm.numerics.compiled.symbols import Index
from napari_laglddmm.numerics.compiled.threads import run_blocks
from napari_laglddmm.numerics.regularizers.cosine_transform import cosine_transform


def trapezoid_weights(nodes: int) -> Array:
    """Return the trapezoid rule's weights for so many time nodes, with a mean of 1."""
    weights = np.ones(nodes)
    weights[[0, -1]] = 0.5
    return weights / weights.mean()


class CosineBasis:
    """Takes coefficients to velocities of shape `(time nodes, d, *cells)`, in cells per unit time.

    In space it is the DCT-II. In time it is the DCT-I, which diagonalises the differences between
    time nodes and the trapezoid weights at once. Nothing crosses the walls of a `closed` domain.
    """

    def __init__(
        self,
        cells: tuple[int, ...],
        spacing: Array,
        intervals: int,
        dtype: DTypeLike,
        closed: bool = False,
    ) -> None:
        self.shape = (intervals + 1, len(cells), *cells)
        self.dtype = np.dtype(dtype)
        self.spacing = spacing
        self._closed, self._node_volume = closed, float(np.prod(spacing)) / (intervals + 1)
        nodes = np.arange(intervals + 1)
        modes = np.cos(np.pi * np.outer(nodes, nodes) / max(intervals, 1))
        modes /= np.sqrt(trapezoid_weights(intervals + 1) @ modes**2)
        self._modes = modes

    def velocity(self, coefficients: Array) -> Array:
        """Return the velocity with these coefficients."""
        mixed = self._mix(self._modes, coefficients, 1 / self.spacing)
        return self._walled(cosine_transform(mixed, inverse=True))

    def coefficients(self, velocity: Array) -> Array:
        """Invert `velocity`."""
        mixed = self._mix(np.linalg.inv(self._modes), velocity, self.spacing)
        return cosine_transform(self._walled(mixed, seal=False))

    def pull_back(self, gradient: Array, scale: float = 1.0) -> Array:
        """Apply the transpose of `velocity`, times `scale`."""
        mixed = self._mix(self._modes.T, gradient, scale / self.spacing)
        return cosine_transform(self._walled(mixed))

    def push_forward(self, gradient: Array) -> Array:
        """Invert `pull_back`."""
        mixed = self._mix(np.linalg.inv(self._modes).T, gradient, self.spacing)
        return self._walled(cosine_transform(mixed, inverse=True), seal=False)

    def stiffness(self, order: float, time_smoothness: float = 0.0, factor: float = 1.0) -> Array:
        """Return the diagonal `A` for which `x A x / 2` is `factor` times a Laplacian's power."""
        nodes, ndim, *cells = self.shape
        in_time = (
            2 * (nodes - 1) * np.sin(np.pi * np.arange(nodes) / (2 * max(nodes - 1, 1)))
        ) ** 2
        out = np.empty(self.shape, self.dtype)
        for component in range(ndim):
            waves = [
                np.cos if self._closed and axis == component else np.sin for axis in range(ndim)
            ]
            axes = [
                ((2 * wave(np.pi * np.arange(n) / (2 * n)) / h) ** 2).astype(self.dtype)
                for wave, n, h in zip(waves, cells, self.spacing, strict=True)
            ]
            in_space = factor * reduce(np.add.outer, axes) ** order
            np.add.outer(
                (time_smoothness * in_time).astype(self.dtype), in_space, out=out[:, component]
            )
        out *= self._node_volume
        return out

    def wave_stiffness(self, order: float, cells: float) -> float:
        """Return the stiffness of a wave whose phase advances by a radian over this many cells."""
        return float(self._node_volume / (cells * self.spacing.max()) ** (2 * order))

    def _walled(self, values: Array, seal: bool = True) -> Array:
        """Alternate signs, which turns cosines into the sines that vanish at the walls."""
        for axis in range(self.shape[1] if self._closed else 0):
            across = np.moveaxis(values[:, axis], 1 + axis, 0)
            across[1::2] *= -1
            if seal:
                across[[0, -1]] = 0
        return values

    def _mix(self, in_time: Array, values: Array, per_component: Array) -> Array:
        source = np.require(values, requirements=["C", "W"]).reshape(*self.shape[:2], -1)
        out = recycled(source.shape, source.dtype)
        weights = np.multiply.outer(per_component, in_time).astype(out.dtype, order="C")
        run_blocks(partial(_mix, weights, source, out), source.shape[2], weights.size / 3)
        return out.reshape(self.shape)


@vector_kernel
def _mix(weights: Memory, source: Memory, out: Memory, start: Index, stop: Index) -> None:
    for c in steps(0, out.shape[1]):
        for s in steps(0, out.shape[0]):
            for at in runs(start, stop):
                total = Variable(filled(0))
                for t in steps(0, source.shape[0]):
                    total.value += source[t, c, at] * weights[c, s, t]
                out[s, c, at] = total.value
