"""The modes that a movie may move in, before its data choose among them."""

from functools import reduce
from itertools import product

import numpy as np

from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import Grid
from napari_laglddmm.numerics.motions import generators
from napari_laglddmm.transforms.series.modes import Modes

_MOST_WAVES = {2: 16, 3: 6}
_CELLS_PER_WAVE = 8


def shifts_and_modes(grid: Grid, motion: str, along: int | None) -> tuple[Modes, Modes]:
    """Return the free shifts, and the other modes. `grid` is that of the finest band.

    A mode of amplitude 1 moves the points by one world unit, as a root mean square.
    """
    shape, most = np.array(grid.shape), _MOST_WAVES[grid.ndim]
    waves = np.minimum(np.ceil(most * grid.extent / grid.extent.max()), shape // _CELLS_PER_WAVE)
    counts = 2 * np.maximum(waves.astype(int), 1) + 1
    nodes = grid.resized(counts, grid.extent / (counts - 1) / 2)
    axes = [axis for axis in range(grid.ndim) if shape[axis] > 1 and along in (None, axis)]
    linear = _linear_modes(nodes, grid, "affine" if motion == "deformable" else motion, axes)
    numbers = np.arange(len(linear))
    shifts, others = linear.chosen(numbers[: len(axes)]), linear.chosen(numbers[len(axes) :])
    if motion != "deformable":
        return shifts, others
    # Cosines are flat at the border, so a rotation or a stretch alone would take many.
    cosines = _cosines(nodes, axes)
    return shifts, Modes(nodes, np.concatenate([others.velocities, cosines], dtype=np.float32))


def roughness(modes: Modes) -> Array:
    """Return each mode's mean squared slope, with the longest side as the unit of length."""
    nodes = modes.nodes
    lengths = modes.velocities * nodes.spacing.reshape(-1, *[1] * nodes.ndim)
    slopes = (np.diff(lengths, axis=2 + i) / h for i, h in enumerate(nodes.spacing))
    axes = tuple(range(1, lengths.ndim))
    return nodes.ndim * nodes.extent.max() ** 2 * sum((each**2).mean(axes) for each in slopes)


def _linear_modes(nodes: Grid, grid: Grid, kind: str, axes: list[int]) -> Modes:
    """The shifts come first. Only the `axes` move, and nothing varies across a single slice."""
    moving = np.diag([axis in axes for axis in range(grid.ndim + 1)])
    varying = np.diag([*(n > 1 for n in grid.shape), True])
    in_cells = grid.to_index @ generators(grid, kind) @ grid.to_world
    motions = grid.to_world @ moving @ in_cells @ varying @ grid.to_index
    cells = np.indices(nodes.shape).reshape(grid.ndim, -1)
    points = nodes.to_world @ np.insert(cells, grid.ndim, 1, axis=0)
    moves = (motions @ points).reshape(len(motions), -1)
    kept: list[int] = []
    for index in range(len(motions)):
        if np.linalg.matrix_rank(moves[[*kept, index]], 1e-6 * np.abs(moves).max()) > len(kept):
            kept.append(index)
    sizes = np.linalg.norm(moves[kept], axis=1) / np.sqrt(nodes.size)
    motions = motions[kept] / sizes[:, None, None]
    velocities = (nodes.to_index @ motions @ points)[:, :-1].astype(np.float32)
    return Modes(nodes, velocities.reshape(len(kept), grid.ndim, *nodes.shape), motions)


def _cosines(nodes: Grid, axes: list[int]) -> Array:
    waves = [np.cos(np.outer(range(n // 2), np.linspace(0, np.pi, n))) for n in nodes.shape]
    shapes = [reduce(np.multiply.outer, each) for each in product(*waves)][1:]
    velocities = np.zeros((len(shapes), len(axes), nodes.ndim, *nodes.shape))
    for (i, shape), (j, axis) in product(enumerate(shapes), enumerate(axes)):
        velocities[i, j, axis] = shape / (np.sqrt((shape**2).mean()) * nodes.spacing[axis])
    return velocities.reshape(-1, nodes.ndim, *nodes.shape)
