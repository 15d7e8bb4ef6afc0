"""For a turn and a scale, the best shift of one image on the other, by FFT."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import Grid, affine_matrix, apply_affine
from napari_laglddmm.solver.evidence.agreement import SEARCH_CELLS, DetailPair
from napari_laglddmm.solver.evidence.detail import Detail

# Shifts that leave more than this share of the part outside the whole wrap around.
_OVERHANG = 0.55
# Overlaps are counted as at least this share of the part, or a corner could match by chance.
_LEAST_OVERLAP = 0.2
_MOST_CELLS = 2**18
# Two peaks are different places if they are this share of the part apart.
_APART = 0.3


class ShiftSearch:
    """Correlates the smaller image, turned about its centre, with the larger."""

    def __init__(self, pair: DetailPair, scale: float) -> None:
        ndim, sizes = pair.ndim, sorted([pair.reference.size, pair.template.size / scale])
        cells = min(SEARCH_CELLS[ndim], _MOST_CELLS ** (1 / ndim) * sizes[0] / sizes[1])
        self._part, whole, self._swapped = pair.part_and_whole(scale, cells)
        self._scale = 1 / scale if self._swapped else scale
        contents = pair.reference.content, pair.template.content
        self._content, field = contents[self._swapped], contents[not self._swapped]
        # Cubic cells along the whole's axes. A slab keeps two thin cells, which do not count.
        is_long = np.array(whole.grid.shape) >= min(3, max(whole.grid.shape))
        cell = whole.grid.spacing[is_long].min()
        counts = np.maximum(np.round(field.extent / cell), 1)
        self._grid = field.resized(counts, (counts * cell - field.extent) / 2)
        self._whole = _fields(whole, self._grid)
        self._spectra: dict[tuple[int, ...], Array] = {}
        self.nanoseconds = 150.0 * self._grid.size
        """About what one turn takes."""

    def best(self, turn: Array) -> tuple[float, Array]:
        """Return a score, and the best map from reference to template that has this turn."""
        return next(self.peaks(turn))

    def peaks(self, turn: Array) -> Iterator[tuple[float, Array]]:
        """Yield that, and then without end the best that lies apart from those before it."""
        part, grid = self._content, self._grid
        linear = self._scale * (turn.T if self._swapped else turn)
        to_whole = affine_matrix(linear, -linear @ part.centre)
        box = apply_affine(grid.to_index @ to_whole, part.corners)
        # The turned box's corners hold little, and would double the work.
        span = np.minimum(np.ptp(box, axis=0), 1.1 * self._scale * part.extent.max() / grid.spacing)
        sides = np.maximum(np.round(span), 1).astype(int)
        placed = affine_matrix(np.ones(grid.ndim), box.mean(0) - (sides - 1) / 2)
        patch = Grid(tuple(sides.tolist()), np.linalg.inv(to_whole) @ grid.to_world @ placed)
        shape = tuple(
            scipy.fft.next_fast_len(max(n, m) + int(_OVERHANG * min(n, m)), real=True)
            for n, m in zip(grid.shape, patch.shape, strict=True)
        )
        if shape not in self._spectra:
            self._spectra[shape] = scipy.fft.rfftn(self._whole, shape)
        fields = _fields(self._part, patch)
        products = self._spectra[shape] * scipy.fft.rfftn(fields, shape).conj()
        intensity, edges, overlap = scipy.fft.irfftn(products, shape, overwrite_x=True)
        least = _LEAST_OVERLAP * float((fields[2] ** 2).sum()) + 1e-6
        scores = (np.abs(intensity) + edges) / np.sqrt(np.maximum(overlap, least))

        centred, reach = (grid.shape - sides) / 2, np.ceil(_APART * sides).astype(int)
        while True:
            index = np.array(np.unravel_index(scores.argmax(), shape))
            peak = index - np.round((index - centred) / shape) * shape
            matrix = grid.to_world @ affine_matrix(np.ones(grid.ndim), peak) @ patch.to_index
            yield float(scores.max()), np.linalg.inv(matrix) if self._swapped else matrix
            around = zip(index, reach, shape, strict=True)
            scores[np.ix_(*(np.arange(i - r, i + r + 1) % n for i, r, n in around))] = -np.inf


def _fields(detail: Detail, grid: Grid) -> Array:
    """Return both channels and the presence on other cells."""
    places = grid.points(detail.grid.to_index, np.float32)
    return np.array([detail.sample(field, places)[0].reshape(grid.shape) for field in (0, 1, 3)])
