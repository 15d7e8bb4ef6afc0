"""For one rotation and scale, the agreement at every shift at once, by FFT."""

import numpy as np
import scipy.fft

from napari_laglddmm.numerics.agreement.correlation import shift_scores, spectrum
from napari_laglddmm.numerics.agreement.directions import Directions, between
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import Grid, affine_matrix, apply_affine
from napari_laglddmm.numerics.interpolation.resampling import gaussian
from napari_laglddmm.solver.agreement.measure import PyramidPair
from napari_laglddmm.solver.agreement.pyramid import PyramidLevel

# An overlap counts as at least this share of the smaller image, or a corner could win by chance.
LEAST_OVERLAP = 0.2
# Two maps are different poses if they differ by this share of the smaller image.
SAME = 0.05
_MOST_CELLS = 2**18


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
        fields, weight = _fields(whole.at(cell), self._grid)
        # In place of centring each patch. On one side it does for both.
        widths = np.full(pair.ndim, 2.0)
        fields[:-1] -= weight * gaussian(fields[:-1], widths) / (gaussian(weight, widths) + 1e-6)
        self._whole, self._spectra = fields, dict[tuple[int, ...], Array]()

    def peaks(self, rotation: Array) -> list[tuple[Array, float]]:
        """Return the two best maps with this rotation, from reference to template, with scores."""
        part, grid, ndim = self._content, self._grid, self._grid.ndim
        linear = self._scale * (np.linalg.inv(rotation) if self._swapped else rotation)
        to_whole = affine_matrix(linear, -linear @ part.centre)
        box = apply_affine(grid.to_index @ to_whole, part.corners)
        # The rotated box's corners hold little, and would double the work.
        span = np.minimum(np.ptp(box, axis=0), self._scale * part.extent.max() / grid.spacing)
        sides = np.maximum(np.round(span), 2).astype(int)
        # Two slabs that cross cannot match.
        if np.minimum(grid.shape / sides, 1).prod() < LEAST_OVERLAP:
            return []
        centred = affine_matrix(np.ones(ndim), box.mean(0) - (sides - 1) / 2)
        window = Grid(tuple(sides.tolist()), np.linalg.inv(to_whole) @ grid.to_world @ centred)
        # Shifts that leave over half of the part outside the whole wrap around.
        least_sides = np.maximum(grid.shape, sides) + np.minimum(grid.shape, sides) // 2
        shape = tuple(scipy.fft.next_fast_len(n, real=True) for n in least_sides.tolist())
        if shape not in self._spectra:
            self._spectra[shape] = spectrum(self._whole, shape)
        scores = shift_scores(
            self._spectra[shape], _fields(self._part, window)[0], shape, LEAST_OVERLAP
        )

        found, reach = [], np.ceil(SAME * sides).astype(int) + 1
        for _ in range(2):
            index = np.array(np.unravel_index(best := scores.argmax(), shape))
            shift = index - np.round((index - (grid.shape - sides) / 2) / shape) * shape
            matrix = grid.to_world @ affine_matrix(np.ones(ndim), shift) @ window.to_index
            score = float(scores.flat[best]) ** 0.5
            found.append((np.linalg.inv(matrix) if self._swapped else matrix, score))
            around = zip(index, reach, shape, strict=True)
            scores[np.ix_(*(np.arange(i - r, i + r + 1) % n for i, r, n in around))] = 0
        return found


def _fields(level: PyramidLevel, grid: Grid) -> tuple[Array, Array]:
    """Return the channels on a grid, followed by how much structure there is; and the weight."""
    indices = grid.points(level.grid.to_index, level.image.values.dtype)
    weight = between(level.image.weight_at(indices).reshape(grid.shape), grid.ndim) ** 2
    found = Directions(level.values(indices).reshape(grid.shape), grid.spacing, weight)
    return found.channels(weight), weight
