"""Maps of world space, and chains of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import scipy.linalg
from numpy.typing import DTypeLike
from scipy.spatial.transform import Rotation

from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.flow import MOST_TIME_STEPS
from napari_laglddmm.numerics.flow.characteristics import BACKWARD, Flow, Velocity
from napari_laglddmm.numerics.grids import Grid, affine_matrix, apply_affine, move_points, to_lanes
from napari_laglddmm.numerics.interpolation.resampling import coarsen, interpolate
from napari_laglddmm.numerics.regions import bounding_region, grown
from napari_laglddmm.transforms.field_map import FieldMap

_THINNEST = 1e-3
# One RK4 step is exact to a thousandth of a cell up to this speed.
_CELLS_PER_STEP = 0.5
_INVERSION_TOLERANCE = 1e-6
_INVERSION_ROUNDS = 40
# A stored velocity is read around this many scattered points' box at most, in cells.
_LARGEST_WINDOW = 2**22


@dataclass(frozen=True, eq=False)
class AffineMap:
    """`x -> matrix @ x`."""

    matrix: Array

    def inverse(self) -> "AffineMap":
        return AffineMap(np.linalg.inv(self.matrix))

    def at(self, time: float) -> "AffineMap":
        """Return the part of the motion that is done at `time`."""
        generator = scipy.linalg.logm(self.matrix)
        if np.abs(generator.imag).max() < 1e-9:
            return AffineMap(scipy.linalg.expm(time * generator.real))
        # 180 degrees or a mirror has no real logarithm, so rotation and stretch go apart.
        linear, offset = self.matrix[:-1, :-1], self.matrix[:-1, -1]
        ndim = len(linear)
        left, stretches, right = np.linalg.svd(linear)
        sign = np.sign(np.linalg.det(linear))
        left[:, -1] *= sign
        stretches[-1] *= sign
        whole = np.eye(3)
        whole[:ndim, :ndim] = left @ right
        rotation = Rotation.from_rotvec(time * Rotation.from_matrix(whole).as_rotvec()).as_matrix()
        stretches = 1 + time * (stretches - 1)
        # A mirror image flips over like a card, and may not pass through no thickness at all.
        stretches = np.where(np.abs(stretches) < _THINNEST, _THINNEST, stretches)
        part = rotation[:ndim, :ndim] @ (right.T * stretches) @ right
        centre = np.linalg.lstsq(np.eye(ndim) - linear, offset, rcond=0.1)[0]
        drift = linear @ centre + offset - centre
        return AffineMap(affine_matrix(part, centre - part @ centre + time * drift))

    def move(self, points: Array) -> Array:
        return apply_affine(self.matrix, points)

    def seen_through(self, matrix: Array) -> "AffineMap":
        """Return the same map in a world that `matrix` leads to."""
        return AffineMap(matrix @ self.matrix @ np.linalg.inv(matrix))

    @property
    def handedness(self) -> float:
        """-1 for a map that mirrors, or else 1."""
        return float(np.sign(np.linalg.det(self.matrix)))


@dataclass(frozen=True, eq=False)
class FlowMap:
    """The flow from `times[0]` to `times[1]` of a velocity in cells of `grid` per unit time.

    `velocity` has shape (time nodes, d, *cells). It is a NumPy array, or stored: anything that
    gives one when sliced. A stored one comes with `speed_limit`, its largest component.
    """

    velocity: Any
    grid: Grid
    steps: int
    times: tuple[float, float] = BACKWARD
    speed_limit: float = 0.0
    handedness: ClassVar[float] = 1.0

    def inverse(self) -> "FlowMap":
        return replace(self, times=self.times[::-1])

    def at(self, time: float) -> "FlowMap":
        """Return the part of the motion that is done at `time` on the way to the target."""
        start, end = self.times
        return replace(self, times=(end + time * (start - end), end))

    def seen_through(self, matrix: Array) -> "FlowMap":
        return replace(self, grid=self.grid.moved(matrix))

    def on_cells(self, grid: Grid) -> "FlowMap":
        """Return the flow on other cells of the same domain: their means, or interpolated."""
        per_cell = (self.grid.spacing / grid.spacing).reshape(-1, *[1] * grid.ndim)
        values = self.velocity * per_cell.astype(self.velocity.dtype)
        resample = coarsen if 2 * grid.size <= self.grid.size else interpolate
        return replace(self, velocity=resample(values, grid.shape), grid=grid)

    def trace(self, points: Array) -> Array:
        """Move (n, 4) points among the velocity's cells, in place."""
        if isinstance(self.velocity, np.ndarray):
            return Flow(self._in_precision(points.dtype), self.steps, self.times).ends(
                points, points
            )
        window = grown(
            bounding_region(points, self.speed_limit, self.grid.shape), 1, self.grid.shape
        )
        sizes = [part.stop - part.start for part in window]
        spread = np.ptp(points, axis=0) if np.prod(sizes) > _LARGEST_WINDOW else np.zeros(1)
        if spread.max() > 2 * self.speed_limit + 1:
            along = points[:, spread.argmax()]
            lower = along < along.min() + spread.max() / 2
            points[lower], points[~lower] = self.trace(points[lower]), self.trace(points[~lower])
            return points
        corner = to_lanes([[part.start for part in window]], points.dtype)
        values = np.asarray(self.velocity[(slice(None), slice(None), *window)], points.dtype)
        points -= corner
        Flow(Velocity(values), self.steps, self.times).ends(points, points)
        points += corner
        return points

    def move(self, points: Array) -> Array:
        """Map (n, d) world points. Forward in time, this exactly undoes the backward steps."""
        starts = to_lanes(apply_affine(self.grid.to_index, points), np.float64)
        is_backward = self.times[0] >= self.times[1]
        ends = self.trace(starts.copy()) if is_backward else self._undo_backward(starts)
        return apply_affine(self.grid.to_world, ends[:, : self.grid.ndim])

    def _undo_backward(self, targets: Array) -> Array:
        """Solve `backward(x) = targets` by damped Newton steps from the forward flow."""
        backward, ndim = self.inverse(), self.grid.ndim
        best = self.trace(targets.copy())
        miss = backward.trace(best.copy()) - targets
        lengths = np.ones((len(best), 1))
        nudges = 1e-4 * np.eye(ndim, 4)
        for _ in range(_INVERSION_ROUNDS):
            left = np.flatnonzero(np.abs(miss).max(1) > _INVERSION_TOLERANCE)
            if not len(left):
                break
            reached = miss[left] + targets[left]
            slopes = np.stack(
                [backward.trace(best[left] + nudge) - reached for nudge in nudges], -1
            )
            step = np.linalg.pinv(slopes[:, :ndim] / 1e-4) @ miss[left, :ndim, None]
            trial = best[left] - lengths[left] * to_lanes(step[..., 0], np.float64)
            trial_miss = backward.trace(trial.copy()) - targets[left]
            better = (trial_miss**2).sum(1) < (miss[left] ** 2).sum(1)
            best[left[better]], miss[left[better]] = trial[better], trial_miss[better]
            lengths[left, 0] = np.where(better, 1.0, lengths[left, 0] / 2)
        return best

    @cached_property
    def _ready(self) -> dict[Any, Velocity]:
        return {}

    def _in_precision(self, dtype: np.dtype[Any]) -> Velocity:
        if dtype not in self._ready:
            self._ready[dtype] = Velocity(self.velocity.astype(dtype, copy=False))
        return self._ready[dtype]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_ready"}


