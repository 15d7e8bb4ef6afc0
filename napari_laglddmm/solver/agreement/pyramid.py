"""An image at any scale, and the box of it that has structure."""

import math
from functools import cached_property

import numpy as np

from napari_laglddmm.images.pyramids import at_most
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import Grid, within_box
from napari_laglddmm.numerics.interpolation.splines import CUBIC, SplineGrid, linear_reader
from napari_laglddmm.solver.prepared import SMALL_CELLS, PreparedImage

# Cell lengths are rounded to this many steps an octave, so that near scales share a level.
_STEPS_PER_OCTAVE = 5
# The content's box leaves out this share of the edges on each side, and has this margin.
_TAIL, _MARGIN = 0.002, 0.05


class PyramidLevel:
    """An image on coarse cells, read through a cubic spline, whose blur is nearly even."""

    def __init__(self, image: PreparedImage) -> None:
        self.image, self.grid = image, image.grid
        identity = np.eye(image.grid.ndim + 1)
        self._splines = SplineGrid(image.grid.shape, CUBIC, identity, image.values.dtype)
        self._table = self._splines.table(image.values, "edge")
        self._weights = (
            None if image.weight is None else linear_reader(image.weight, self._table.dtype)
        )

    def values(self, indices: Array) -> Array:
        """Return the values at (n, 4) indices."""
        return self._splines.values(self._table, indices)

    def weights(self, indices: Array) -> Array:
        """Return how much (n, 4) indices count: 0 outside the image."""
        inside = within_box(indices, self.grid.shape)
        return inside if self._weights is None else inside * self._weights(indices)

    def sample(self, indices: Array) -> tuple[Array, Array]:
        """Return those and the gradients, which overwrite the indices."""
        return self._splines.gather(self._table, indices)


class Pyramid:
    """Makes each level on request."""

    def __init__(self, image: PreparedImage) -> None:
        self.image, self.grid = image, image.grid
        self._images = {0: image}
        self._levels: dict[int, PyramidLevel] = {}

    def at(self, cell: float) -> PyramidLevel:
        """Return the level with cells of about this length, or the image's own if larger."""
        step = max(round(_STEPS_PER_OCTAVE * math.log2(cell / self.grid.spacing.min())), 0)
        if step not in self._levels:
            self._levels[step] = PyramidLevel(self._coarsened(step))
        return self._levels[step]

    def _coarsened(self, step: int) -> PreparedImage:
        """Start from a whole octave that is well finer: the full image is slow to read."""
        if step not in self._images:
            finer = self._coarsened(max(step // _STEPS_PER_OCTAVE - 1, 0) * _STEPS_PER_OCTAVE)
            cell = self.grid.spacing.min() * 2 ** (step / _STEPS_PER_OCTAVE)
            self._images[step] = finer.with_cells_of(cell)
        return self._images[step]

    @cached_property
    def content(self) -> Grid:
        """The box that holds nearly all of the edges."""
        small = self.at(at_most(self.grid, SMALL_CELLS).spacing.min()).image
        slopes = np.gradient(small.values, *small.grid.spacing)
        strength, region = np.linalg.norm(slopes, axis=0) * small.full_weight, []
        for axis, n in enumerate(strength.shape):
            summed = np.moveaxis(strength, axis, 0).reshape(n, -1).sum(1).cumsum()
            first, last = np.searchsorted(summed, summed[-1] * np.array([_TAIL, 1 - _TAIL]))
            margin = 2 + int(_MARGIN * (last - first))
            region.append(slice(max(first - margin, 0), min(last + 1 + margin, n)))
        return small.grid.cropped(tuple(region))

    @cached_property
    def size(self) -> float:
        """The mean side of that box."""
        return float(self.content.size * self.content.cell_volume) ** (1 / self.grid.ndim)
