"""Where a map is not to be trusted: no structure, no counterpart, or disagreement."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter, label, median

from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import Grid, apply_affine, to_lanes
from napari_laglddmm.numerics.interpolation.resampling import interpolate
from napari_laglddmm.numerics.interpolation.splines import sample_linear
from napari_laglddmm.solver.evidence.detail import above_noise, detail_at
from napari_laglddmm.solver.prepared import PreparedImage
from napari_laglddmm.transforms.maps import Map, trace_cells

_CELLS = 2**16
# Detail is compared at the finest of these scales, in cells, at which this much of it agrees.
_SCALES, _SHARED = (1, 2, 4), 0.6
_WINDOW_CELLS = {2: 2.5, 3: 1.5}
_NO_STRUCTURE = 0.5
# Detail has about unit energy.
_BLANK_ENERGY = 0.02
# Where the rest agrees this well, a region that does not has no counterpart.
_CLOSE_MATCH, _UNMATCHED = 0.9, 0.6
_LEAST_REGION = 0.01
# Or, for either pair, the best parts agree this well and this share of the structure does not.
_WIDESPREAD = ((0.96, 0.2), (0.9, 1 / 3))
EXACT, _NEGLIGIBLE_SHARE = 0.985, 0.03
# One image's values are predicted from this many shades of the other.
_SHADES = 16
# Misses are averaged over this many cells. Those as wide as this share of a side are shading.
_ODD_WIDTH, _SHADING = 0.8, 0.2
# Oddness rises between these multiples of the usual miss. That has a floor, on values up to 1.
_ODD_MISSES, _LEAST_MISS = (1.5, 4.5), 0.01


@dataclass(frozen=True)
class LocalMatch:
    """The reference and the warped template on one coarse grid, compared place by place."""

    grid: Grid
    overlap: Array
    """From 0 to 1: where both images have something that counts."""
    structure: Array
    mismatch: Array
    """From 0, where the detail agrees as well as it does in most places, to 1."""
    oddness: Array
    """From 0 to 1: how far the values are from those that the other image leads one to expect."""
    agreement: float
    """The correlation in most places."""
    best_agreement: float
    """That in the best quarter of them."""

    @property
    def doubt(self) -> Array:
        within = self.structure * self.mismatch + (1 - self.structure) * _NO_STRUCTURE
        return 1 - self.overlap * (1 - np.maximum(within, self.oddness))

    def at(self, field: Array, points: Array) -> Array:
        """Return one of the fields at world points."""
        return sample_linear(field, to_lanes(apply_affine(self.grid.to_index, points), field.dtype))

    @property
    def unmatched_share(self) -> float:
        structured = self.structure * self.overlap
        return float(structured[self.mismatch > _UNMATCHED].sum() / (structured.sum() + 1e-6))

    @property
    def is_exact(self) -> bool:
        """Whether the detail agrees closely nearly everywhere, which a forced match does not."""
        return self.agreement > EXACT and self.unmatched_share < _NEGLIGIBLE_SHARE

    def unmatched_region(self) -> Array | None:
        """Return the centre of the largest part that does not match, where others clearly do."""
        structured = self.structure * self.overlap
        is_widespread = any(
            self.best_agreement > close and self.unmatched_share > share
            for close, share in _WIDESPREAD
        )
        regions, count = label(structured * self.mismatch > _UNMATCHED)
        if not count:
            return None
        cells = np.argwhere(regions == 1 + np.bincount(regions.ravel())[1:].argmax())
        is_sizeable = (
            self.agreement > _CLOSE_MATCH and len(cells) > _LEAST_REGION * structured.sum()
        )
        return (
            apply_affine(self.grid.to_world, cells.mean(0))
            if is_sizeable or is_widespread
            else None
        )


def overlaid(
    images: list[PreparedImage], maps: list[Map], matrix: Array
) -> tuple[PreparedImage, PreparedImage]:
    """Return the warped template and the reference where they meet, on coarse cells."""
    placed, reference = images[0].moved(np.linalg.inv(matrix)), images[1]
    under = placed.grid.resized(placed.grid.shape, 0.2 * placed.grid.extent)
    reference = reference.cropped(reference.grid.region_under(under))
    grid = reference.grid
    cell = max(
        (grid.size * grid.cell_volume / _CELLS) ** (1 / grid.ndim), placed.grid.spacing.min()
    )
    reference = reference.with_cells_of(cell)
    template = placed.with_cells_of(cell).moved(matrix)
    grid = reference.grid
    places = trace_cells(maps, grid, template.grid.to_index, template.values.dtype)
    weight = template.weight_at(places).reshape(grid.shape) * reference.full_weight
    values = sample_linear(template.values, places).reshape(grid.shape)
    warped = PreparedImage(values, grid, weight, noise=template.noise)
    return warped, replace(reference, weight=weight)


def match_locally(warped: PreparedImage, reference: PreparedImage, signed: bool) -> LocalMatch:
    """Compare two images on one grid. With `signed`, bright must match bright."""
    grid = reference.grid
    for scale in _SCALES:
        cell = scale * grid.spacing.min()
        first, second = (detail_at(image, cell) for image in (warped, reference))
        width = _WINDOW_CELLS[grid.ndim] * cell / first.grid.spacing
        product, *energies = (
            gaussian_filter(a.channels * b.channels, (0, *width), truncate=2.5)
            for a, b in ((first, second), (first, first), (second, second))
        )
        intensity, edges = 2 * product / (energies[0] + energies[1] + 1e-3)
        correlation = intensity if signed else np.maximum(np.abs(intensity), edges)
        presence = np.maximum(first.presence, second.presence)
        structure = np.clip(2 * presence / (first.weight + 1e-3), 0, 1)
        counted = correlation[(structure > 0.5) & (first.weight > 0.5)]
        agreement, best = np.quantile(counted, [0.5, 0.75]).tolist() if counted.size else (0.0, 0.0)
        if agreement > _SHARED:
            break
    # Detail is raised to full strength, and so is the noise of an empty background.
    structure *= np.maximum(above_noise(warped, cell), above_noise(reference, cell))
    # Presence reaches further than the window, which has nothing to compare just beside an object.
    structure *= np.minimum((energies[0] + energies[1]).max(0) / _BLANK_ENERGY, 1)
    mismatch = np.clip(1 - correlation / max(agreement, _SHARED), 0, 1)
    structure, mismatch = (interpolate(field, grid.shape) for field in (structure, mismatch))
    counted = (structure > 0.5) & (reference.full_weight > 0.5)
    oddness = _oddness(warped.values, reference.values, counted)
    return LocalMatch(grid, reference.full_weight, structure, mismatch, oddness, agreement, best)


def _oddness(first: Array, second: Array, counted: Array) -> Array:
    """Find values that either image does not explain. A flat lesion has little detail to differ."""
    oddness = np.zeros_like(first)
    for given, found in ((first, second), (second, first)) if counted.sum() > _SHADES else ():
        edges = np.quantile(given[counted], np.linspace(0, 1, _SHADES + 1)[1:-1])
        shades = np.digitize(given[counted], edges)
        knots = (median(i[counted], shades, np.unique(shades)) for i in (given, found))
        residual = (found - np.interp(given, *knots).astype(found.dtype)) * counted
        shading = gaussian_filter(residual, _SHADING * np.array(given.shape), truncate=2)
        miss = np.abs(gaussian_filter(residual - shading * counted, _ODD_WIDTH))
        usual = np.quantile(miss[counted], 0.75) + _LEAST_MISS
        oddness = np.maximum(oddness, np.interp(miss / usual, _ODD_MISSES, (0, 1)))
    return oddness
