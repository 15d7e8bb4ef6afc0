"""Cell-centred grids, affine matrices, and points in the four-lane layout of the kernels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import permutations, product

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from napari_laglddmm.numerics.compiled.kernels import Array, kernel
from napari_laglddmm.numerics.compiled.simd import LANES, linear, load, store, store_rounded
from napari_laglddmm.numerics.compiled.threads import run_blocks, run_rows
from napari_laglddmm.numerics.regions import Region


def affine_matrix(linear_part: ArrayLike, offset: ArrayLike = 0.0) -> Array:
    """Return the homogeneous matrix of `x -> linear_part @ x + offset`; a vector is a diagonal."""
    part = np.asarray(linear_part, dtype=float)
    matrix = np.eye(len(part) + 1)
    matrix[:-1, :-1] = np.diag(part) if part.ndim == 1 else part
    matrix[:-1, -1] = offset
    return matrix


def apply_affine(matrix: Array, points: ArrayLike) -> Array:
    """Map points of shape (..., d)."""
    return np.einsum("ij,...j->...i", matrix[:-1, :-1], np.asarray(points)) + matrix[:-1, -1]


@dataclass(frozen=True, eq=False)
class Grid:
    """A shape, and the matrix that takes the index of a cell to its centre in world space."""

    shape: tuple[int, ...]
    to_world: Array

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def to_index(self) -> Array:
        return np.linalg.inv(self.to_world)

    @cached_property
    def spacing(self) -> Array:
        return np.linalg.norm(self.to_world[:-1, :-1], axis=0)

    @property
    def extent(self) -> Array:
        return self.spacing * self.shape

    @property
    def cell_volume(self) -> float:
        return abs(float(np.linalg.det(self.to_world)))

    @cached_property
    def centre(self) -> Array:
        return apply_affine(self.to_world, (np.array(self.shape) - 1) / 2)

    @cached_property
    def corners(self) -> Array:
        """The outer corners of the domain, in world space."""
        return apply_affine(self.to_world, list(product(*((-0.5, n - 0.5) for n in self.shape))))

    def centres(self) -> Array:
        """Return the centres of all cells in world space, as (n, d) rows."""
        return apply_affine(self.to_world, np.argwhere(np.ones(self.shape)))

    @property
    def whole(self) -> Region:
        return tuple(slice(0, n) for n in self.shape)

    def resized(self, shape: Sequence[int] | Array, padding: ArrayLike = 0.0) -> "Grid":
        """Return the same domain, plus `padding` world units a side, cut into `shape` cells."""
        margin = np.asarray(padding) / self.spacing
        scale = (self.shape + 2 * margin) / shape
        change = affine_matrix(scale, scale / 2 - 0.5 - margin)
        return Grid(tuple(int(n) for n in shape), self.to_world @ change)

    def cropped(self, region: Region) -> "Grid":
        """Return the cells in `region`, which may reach outside this grid."""
        shift = affine_matrix(np.ones(self.ndim), [part.start for part in region])
        return Grid(tuple(part.stop - part.start for part in region), self.to_world @ shift)

    def moved(self, matrix: Array) -> "Grid":
        """Return this grid carried by an affine map of world space."""
        return Grid(self.shape, matrix @ self.to_world)

    def region_under(self, other: "Grid") -> Region:
        """Return the box of cells that `other` lies over, with at least two along each axis."""
        corners, shape = apply_affine(self.to_index, other.corners) + 0.5, np.array(self.shape)
        first = np.clip(np.floor(corners.min(0) + 1e-6), 0, np.maximum(shape - 2, 0))
        last = np.clip(np.ceil(corners.max(0) - 1e-6), first + 2, shape)
        return tuple(slice(int(a), int(b)) for a, b in zip(first, last, strict=True))

    def matches(self, other: "Grid") -> bool:
        """Tell whether both have the same cells, to a thousandth of one."""
        return self.shape == other.shape and bool(
            np.abs(self.corners - other.corners).max() <= 1e-3 * self.spacing.min()
        )

    def nearest_world_axes(self) -> Array:
        """Return, for each array axis, the world axis that it runs along most nearly."""
        cosines, axes = np.abs(self.to_world[:-1, :-1] / self.spacing), range(self.ndim)
        return np.array(max(permutations(axes), key=lambda order: cosines[order, axes].sum()))

    def points(self, matrix: Array, dtype: DTypeLike) -> Array:
        """Return the cell centres, taken from world space through `matrix`, as (n, 4) rows."""
        points = np.empty((self.size, LANES), dtype)
        columns = lane_columns(matrix @ self.to_world, np.float64)
        # 2D grids run along the last two of the kernel's three axes.
        steps = np.roll(columns[:3], 3 - self.ndim, axis=0)
        _, rows, row_length = (1, *self.shape)[-3:]
        fill = partial(_fill_lattice, points, columns[3], steps, rows, row_length)
        run_blocks(fill, self.size // row_length, 2 * row_length)
        return points

    def sample_points(self, count: int) -> Array:
        """Return up to `count` cell centres in world space, scattered evenly and repeatably."""
        chosen = np.random.default_rng(0).choice(self.size, min(count, self.size), replace=False)
        return apply_affine(
            self.to_world, np.stack(np.unravel_index(np.sort(chosen), self.shape), 1)
        )


def to_lanes(points: ArrayLike, dtype: DTypeLike) -> Array:
    """Pad (n, d) points with zeros to (n, 4)."""
    points = np.asarray(points)
    rows = np.zeros((len(points), LANES), dtype)
    rows[:, : points.shape[1]] = points
    return rows


def lane_columns(matrix: Array, dtype: DTypeLike) -> Array:
    """Return an affine matrix as the kernels read it: three columns, then the offset."""
    ndim = len(matrix) - 1
    columns = np.zeros((4, LANES), dtype)
    columns[:ndim, :ndim] = matrix[:-1, :-1].T
    columns[3, :ndim] = matrix[:-1, -1]
    return columns


def move_points(matrix: Array, points: Array) -> Array:
    """Map (n, 4) points in place, and return them."""
    columns = lane_columns(matrix, points.dtype)
    run_rows(lambda block: _move(columns, block), points, nanoseconds=2)
    return points


def within_box(points: Array, shape: tuple[int, ...]) -> Array:
    """Return 1 for the (n, 4) indices that lie on a grid of this shape, and 0 for the others."""
    out = np.empty(len(points), points.dtype)
    ends = np.array([*shape, 1][:3], points.dtype) - points.dtype.type(0.5)
    run_rows(partial(_within_box, ends), points, out, nanoseconds=1.5)
    return out


@kernel
def _within_box(ends: Array, points: Array, out: Array) -> None:
    a, b, c = ends[0], ends[1], ends[2]
    flat, low = points.reshape(-1), points.dtype.type(-0.5)
    for p in range(len(points)):
        x, y, z = flat[LANES * p], flat[LANES * p + 1], flat[LANES * p + 2]
        out[p] = (x >= low) & (x <= a) & (y >= low) & (y <= b) & (z >= low) & (z <= c)


def heights_above(planes: Array, points: Array) -> Array:
    """Return the greatest height of each (n, 4) point above the planes, given as (4, m) columns."""
    heights = np.full(len(points), -np.inf, points.dtype)
    run_rows(
        lambda block, out: _raise_to(planes, np.ascontiguousarray(block.T), out),
        points,
        heights,
        nanoseconds=planes.shape[1] / 4,
    )
    return heights


@kernel
def _raise_to(planes: Array, axes: Array, out: Array) -> None:
    for m in range(planes.shape[1]):
        a, b, c, offset = planes[0, m], planes[1, m], planes[2, m], planes[3, m]
        for p in range(len(out)):
            height = a * axes[0, p] + b * axes[1, p] + c * axes[2, p] + offset
            out[p] = height if height > out[p] else out[p]


@kernel
def _fill_lattice(
    points: Array, origin: Array, steps: Array, rows: int, row_length: int, start: int, stop: int
) -> None:
    for row in range(start, stop):
        i, j = row // rows, row % rows
        first, step = (
            load(origin, 0) + load(steps, 0) * float(i) + load(steps, 1) * float(j),
            load(steps, 2),
        )
        for k in range(row_length):
            store_rounded(points, row * row_length + k, first + step * float(k))


@kernel
def _move(columns: Array, points: Array) -> None:
    for p in range(len(points)):
        store(points, p, linear(columns, 0, load(points, p)) + load(columns, 3))
