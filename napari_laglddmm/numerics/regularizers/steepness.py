"""A penalty on the few cells where the velocity is steep.

A flow tears where neighbouring velocities differ by much more than their distance apart. Without
this term one such spot would set alpha for the whole image. It is convex, and zero elsewhere.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from napari_laglddmm.numerics.compiled.control import (
    Variable,
    add_lanes,
    double_total,
    filled,
    runs,
    steps,
)
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.memory import Memory
from napari_laglddmm.numerics.compiled.simd import vector_kernel
from napari_laglddmm.numerics.compiled.symbols import Index, Lanes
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
            *run_blocks(measure, len(self._rows), velocity.shape[-1] / 3), strict=True
        )
        self.value = self._weight * sum(squares) / 2
        self.steepest = max(slopes) if self.value else 0.0
        """The largest slope, if that is beyond the onset."""

    def add_gradient(self, out: Array, scale: float) -> None:
        self._spread(out, scale, self._rows, self._onset)

    def add_hessian(self, out: Array, scale: float, change: Velocity) -> None:
        self._spread(out, scale, change.values.reshape(self._rows.shape), 0 * self._onset)

    def _spread(self, out: Array, scale: float, values: Array, less: float) -> None:
        arrays = self._rows, values, out.reshape(self._rows.shape)
        factors = self._onset, less, out.dtype.type(scale * self._weight)
        _spread(arrays, self._faces, factors, np.flatnonzero(self._is_steep))


def _faces(rows: Memory, faces: list[Any], r: Index) -> Iterator[tuple[Index, Index, Lanes]]:
    """Loop over the runs of faces behind a row's cells: their two sides, and the slope's scale.

    `faces` has a component's planes and rows, and each component's scales along three axes.
    """
    (planes, height, scales), length = faces, rows.shape[1]
    backs = height * length * (r // height % planes > 0), length * (r % height > 0), Index.of(1)
    for axis, back in enumerate(backs):
        scale = scales[r // (planes * height) % scales.shape[0], axis]
        for at in runs(r * length + int(axis == 2), (back > 0).choose((r + 1) * length, 0)):
            yield at, at - back, scale


@vector_kernel
def _measure(
    rows: Memory, faces: list[Any], onset: Lanes, is_steep: Memory, start: Index, stop: Index
) -> tuple[Lanes, Lanes]:
    """Return the summed squared excess and the largest slope, and mark the rows with an excess."""
    total, steepest = double_total(), Variable(filled(0))
    for r in steps(start, stop):
        squares = Variable(filled(0))
        for here, behind, scale in _faces(rows, faces, r):
            slope = abs(rows.flat[here] - rows.flat[behind]) * scale
            excess = (slope - onset).maximum(0.0)
            squares.value += excess * excess
            steepest.value = slope.maximum(steepest.value)
        is_steep[r] = (summed := squares.value.folded()).is_positive()
        add_lanes(total, summed)
    return total.value, steepest.value.folded(Lanes.maximum)


@vector_kernel
def _spread(
    arrays: list[Memory], faces: list[Any], factors: list[Lanes], steep_rows: Memory
) -> None:
    """Across each steep face, add the slope of `values`, less some, as two opposite forces."""
    (rows, values, out), (onset, less, weight) = (each.flat for each in arrays), factors
    for n in steps(0, steep_rows.size):
        for here, behind, scale in _faces(arrays[0], faces, steep_rows[n]):
            slope, change = ((a[here] - a[behind]) * scale for a in (rows, values))
            force = (change - slope.where_less(0.0, -less, less)) * (weight * scale)
            force = onset.where_less(abs(slope), force, 0.0)
            out[here] += force
            out[behind] -= force
