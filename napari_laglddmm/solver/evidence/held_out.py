"""Tests a level's fit on the next level's finest detail, which the fit has not seen.

Real motion aligns that detail too. Motion that was invented to match noise, or tissue that has no
counterpart, improves only the detail that it was fitted to.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.threads import run_tasks
from napari_laglddmm.numerics.grids import Grid, affine_matrix, move_points, to_lanes
from napari_laglddmm.numerics.interpolation.resampling import blur, nearby_variance
from napari_laglddmm.numerics.interpolation.splines import QUADRATIC, SplineGrid, sample_linear
from napari_laglddmm.solver.prepared import PreparedImage
from napari_laglddmm.transforms.maps import FlowMap

_SAMPLES = 25_000
_FAINT = 0.05
# A fit that loses this much of the unseen detail's correlation has followed shading or clutter.
_HARMFUL_LOSS = 0.015
# Neighbouring bands overlap, so a fit to noise passes on up to this share of its own gain. A fit
# to unrelated texture passes on more, as a blob that is matched to another matches at every scale.
_NOISE_LEAKAGE, _TEXTURE_LEAKAGE = 0.13, 0.2
_MOST_NOISE_GAIN = 0.015
_STANDARD_ERRORS = 2.5
_CONFIRMED = 0.3
# This gain leaves a third of the unexplained variance, which no fit to noise can do.
_DECISIVE_GAIN, _LEAST_KEPT = 0.55, 0.4
# A fit to noise gains up to this on the plain values one level finer, and two levels finer.
_CLEAR_GAINS = (0.2, 0.05)
_LEAST_SHARED = 0.07
# A small image has too few cells to be sure. Fewer errors suffice where the detail is no noise.
_WELL_SHARED, _LIKELY_ERRORS = 0.45, 1.5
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
    agreement: float
    """Its correlation after the fit."""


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
        self._signed = signed
        centres = grid.cropped(grid.region_under(template.grid)).sample_points(_SAMPLES)
        steps = grid.to_world[:-1, :-1].T
        # Each centre, then its neighbours: the detail is taken after warping, which rescales it.
        points = (centres[:, None] + [0 * steps[0], *steps, *-steps]).reshape(-1, grid.ndim)
        along = np.tile((grid.spacing.min() / grid.spacing) ** 2, 2)
        laplacian = np.append(1.0, -along / along.sum())
        moving, fixed = run_tasks(
            [
                lambda: _Sampler(template.at_resolution_of(grid), laplacian, points),
                lambda: _Sampler(reference.on_grid(grid), laplacian, points),
            ]
        )
        # One level's fit is the next level's start.
        self._moving, (self._fixed, self._weight) = lru_cache(2)(moving), fixed(None)

    def correlation(self, flow: FlowMap | None) -> float:
        """Return the correlation of the detail under a flow."""
        fields, weight = self._moving(flow)
        both = np.array([fields[0], self._fixed[0]], float)
        weights = [weight * self._weight + 1e-12] * 2
        return _change([both if self._signed else np.abs(both)] * 2, weights).after

    def compare(self, before: FlowMap | None, after: FlowMap | None) -> tuple[Change, Change]:
        """Return how the correlations of the detail, and of the plain values, change."""
        samples = [self._moving(flow) for flow in (before, after)]
        weights = [weight * self._weight + 1e-12 for _, weight in samples]
        detail, plain = (
            [np.array([fields[i], self._fixed[i]], float) for fields, _ in samples] for i in (0, 1)
        )
        return _change(detail if self._signed else list(map(np.abs, detail)), weights), _change(
            plain, weights
        )


def _change(pairs: list[Array], weights: list[Array]) -> Change:
    correlations, influences = [], []
    for both, weight in zip(pairs, weights, strict=True):
        weight = weight / weight.sum()
        both = both - (both * weight).sum(1, keepdims=True)
        both /= np.sqrt((both**2 * weight).sum(1, keepdims=True)) + 1e-9
        correlations.append(0.999 * float((weight * both[0] * both[1]).sum()))
        # Each point's influence on Fisher's transform of the correlation.
        influence = both[0] * both[1] - correlations[-1] * (both**2).mean(0)
        influences.append(weight * influence / (1 - correlations[-1] ** 2))
    before, after = correlations
    error = math.sqrt(((influences[1] - influences[0]) ** 2).sum())
    return Change(before, after, math.atanh(after) - math.atanh(before), error)


class _Sampler:
    """Gives an image's Laplacian over its contrast nearby, its value and its weight, at points."""

    def __init__(self, image: PreparedImage, laplacian: Array, points: Array) -> None:
        self._image, self._laplacian, grid = image, laplacian, image.grid
        detail = image.values - blur(image.values, (grid.spacing.min() / grid.spacing) ** 2 / 4)
        energy = nearby_variance(detail, image.full_weight, 5, 1)
        self._contrast = np.sqrt(energy + _FAINT * energy.mean() + 1e-30)
        self._to_blocks = grid.resized(energy.shape).to_index @ grid.to_world
        # Linear splines would blur most between cells, and favour maps that end there.
        self._splines = SplineGrid(grid.shape, QUADRATIC, np.eye(grid.ndim + 1), detail.dtype)
        self._table = self._splines.table(image.values, "edge")
        self._from_centre = to_lanes(points - grid.centre, detail.dtype)

    def __call__(self, flow: FlowMap | None) -> tuple[Array, Array]:
        grid = self._image.grid
        places, pending = (self._from_centre.copy(), affine_matrix(np.ones(grid.ndim), grid.centre))
        if flow is not None:
            places, pending = (
                flow.trace(move_points(flow.grid.to_index @ pending, places)),
                flow.grid.to_world,
            )
        move_points(grid.to_index @ pending, places)
        centres = places[:: len(self._laplacian)].copy()
        values = self._splines.gather(self._table, places)[0].reshape(len(centres), -1)
        weight = self._image.weight_at(centres) ** 4
        contrast = sample_linear(self._contrast, move_points(self._to_blocks, centres))
        detail = np.einsum("k,nk->n", self._laplacian, values) / contrast
        return np.array([detail, values[:, 0]]), weight


