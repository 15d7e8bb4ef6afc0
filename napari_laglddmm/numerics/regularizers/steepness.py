"""A penalty on the few places where the velocity is steep.

A flow tears where neighbouring velocities differ by much more than their distance apart. Without
this term one such spot would set alpha for the whole image. It is convex, and zero elsewhere.
"""

from dataclasses import dataclass

import numpy as np

from napari_laglddmm.numerics.compiled.kernels import Array, kernel
from napari_laglddmm.numerics.compiled.threads import element_strides, run_blocks
from napari_laglddmm.numerics.flow.characteristics import Velocity


@dataclass(frozen=True)
class SteepnessPenalty:
    """`weight * sum(max(|dv_c / dx_a| - onset, 0)^2) / 2`, averaged over the time nodes."""

    spacing: Array
    onset: float
    weight: float


class SteepnessTerm:
    """The penalty at one velocity, given in cells per unit time."""

    def __init__(self, penalty: SteepnessPenalty, velocity: Array) -> None:
        self._weight = penalty.weight / len(velocity)
        ndim, spacing = velocity.shape[1], penalty.spacing
        scales = np.divide.outer(spacing, spacing)
        upper, axes = _steep_faces(velocity, (penalty.onset / scales).astype(velocity.dtype))
        strides = element_strides(velocity.shape)
        self._upper, self._lower = upper, upper - np.array(strides[2:])[axes]
        self._scales = scales[upper // strides[1] % ndim, axes]
        slopes = self._slopes(velocity)
        self._excess = slopes - np.copysign(penalty.onset, slopes)
        self.value = self._weight * float((self._excess**2).sum()) / 2
        self.steepest = float(np.abs(slopes).max(initial=0))
        """The largest slope, if that is beyond the onset."""

    def add_gradient(self, out: Array, scale: float) -> None:
        self._spread(out, scale * self._excess)

    def add_hessian(self, out: Array, scale: float, change: Velocity) -> None:
        self._spread(out, scale * self._slopes(change.values))

    def _slopes(self, values: Array) -> Array:
        return (values.take(self._upper) - values.take(self._lower)) * self._scales

    def _spread(self, out: Array, slopes: Array) -> None:
        forces = (self._weight * slopes * self._scales).astype(out.dtype)
        np.add.at(out.reshape(-1), self._upper, forces)
        np.subtract.at(out.reshape(-1), self._lower, forces)


def _steep_faces(velocity: Array, limits: Array) -> tuple[Array, Array]:
    """Return the flat index of the cell above each steep face, and the axis across that face."""
    ndim = velocity.shape[1]
    rows = velocity.reshape(-1, velocity.shape[-1])
    flags = np.zeros(rows.shape, np.uint8)
    shape = (1, *velocity.shape[2:])[-3:]

    def find(start: int, stop: int) -> Array:
        _flag(rows, shape[0], shape[1], limits, flags, start, stop)
        return np.flatnonzero(flags[start:stop] != 0) + start * rows.shape[1]

    cells = np.concatenate(run_blocks(find, len(rows), rows.shape[1]))
    which, axes = np.nonzero(flags.take(cells)[:, None] & (1 << np.arange(3 - ndim, 3)))
    return cells[which], axes


@kernel
def _flag(
    rows: Array, planes: int, height: int, limits: Array, flags: Array, start: int, stop: int
) -> None:
    """Set bits 0 to 2 where a cell is too far from the one before it along each of three axes."""
    for r in range(start, stop):
        limit = limits[r // (planes * height) % len(limits)]
        row, out = rows[r], flags[r]
        above, before = (
            rows[r - height * min(r // height % planes, 1)],
            rows[r - min(r % height, 1)],
        )
        first, second, last = limit[0], limit[-2], limit[-1]
        for k in range(len(row)):
            out[k] = (abs(row[k] - above[k]) > first) + 2 * (abs(row[k] - before[k]) > second)
        for k in range(len(row) - 1):
            out[k + 1] += 4 * (abs(row[k + 1] - row[k]) > last)
