"""A penalty on the few cells where the velocity is steep.

A flow tears where neighbouring velocities differ by much more than their distance apart. Without
this term one such spot would set alpha for the whole image. It is convex, and zero elsewhere.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from napari_laglddmm.numerics.compiled.kernels import Array, kernel
from napari_laglddmm.numerics.compiled.threads import run_blocks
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
        self._weight, self._onset = (
            penalty.weight / len(velocity),
            velocity.dtype.type(penalty.onset),
        )
        self._rows = velocity.reshape(-1, velocity.shape[-1])
        scales = np.zeros((velocity.shape[1], 3), velocity.dtype)
        scales[:, -velocity.shape[1] :] = np.divide.outer(penalty.spacing, penalty.spacing)
        planes, height = (1, *velocity.shape[2:])[-3:-1]
        self._faces = planes, height, scales
        self._is_steep = np.empty(len(self._rows), bool)
        measure = partial(_measure, self._rows, self._faces, self._onset, self._is_steep)
        squares, slopes = zip(
            *run_blocks(measure, len(self._rows), velocity.shape[-1] / 2), strict=True
        )
        self.value = self._weight * sum(squares) / 2
        self.steepest = max(slopes)
        """The largest slope, if that is beyond the onset."""

    def add_gradient(self, out: Array, scale: float) -> None:
        self._spread(out, scale, self._rows, self._onset)

    def add_hessian(self, out: Array, scale: float, change: Velocity) -> None:
        self._spread(out, scale, change.values.reshape(self._rows.shape), 0 * self._onset)

    def _spread(self, out: Array, scale: float, values: Array, less: float) -> None:
        arrays = self._rows, values, out.reshape(self._rows.shape)
        factors = self._onset, less, out.dtype.type(scale * self._weight)
        _spread(arrays, self._faces, factors, np.flatnonzero(self._is_steep))


# The planes and the rows of one component, and for each component its scales along three axes.
Faces = tuple[int, int, Array]


@kernel
def _measure(
    rows: Array, faces: Faces, onset: float, is_steep: Array, start: int, stop: int
) -> tuple[float, float]:
    """Return the summed squared excess and the largest steep slope, and mark the rows with any."""
    planes, height, scales = faces
    total, steepest, zero = 0.0, 0.0, rows.dtype.type(0)
    for r in range(start, stop):
        a, b, c = scales[r // (planes * height) % len(scales)]
        row, above, before = (
            rows[r],
            rows[r - height * min(r // height % planes, 1)],
            rows[r - min(r % height, 1)],
        )
        squares = zero
        for k in range(len(row)):
            first, second = abs(row[k] - above[k]) * a - onset, abs(row[k] - before[k]) * b - onset
            squares += (first + abs(first)) ** 2 + (second + abs(second)) ** 2
        for k in range(len(row) - 1):
            last = abs(row[k + 1] - row[k]) * c - onset
            squares += (last + abs(last)) ** 2
        total, is_steep[r] = total + squares / 4, squares > 0
        # No one excess in the row is above the root of their squares.
        if squares > 0 and onset + np.sqrt(squares) / 2 > steepest:
            for k in range(len(row)):
                along = abs(row[k] - row[max(k - 1, 0)]) * c
                steepest = max(
                    steepest, abs(row[k] - above[k]) * a, abs(row[k] - before[k]) * b, along
                )
    return total, steepest


@kernel
def _spread(
    arrays: tuple[Array, ...], faces: Faces, factors: tuple[float, ...], steep_rows: Array
) -> None:
    """Across each steep face, add the slope of `values`, less some, as two opposite forces."""
    (rows, values, out), (planes, height, scales), (onset, less, weight) = arrays, faces, factors
    for r in steep_rows:
        neighbours = r - height * min(r // height % planes, 1), r - min(r % height, 1), r
        for axis in range(3):
            other, back = neighbours[axis], np.uint64(axis == 2)
            scale = scales[r // (planes * height) % len(scales), axis]
            for k in range(back, np.uint64(rows.shape[1])):
                slope = (rows[r, k] - rows[other, k - back]) * scale
                if abs(slope) > onset:
                    change = (values[r, k] - values[other, k - back]) * scale
                    force = weight * scale * (change - np.copysign(less, slope))
                    out[r, k] += force
                    out[other, k - back] -= force