class SmoothFlowMap(FlowMap):
    """A flow of few modes. To warp an image it is enough to trace a few points in each cell."""


Map = AffineMap | FlowMap | FieldMap


def inverted(maps: Sequence[Map]) -> tuple[Map, ...]:
    """Return the chain that undoes `maps`."""
    return tuple(part.inverse() for part in reversed(maps))


def move_along(maps: Sequence[Map], points: Array) -> Array:
    """Carry (n, d) world points through a chain."""
    for part in maps:
        points = part.move(points)
    return points


def time_steps_for(velocity: Array) -> int:
    """Return how many steps follow a stationary velocity, which counts its own cells."""
    return 1 + int(min(np.abs(velocity).max() / _CELLS_PER_STEP, MOST_TIME_STEPS - 1))


def trace_cells(
    maps: Sequence[Map], grid: Grid, to_index: Array, dtype: DTypeLike = np.float32
) -> Array:
    """Carry the cell centres of `grid` through `maps` and then `to_index`, as (n, 4) rows."""
    # Matrices are multiplied in double precision, so a far origin costs no accuracy.
    points, pending = None, np.eye(grid.ndim + 1)

    def advance(matrix: Array) -> Array:
        matrix = matrix @ pending
        return grid.points(matrix, dtype) if points is None else move_points(matrix, points)

    for part in maps:
        if isinstance(part, AffineMap):
            pending = part.matrix @ pending
        else:
            points, pending = part.trace(advance(part.grid.to_index)), part.grid.to_world
    return advance(to_index)
