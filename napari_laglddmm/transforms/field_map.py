"""A map given by its displacement on a grid, as other tools write it, and its inverse."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from napari_laglddmm.errors import InputError
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.flow.jacobian import determinants
from napari_laglddmm.numerics.grids import Grid, apply_affine, to_lanes, within_box
from napari_laglddmm.numerics.interpolation.splines import LINEAR, SplineGrid

# In cells, for points in single and in double precision.
_TOLERANCE = {4: 1e-3, 8: 1e-7}
_NEWTON_ROUNDS = 25
_FIT_SAMPLES, _SEED_SAMPLES = 2**12, 2**18


@dataclass(frozen=True, eq=False)
class FieldMap:
    """With `phi(s) = x + s * displacement(x)`: undoes `phi(shares[0])`, then does `phi(shares[1])`.

    `displacement` has shape (d, *cells) and counts cells. As in ITK, it is linear between their
    centres and zero beyond the grid. One that `continues` goes on there as its affine fit does.
    """

    displacement: Array
    grid: Grid
    shares: tuple[float, float] = (0.0, 1.0)
    continues: bool = False

    @classmethod
    def of_lengths(cls, moves: Array, grid: Grid) -> "FieldMap":
        """Return the map that adds (d, *cells) world lengths."""
        for axis in np.flatnonzero(np.array(grid.shape) == 1):  # A slope needs two cells.
            moves = moves.repeat(2, 1 + axis)
        grid = grid.resized(moves.shape[1:])
        in_cells = np.einsum("ij,j...->i...", grid.to_index[:-1, :-1], moves)
        return cls(in_cells.astype(np.float32, order="C"), grid)

    def inverse(self) -> "FieldMap":
        """Return the way back, or refuse a field that folds."""
        if folds := self.folds:
            raise InputError(
                f"The displacement field folds in {folds:,} of its {self.grid.size:,} voxels, so "
                "it has no inverse. Points and the mass model need one too. Use the inverse field "
                "from the tool that made it, or register again with more smoothing."
            )
        return self._sharing(self.shares[::-1])

    def at(self, time: float) -> "FieldMap":
        """Return that share of the displacement."""
        start, end = self.shares
        return self._sharing((start, start + time * (end - start)))

    def seen_through(self, matrix: Array) -> "FieldMap":
        """Return the same map in a world that `matrix` leads to."""
        return self._sharing(self.shares, self.grid.moved(matrix))

    @property
    def handedness(self) -> float:
        """-1 for a map that mirrors, or else 1."""
        return float(np.prod([self._sign(share) for share in self.shares]))

    @property
    def folds(self) -> int:
        """How many cells have a Jacobian that is not above zero."""
        return self._folds(self.shares[1])

    def move(self, points: Array) -> Array:
        """Map (n, d) world points."""
        ends = self.trace(to_lanes(apply_affine(self.grid.to_index, points), np.float64))
        return apply_affine(self.grid.to_world, ends[:, : self.grid.ndim])

    def trace(self, points: Array) -> Array:
        """Move (n, 4) points among the cells, in place."""
        (start, end), ndim = self.shares, self.grid.ndim
        if start:
            found = self._undone(start, points[:, :ndim])
            is_moved = self._is_inside(points[:, :ndim]) | self._is_inside(found) | self.continues
            points[is_moved, :ndim] = found[is_moved]
        if end:
            moves = self._sampled(points[:, :ndim], self.continues)[0]
            is_moved = self._is_inside(points[:, :ndim]) | self.continues
            points[:, :ndim] += end * moves * is_moved[:, None]
        return points

    def _is_inside(self, points: Array) -> Array:
        return within_box(to_lanes(points, points.dtype), self.grid.shape) > 0

    def _undone(self, share: float, targets: Array) -> Array:
        """Solve `phi(share)(x) = targets`, from the affine fit or else from the nearest cell."""
        slope, offset = self._affine_fit
        back = np.linalg.pinv(np.eye(len(slope)) + share * slope)
        starts = np.einsum("ij,nj->ni", back, targets - share * offset).astype(targets.dtype)
        found, misses = self._newton(share, targets, starts)
        if (lost := np.flatnonzero(misses > _TOLERANCE[targets.itemsize])).size:
            cells, tree = self._seeds(share)
            starts = cells[tree.query(targets[lost])[1]].astype(targets.dtype)
            again, left = self._newton(share, targets[lost], starts)
            found[lost[left < misses[lost]]] = again[left < misses[lost]]
        return found

    def _newton(self, share: float, targets: Array, best: Array) -> tuple[Array, Array]:
        """Improve `best` by steps that are halved until they gain. Also return the misses."""
        misses = np.full(len(best), np.inf, best.dtype)
        steps, left = np.zeros_like(best), np.arange(len(best))
        identity = np.eye(best.shape[1], dtype=best.dtype)
        for _ in range(_NEWTON_ROUNDS):
            trial = best[left] - steps[left]
            moves, slopes = self._sampled(trial, continued=True)
            residual = trial + share * moves - targets[left]
            lengths = np.sqrt(np.einsum("ni,ni->n", residual, residual))
            gains = lengths < misses[left]
            best[left[gains]], misses[left[gains]] = trial[gains], lengths[gains]
            newton = _solved(identity + share * slopes, residual)
            steps[left] = np.where(gains[:, None], newton, steps[left] / 2)
            if not (left := left[misses[left] > _TOLERANCE[best.itemsize]]).size:
                break
        return best, misses

    def _sampled(self, points: Array, continued: bool) -> tuple[Array, Array]:
        """Return the displacement and, if `continued` beyond the centres, its (n, d, d) slopes."""
        ndim, slope = self.grid.ndim, self._affine_fit[0].astype(points.dtype)
        splines, tables = self._splines(points.dtype)
        lanes = to_lanes(points, points.dtype)
        moves = np.empty_like(points)
        slopes = np.empty((len(points) * continued, ndim, ndim), points.dtype)
        for axis, table in enumerate(tables):
            moves[:, axis], gradient = splines.gather(table, lanes.copy())
            slopes[:, axis] = gradient[: len(slopes), :ndim]
        if continued:
            beyond = points - points.clip(0, np.array(self.grid.shape, points.dtype) - 1)
            outside = np.flatnonzero(beyond.any(1))
            moves[outside] += np.einsum("ij,nj->ni", slope, beyond[outside])
            slopes[outside] += slope * (beyond[outside] != 0)[:, None]
        return moves, slopes

    def _splines(self, dtype: np.dtype[Any]) -> tuple[SplineGrid, list[Array]]:
        if dtype not in self._ready:
            splines = SplineGrid(self.grid.shape, LINEAR, np.eye(self.grid.ndim + 1), dtype)
            tables = [splines.table(part, "edge") for part in self.displacement]
            self._ready[dtype] = splines, tables
        return self._ready[dtype]

    def _sample(self, count: int) -> tuple[Array, Array]:
        """Return some cells' indices, and their displacements."""
        cells = Grid(self.grid.shape, np.eye(self.grid.ndim + 1)).sample_points(count)
        return cells, self.displacement[(slice(None), *cells.astype(int).T)].T

    @cached_property
    def _affine_fit(self) -> tuple[Array, Array]:
        cells, moves = self._sample(_FIT_SAMPLES)
        fit = np.linalg.lstsq(np.insert(cells, self.grid.ndim, 1, axis=1), moves, rcond=None)[0].T
        return fit[:, :-1], fit[:, -1]

    def _seeds(self, share: float) -> tuple[Array, KDTree]:
        if ("seeds", share) not in self._ready:
            cells, moves = self._sample(_SEED_SAMPLES)
            self._ready["seeds", share] = cells, KDTree(cells + share * moves)
        return self._ready["seeds", share]

    def _sign(self, share: float) -> float:
        slope = self._affine_fit[0]
        return -1.0 if np.linalg.det(np.eye(len(slope)) + share * slope) < 0 else 1.0

    def _folds(self, share: float) -> int:
        if share and ("folds", share) not in self._ready:
            ends = self.grid.points(self.grid.to_index, np.float32)
            ends[:, : self.grid.ndim] += share * self.displacement.reshape(self.grid.ndim, -1).T
            found = determinants(ends, self.grid.shape, self._sign(share))
            self._ready["folds", share] = found.folds
        return int(self._ready.get(("folds", share), 0))

    @cached_property
    def _ready(self) -> dict[Any, Any]:
        return {}

    def _sharing(self, shares: tuple[float, float], grid: Grid | None = None) -> "FieldMap":
        """Return another use of the same field, which keeps what was worked out for it."""
        other = replace(self, shares=shares, grid=grid or self.grid)
        vars(other)["_ready"] = self._ready
        return other

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_ready"}


def _solved(matrices: Array, right: Array) -> Array:
    """Solve (n, d, d) systems by Cramer's rule: LAPACK is slow on small ones, and may raise."""
    rows = np.moveaxis(matrices, 0, -1)
    if len(rows) == 2:
        columns = [np.stack([rows[1, 1], -rows[1, 0]]), np.stack([-rows[0, 1], rows[0, 0]])]
    else:
        columns = [np.cross(rows[i - 2], rows[i - 1], axis=0) for i in range(3)]
    determinant = (rows[0] * columns[0]).sum(0)
    total = np.sum([column * part for column, part in zip(columns, right.T, strict=True)], axis=0)
    return np.asarray((total / np.where(np.abs(determinant) < 1e-9, 1, determinant)).T)
