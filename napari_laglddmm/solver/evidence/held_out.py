"""Tests a level's fit on the next level's finest detail, which the fit has not seen.

Real motion aligns that detail too. Motion that was invented to match noise, or tissue that has no
counterpart, improves only the detail that it was fitted to.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import Grid, apply_affine, to_lanes
from napari_laglddmm.numerics.interpolation.resampling import blur, nearby_variance
from napari_laglddmm.numerics.interpolation.splines import QUADRATIC, SplineGrid, sample_linear
from napari_laglddmm.solver.prepared import PreparedImage
from napari_laglddmm.transforms.maps import FlowMap

_SAMPLES = 40_000
_FAINT = 0.05
# A fit that loses this much of the unseen detail's correlation has followed shading or clutter.
_HARMFUL_LOSS = 0.015
# Neighbouring bands overlap, so a fit to noise passes on up to this share of its own gain. A fit
# to unrelated texture passes on more, as a blob that is matched to another matches at every scale.
_NOISE_LEAKAGE, _TEXTURE_LEAKAGE = 0.15, 0.25
_MOST_NOISE_GAIN = 0.02
_STANDARD_ERRORS = 2.5
_CONFIRMED = 0.35
_LEAST_SHARED = 0.07
# Above this correlation of the finest detail, there is no noise to invent motion from.
_NOISELESS = 0.95


class Finding(NamedTuple):
    harmful: bool
    """The unseen detail agreed clearly better before the fit."""
    moved: bool
    """It agrees better after the fit than leakage explains."""
    shared: bool
    """The two images have it in common."""
    confirmed: bool
    """They have, and it gained well beyond either kind of leakage."""


class Change(NamedTuple):
    before: float
    after: float
    gain: float
    """In Fisher's transform, in which gains count alike at any correlation."""
    error: float
    """The gain's standard error, were the cells independent."""


class Band:
    """The finest detail of both images on one grid, each at about unit contrast everywhere."""

    def __init__(
        self, template: PreparedImage, reference: PreparedImage, grid: Grid, signed: bool
    ) -> None:
        self._template, reference = template.at_resolution_of(grid), reference.on_grid(grid)
        self._signed = signed
        shared = grid.cropped(grid.region_under(template.grid))
        self._points = shared.sample_points(_SAMPLES)
        self._moving = _detail_at(self._template)
        self._fixed, self._weight = _detail_at(reference)(self._points)

    def compare(self, before: FlowMap | None, after: FlowMap) -> Change:
        """Return how the detail's correlation changes from one flow to the other."""
        correlations, influences = [], []
        for flow in (before, after):
            moving, weight = self._moving(flow.move(self._points) if flow else self._points)
            weight = weight * self._weight + 1e-12
            weight /= weight.sum()
            both = np.array([moving, self._fixed], float)
            both = both if self._signed else np.abs(both)
            both -= (both * weight).sum(1, keepdims=True)
            both /= np.sqrt((both**2 * weight).sum(1, keepdims=True)) + 1e-9
            correlations.append(0.999 * float((weight * both[0] * both[1]).sum()))
            # Each point's influence on Fisher's transform of the correlation.
            influence = both[0] * both[1] - correlations[-1] * (both**2).mean(0)
            influences.append(weight * influence / (1 - correlations[-1] ** 2))
        gain = np.arctanh(correlations[1]) - np.arctanh(correlations[0])
        return Change(
            correlations[0],
            correlations[1],
            gain,
            float(np.linalg.norm(influences[1] - influences[0])),
        )


def _detail_at(image: PreparedImage) -> Callable[[Array], tuple[Array, Array]]:
    """Return the function that gives the detail and the weight at world points."""
    grid = image.grid
    detail = image.values - blur(image.values, (grid.spacing.min() / grid.spacing) ** 2 / 4)
    energy = nearby_variance(detail, image.full_weight, 5, 1)
    contrast = np.sqrt(energy + _FAINT * energy.mean() + 1e-30)
    to_blocks = grid.resized(contrast.shape).to_index
    # Quadratic splines blur about equally everywhere, where linear ones blur most between cells.
    splines = SplineGrid(grid.shape, QUADRATIC, np.eye(grid.ndim + 1), detail.dtype)
    table = splines.table(detail, "zero")

    def at(points: Array) -> tuple[Array, Array]:
        cells, blocks = (
            to_lanes(apply_affine(m, points), detail.dtype) for m in (grid.to_index, to_blocks)
        )
        weight = image.weight_at(cells.copy()) ** 4
        return splines.gather(table, cells)[0] / sample_linear(contrast, blocks), weight

    return at


def judge_fit(bands: list[Band], before: FlowMap | None, after: FlowMap) -> Finding:
    """Judge the step from one flow to the next. It was fitted on the first band, not the finer."""
    own, *unseen = (band.compare(before, after) for band in bands)
    fitted, nearest = abs(own.gain), unseen[0]
    sure_gain = nearest.gain - _STANDARD_ERRORS * nearest.error
    shared = nearest.after - _TEXTURE_LEAKAGE * max(own.gain, 0) > _LEAST_SHARED
    is_noiseless = len(unseen) == 1 and nearest.after > _NOISELESS
    return Finding(
        harmful=bool(np.mean([band.before - band.after for band in unseen]) > _HARMFUL_LOSS),
        moved=sure_gain > min(_NOISE_LEAKAGE * fitted, _MOST_NOISE_GAIN) or is_noiseless,
        shared=shared,
        confirmed=shared and nearest.gain > _CONFIRMED * fitted,
    )
