"""An image's detail at one scale, free of its brightness and its local contrast.

There are two channels. One is the band-passed intensity. The other is the band-passed strength of
the edges, which also correlates across contrasts.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from napari_laglddmm.images.pyramids import at_most
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import Grid, to_lanes
from napari_laglddmm.numerics.interpolation.resampling import coarsen, gaussian
from napari_laglddmm.numerics.interpolation.splines import LINEAR, QUADRATIC, SplineGrid
from napari_laglddmm.solver.prepared import PreparedImage

# Cell lengths are rounded to this many steps an octave, so that near scales share their detail.
STEPS_PER_OCTAVE = 5
# The band lies between two Gaussians, and contrast is measured under a third. All are in cells.
_BAND, _CONTRAST_WIDTH = (0.6, 1.5), 2.5
# Detail weaker than this share of the mean energy is not raised to full strength.
_FAINT = 0.2
# Detail stands out between these multiples of the energy that noise has in the band.
_NOISE_ENERGIES = (1.5, 3.0)
_MOST_SAMPLES = 5000
_CONTENT_CELLS = 2**15
_CONTENT_TAIL, _CONTENT_MARGIN = 0.002, 0.05
_BLANK_MARGIN = 0.3


@dataclass(frozen=True, eq=False)
class Detail:
    """Both channels have about unit variance where there is structure, and are zero elsewhere."""

    grid: Grid
    channels: Array
    weight: Array
    presence: Array
    """From 0 to 1: how much structure is near each cell."""

    @cached_property
    def _splines(self) -> list[tuple[SplineGrid, Array]]:
        identity, found = np.eye(self.grid.ndim + 1), []
        fields = (*self.channels, self.weight, self.presence)
        # Linear splines blur most between cells, which would draw noisy images to half shifts.
        for field, width in zip(fields, (QUADRATIC, QUADRATIC, LINEAR, LINEAR), strict=True):
            splines = SplineGrid(self.grid.shape, width, identity, np.float32)
            found.append((splines, splines.table(field, "zero")))
        return found

    @cached_property
    def sample_of_cells(self) -> tuple[Array, Array, Array, float]:
        """A repeatable sample of the cells that count: their indices, channels, weights, share."""
        chosen = counted = np.flatnonzero(self.weight > 0.01)
        if len(counted) > _MOST_SAMPLES:
            chosen = np.sort(np.random.default_rng(0).choice(counted, _MOST_SAMPLES, replace=False))
        cells = to_lanes(np.stack(np.unravel_index(chosen, self.grid.shape), 1), np.float32)
        values, weights = self.channels.reshape(2, -1).take(chosen, 1), self.weight.take(chosen)
        return cells, values, weights, len(chosen) / max(len(counted), 1)

    def sample(self, field: int, places: Array) -> tuple[Array, Array]:
        """Return a channel (0, 1), the weight (2) or the presence (3) and its slope at indices."""
        splines, table = self._splines[field]
        return splines.gather(table, places.copy())


class DetailPyramid:
    """The detail of the part of an image that has any, made for each scale on request."""

    def __init__(self, image: PreparedImage) -> None:
        self.content, self.image_box = _content(image), image.grid.corners
        self.size = float(self.content.size * self.content.cell_volume) ** (1 / image.grid.ndim)
        # Blank space beside the content counts against a map that puts structure there.
        around = self.content.resized(self.content.shape, _BLANK_MARGIN * self.size)
        self.image = image.cropped(image.grid.region_under(around))
        self._details: dict[int, Detail] = {}

    def has(self, cell: float) -> bool:
        return self._step(cell) in self._details

    def at(self, cell: float) -> Detail:
        step = self._step(cell)
        if step not in self._details:
            self._details[step] = detail_at(self.image, self.size * 2 ** (step / STEPS_PER_OCTAVE))
        return self._details[step]

    def _step(self, cell: float) -> int:
        return round(STEPS_PER_OCTAVE * math.log2(cell / self.size))


def detail_at(image: PreparedImage, cell: float) -> Detail:
    """Return an image's detail on cells of about this length."""
    fine = image.with_cells_of(cell / 2)
    coarse = fine.with_cells_of(cell)
    grid, weight = coarse.grid, coarse.full_weight.astype(np.float32) ** 2
    mean = _local_mean(weight, cell, grid)

    channels, presence = [], []
    for values in (coarse.values, coarsen(_edge_strength(fine) * cell, grid.shape)):
        centred = (values - values.mean()).astype(np.float32)
        band = (mean(centred, _BAND[0]) - mean(centred, _BAND[1])) * (weight > 0.01)
        energy = mean(band**2, _CONTRAST_WIDTH)
        # The last term keeps rounding in a featureless image from being raised to detail.
        raised = (
            energy
            + _FAINT * (weight * energy).sum() / (weight.sum() + 1e-6)
            + 1e-9 * centred.var()
            + 1e-30
        )
        channels.append(weight * band / np.sqrt(raised))
        presence.append(weight * energy / raised)
    return Detail(
        grid, np.array(channels, np.float32), weight, np.float32(0.5) * (presence[0] + presence[1])
    )


def above_noise(image: PreparedImage, cell: float) -> Array:
    """Return, from 0 to 1 on the cells of `detail_at`, how far there is more than white noise."""
    coarse = image.with_cells_of(cell / 2).with_cells_of(cell)
    mean = _local_mean(coarse.full_weight.astype(np.float32), cell, coarse.grid)
    unit = cell / coarse.grid.spacing
    impulse = np.pad(np.ones((1,) * len(unit), np.float32), 8)
    narrow, wide = (gaussian(impulse, width * unit) for width in _BAND)
    expected = coarse.noise * float(((narrow - wide) ** 2).sum())
    values = coarse.values.astype(np.float32)
    energy = mean((mean(values, _BAND[0]) - mean(values, _BAND[1])) ** 2, _BAND[1])
    return np.interp(energy / (expected + 1e-30), _NOISE_ENERGIES, (0, 1)).astype(np.float32)


def _local_mean(weight: Array, cell: float, grid: Grid) -> Callable[[Array, float], Array]:
    """Return a function for the weighted mean under a Gaussian whose width is in `cell`s."""

    @cache
    def count(width: float) -> Array:
        return gaussian(weight, width * cell / grid.spacing) + 1e-6

    def mean(values: Array, width: float) -> Array:
        return gaussian(weight * values, width * cell / grid.spacing) / count(width)

    return mean


def _edge_strength(image: PreparedImage) -> Array:
    values, grid = image.values, image.grid
    slopes = (np.gradient(values, float(h), axis=axis) for axis, h in enumerate(grid.spacing))
    return np.sqrt(sum(slope**2 for slope in slopes))


def _content(image: PreparedImage) -> Grid:
    """Return the box that holds nearly all of the edges."""
    small = image.on_grid(at_most(image.grid, _CONTENT_CELLS))
    strength, region = _edge_strength(small) * small.full_weight, []
    for axis, n in enumerate(strength.shape):
        summed = np.moveaxis(strength, axis, 0).reshape(n, -1).sum(1).cumsum()
        first, last = np.searchsorted(
            summed, summed[-1] * np.array([_CONTENT_TAIL, 1 - _CONTENT_TAIL])
        )
        margin = 2 + int(_CONTENT_MARGIN * (last - first))
        region.append(slice(max(first - margin, 0), min(last + 1 + margin, n)))
    return small.grid.cropped(tuple(region))
