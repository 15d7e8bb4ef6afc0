"""Cell-centred grids, affine matrices, and points in the four-lane layout of the kernels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import permutations, product

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from napari_laglddmm.numerics.compiled.control import Variable, filled, runs, steps
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.memory import Memory
from napari_laglddmm.numerics.compiled.points import mapped
from napari_laglddmm.numerics.compiled.simd import vector_kernel
from napari_laglddmm.numerics.compiled.symbols import LANES, Index, weighted_sum
from napari_laglddmm.numerics.compiled.threads import run_blocks, run_rows
from napari_laglddmm.numerics.regions import Region


def affine_matrix(linear_part: ArrayLike, offset: ArrayLike = 0.0) -> Array:
    """Return the homogeneous matrix of `x -> linear_part @ x + offset`, or a stack of them.

    A vector is a diagonal.
    """
    part = np.asarray(linear_part, dtype=float)
    part, stack = np.diag(part) if part.ndim == 1 else part, np.shape(offset)[:-1]
    matrix = np.zeros((*stack, part.shape[-1] + 1, part.shape[-1] + 1))
    matrix[..., :-1, :-1], matrix[..., :-1, -1], matrix[..., -1, -1] = part, offset, 1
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

    @cached_property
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
        fill = partial(_fill_lattice, np.asarray(matrix @ self.to_world, float), self.shape, points)
        run_blocks(fill, self.size // self.shape[-1], self.shape[-1])
        return points

    def sample_points(self, count: int) -> Array:
        """Return up to `count` cell centres in world space, scattered evenly and repeatably."""
        chosen = np.random.default_rng(0).choice(self.size, min(count, self.size), replace=False)
        return apply_affine(
            self.to_world, np.stack(np.unravel_index(np.sort(chosen), self.shape), 1)
        )


def lattices(matrices: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Return (n, 4) rows: each index of `shape` in turn, under all of a stack of matrices."""
    columns = np.zeros((len(shape) + 1, len(matrices), LANES))
    columns[..., : len(shape)] = matrices[:, :-1].transpose(2, 0, 1)
    *strides, first = columns.reshape(len(columns), -1)
    # Laid out so that NumPy adds long rows.
    row = (first + np.arange(shape[-1])[:, None] * strides[-1]).ravel().astype(dtype)
    starts = np.einsum("a...,ak->...k", np.indices(shape[:-1]), strides[:-1]).astype(dtype)
    points = np.tile(starts, shape[-1])
    points += row
    return points.reshape(-1, LANES)


def to_lanes(points: ArrayLike, dtype: DTypeLike) -> Array:
    """Pad (n, d) points with zeros to (n, 4)."""
    points = np.asarray(points)
    rows = np.zeros((len(points), LANES), dtype)
    rows[:, : points.shape[1]] = points
    return rows


def move_points(matrix: Array, points: Array, out: Array | None = None) -> Array:
    """Map (n, 4) points, in place unless there is an `out`, and return them."""
    out, own = points if out is None else out, np.array(matrix, points.dtype, order="C")
    run_rows(partial(_move, own, ndim=len(own) - 1), points, out)
    return out


def within_box(points: Array, shape: tuple[int, ...]) -> Array:
    """Return 1 for the (n, 4) indices that lie on a grid of this shape, and 0 for the others."""
    out = np.empty(len(points), points.dtype)
    run_rows(partial(_within_box, shape), points, out, nanoseconds=0.7)
    return out


def heights_above(planes: Array, points: Array) -> Array:
    """Return the greatest height of each (n, 4) point above the planes, given as (4, m) columns."""
    heights, own = np.empty(len(points), points.dtype), planes.astype(points.dtype, order="C")
    run_rows(partial(_heights, own), points, heights, nanoseconds=planes.shape[1] / 8)
    return heights


@vector_kernel
def _move(matrix: Memory, points: Memory, out: Memory, *, ndim: int) -> None:
    for at in runs(0, points.shape[0]):
        out.set_points(at, mapped(matrix, points.points(at, ndim)))


@vector_kernel
def _within_box(shape: list[Index], points: Memory, out: Memory) -> None:
    for at in runs(0, out.size):
        inside = filled(1)
        for x, n in zip(points.points(at, len(shape)), shape, strict=True):
            margin = (x + 0.5).minimum(n.as_float() - 0.5 - x)
            inside = margin.maximum(-1.0).where_less(0.0, 0.0, inside)
        out[at] = inside


@vector_kernel
def _heights(planes: Memory, points: Memory, out: Memory) -> None:
    for at in runs(0, out.size):
        point, highest = points.points(at, 3), Variable(filled(-np.inf))
        for m in steps(0, planes.shape[1]):
            height = weighted_sum([planes[axis, m] for axis in range(3)], point) + planes[3, m]
            highest.value = height.maximum(highest.value)
        out[at] = highest.value


@vector_kernel
def _fill_lattice(
    matrix: Memory, shape: list[Index], points: Memory, start: Index, stop: Index
) -> None:
    """The matrix is in double precision, so a far origin costs no accuracy."""
    *_, rows, length = shape
    for row in steps(start, stop):
        outer = [index.as_float() for index in (row // rows, row % rows)[3 - len(shape) :]]
        for at in runs(0, length):
            points.set_points(row * length + at, mapped(matrix, [*outer, at.as_float()]))