def judge_fit(bands: list[Band], before: FlowMap | None, after: FlowMap) -> Finding:
    """Judge the step from one flow to the next. It was fitted on the first band, not the finer."""
    (own, *unseen), plain = zip(*(band.compare(before, after) for band in bands), strict=True)
    # A large motion is only roughly right on a coarse level, so it is judged on the plain values.
    if plain[-1].gain > _DECISIVE_GAIN and unseen[0].after > _LEAST_KEPT * unseen[0].before:
        return Finding(
            harmful=False, moved=True, shared=True, confirmed=True, agreement=unseen[0].after
        )
    fitted, nearest = abs(own.gain), unseen[0]
    sure_gain = nearest.gain - _STANDARD_ERRORS * nearest.error
    shared = nearest.after - _TEXTURE_LEAKAGE * max(own.gain, 0) > _LEAST_SHARED
    is_noiseless = len(unseen) == 1 and nearest.after > _NOISELESS
    confirmed = shared and nearest.gain > _CONFIRMED * fitted
    is_likely = nearest.after > _WELL_SHARED and nearest.gain > _LIKELY_ERRORS * nearest.error
    return Finding(
        harmful=bool(np.mean([band.before - band.after for band in unseen]) > _HARMFUL_LOSS),
        moved=sure_gain > min(_NOISE_LEAKAGE * fitted, _MOST_NOISE_GAIN)
        or is_noiseless
        or (confirmed and is_likely)
        or plain[-1].gain - _STANDARD_ERRORS * plain[-1].error > _CLEAR_GAINS[len(unseen) - 1],
        shared=shared,
        confirmed=confirmed,
        agreement=nearest.after,
    )


def together(findings: list[Finding]) -> Finding:
    """Join the findings on several channels, the main one first. Any may bear a motion out."""
    harmful, moved, shared, confirmed, agreement = zip(*findings, strict=True)
    return Finding(
        harmful[0] and not any(moved[1:]), any(moved), any(shared), any(confirmed), agreement[0]
    )
