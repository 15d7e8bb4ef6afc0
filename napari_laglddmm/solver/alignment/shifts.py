"""For one scale and some rotations, the agreement at every shift at once, by FFT."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy.fft import next_fast_len

from napari_laglddmm.numerics.agreement.correlation import highest_peaks, shift_scores, spectrum
from napari_laglddmm.numerics.agreement.directions import Directions, between
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import affine_matrix, lattices
from napari_laglddmm.numerics.interpolation.resampling import gaussian
from napari_laglddmm.solver.agreement.measure import PyramidPair
from napari_laglddmm.solver.agreement.pyramid import PyramidLevel

# An overlap counts as at least this share of the smaller image, or a corner could win by chance.
LEAST_OVERLAP = 0.2
# Two maps are different poses if they differ by this share of the smaller image.
SAME = 0.05
# The cells of one transform, and of all the rotations that share the cost of Python's calls.
_MOST_CELLS, _BATCH_CELLS = 2**18, 2**16


class ShiftSearch:
    """Correlates the smaller image (the part), rotated about its centre, with the whole."""

    def __init__(self, pair: PyramidPair, scale: float, cells: float) -> None:
        sizes = pair.reference.size, pair.template.size / scale
        cell = max(pair.cell(scale, cells), max(sizes) / _MOST_CELLS ** (1 / pair.ndim))
        self._swapped = bool(sizes[1] < sizes[0])
        sides = [(pair.reference, cell), (pair.template, cell * scale)]
        (part, part_cell), (whole, cell) = sides[::-1] if self._swapped else sides
        self._scale, self._part, self._content = cell / part_cell, part.at(part_cell), part.content
        counts = np.maximum(np.round(whole.content.extent / cell), 2)
        self._grid = whole.content.resized(counts, (counts * cell - whole.content.extent) / 2)
        fields, weight = self._fields(whole.at(cell), self._grid.to_world[None], self._grid.shape)
        fields, weight, widths = fields[..., 0], weight[..., 0], np.full(pair.ndim, 2.0)
        # In place of centring each patch. On one side it does for both.
        fields[:-1] -= weight * gaussian(fields[:-1], widths) / (gaussian(weight, widths) + 1e-6)
        self._whole, self._spectra = fields, dict[tuple[int, ...], Array]()

    def batches(self, rotations: Array) -> Iterator[Callable[[], tuple[Array, Array]]]:
        """Yield tasks that give each rotation's two best maps, with their scores."""
        part, grid, alike = self._content, self._grid, defaultdict(list)
        rotations = rotations.swapaxes(1, 2) if self._swapped else rotations
        to_cells = self._scale * grid.to_index[:-1, :-1] @ rotations
        spans = abs(to_cells @ part.to_world[:-1, :-1]) @ part.shape
        # The rotated box's corners hold little, and would double the work.
        spans = np.minimum(spans, self._scale * part.extent.max() / grid.spacing)
        sides = np.maximum(np.round(spans), 2).astype(int)
        # Shifts that leave over half of the part outside the whole wrap around.
        least_sides = np.maximum(grid.shape, sides) + np.minimum(grid.shape, sides) // 2
        # Two slabs that cross cannot match.
        for n in np.flatnonzero(np.minimum(grid.shape / sides, 1).prod(1) >= LEAST_OVERLAP):
            alike[tuple(next_fast_len(side, True) for side in least_sides[n].tolist())].append(n)
        for shape, members in alike.items():
            count = min(len(members) * math.prod(shape) // _BATCH_CELLS + 1, len(members))
            for batch in np.array_split(members, count):
                yield partial(self._peaks, to_cells[batch], sides[batch].max(0), shape)

    def _peaks(self, to_cells: Array, sides: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """Each window has `sides` cells of the whole's size, around the part's centre."""
        grid, offsets = self._grid, (sides - 1) / 2 - to_cells @ self._content.centre
        to_windows = affine_matrix(to_cells, offsets)
        fields, _ = self._fields(self._part, np.linalg.inv(to_windows), tuple(sides.tolist()))
        if shape not in self._spectra:
            self._spectra[shape] = spectrum(self._whole, shape)
        scores = shift_scores(
            self._spectra[shape], np.moveaxis(fields, -1, 0), shape, LEAST_OVERLAP
        )
        cells, heights = highest_peaks(scores, 2, np.ceil(SAME * sides).astype(int) + 1)
        shifts = cells - np.round((cells - (grid.shape - sides) / 2) / shape) * shape
        matrices = grid.to_world @ affine_matrix(to_cells[:, None], offsets[:, None] + shifts)
        matrices = matrices.reshape(-1, *grid.to_world.shape)
        return np.linalg.inv(matrices) if self._swapped else matrices, np.sqrt(heights.ravel())

    def _fields(
        self, level: PyramidLevel, to_worlds: Array, shape: tuple[int, ...]
    ) -> tuple[Array, Array]:
        """Return the `channels` and the weight on several grids, which go along the last axis."""
        indices = lattices(level.grid.to_index @ to_worlds, shape, level.image.values.dtype)
        weight = between(level.weights(indices).reshape(*shape, -1), len(shape)) ** 2
        found = Directions(level.values(indices).reshape(*shape, -1), self._grid.spacing, weight)
        return found.channels(weight), weight
