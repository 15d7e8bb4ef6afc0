"""A smooth gain that lies on one image and not on the other: a coil's bias field, a vignette."""

from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np

from napari_laglddmm.images.pyramids import at_most
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.interpolation.resampling import coarsen, interpolate, nearby_variance
from napari_laglddmm.numerics.interpolation.splines import sample_linear
from napari_laglddmm.solver.prepared import PreparedImage

_CELLS = 2**16
# Contrast is compared in this many blocks along the longest side.
_BLOCKS = 10
_ROUNDS = 3
_MOST_LOG_GAIN = 3.0
# The gain is used only if it leaves at most this share of the variance that was unexplained.
_MOST_LEFT = 0.6


def with_gain_of(template: PreparedImage, reference: PreparedImage) -> PreparedImage:
    """Return the reference under the gain that gives it the template's contrast, if one does.

    A gain that changes across an edge shifts that edge, and taking out shading does not undo it.
    Its logarithm is fitted as a quadratic, which cannot follow anatomy.
    """
    fixed = reference.on_grid(at_most(reference.grid, _CELLS))
    grid, moving = fixed.grid, template.at_resolution_of(fixed.grid)
    places = grid.points(moving.grid.to_index, moving.values.dtype)
    weight = fixed.full_weight * moving.weight_at(places).reshape(grid.shape)
    moved = sample_linear(moving.values, places).reshape(grid.shape)
    evened, powers = fixed.values, _powers(grid.shape)
    fit = np.zeros(powers.shape[1])
    for _ in range(_ROUNDS):
        fit = fit + _log_gain(moved, evened, weight)
        logarithm = np.einsum("nk,k->n", powers, fit).reshape(grid.shape)
        gain = np.exp(np.clip(logarithm, -_MOST_LOG_GAIN, _MOST_LOG_GAIN))
        # The gain scales values about their true zero, which normalising has moved.
        terms = np.stack([gain * fixed.values, gain, np.ones(grid.shape)], -1)[weight > 0.5]
        slope, offset, _ = _least_squares(terms, moved[weight > 0.5], 1e-6)
        if not slope > 0:
            return reference
        zero = float(-offset / slope)
        evened = (gain * (fixed.values - zero)).astype(moved.dtype)
    before, after = (_unexplained(moved, values, weight) for values in (fixed.values, evened))
    if not after < _MOST_LEFT * before:
        return reference
    gain = interpolate(gain.astype(moved.dtype), reference.grid.shape)
    return replace(reference, values=gain * (reference.values - zero))


def _log_gain(moved: Array, fixed: Array, weight: Array) -> Array:
    """Return the coefficients of a quadratic for the log ratio of contrasts, with a mean of 0."""
    side = max(max(moved.shape) // _BLOCKS, 2)
    first, second = (nearby_variance(values, weight, side, 0) for values in (moved, fixed))
    # A block counts if both images have structure there, however dark.
    counts = coarsen(weight, first.shape).ravel()
    for variance in (first, second):
        counts = counts * (variance / (variance + 0.02 * variance.mean() + 1e-30)).ravel()
    ratios, powers = np.log((first + 1e-12) / (second + 1e-12)).ravel() / 2, _powers(first.shape)
    fit = _least_squares(powers * counts[:, None], ratios * counts, 1e-3)
    fit[0] -= counts @ (powers @ fit) / (counts.sum() + 1e-30)
    return fit


def _least_squares(terms: Array, values: Array, cutoff: float) -> Array:
    """Solve the normal equations. On tall matrices BLAS wakes threads that then crowd out ours."""
    terms = terms.astype(float, copy=False)
    normal, right = np.einsum("ni,nj->ij", terms, terms), np.einsum("ni,n->i", terms, values)
    return np.asarray(np.linalg.lstsq(normal, right, rcond=cutoff**2)[0])


def _powers(shape: tuple[int, ...]) -> Array:
    """Return the monomials up to degree two at each cell, on coordinates from -1 to 1."""
    places = (2 * np.indices(shape).reshape(len(shape), -1).T + 1) / shape - 1
    factors = [np.ones(len(places)), *places.T]
    return np.stack([a * b for a, b in combinations_with_replacement(factors, 2)], 1)


def _unexplained(first: Array, second: Array, weight: Array) -> float:
    """Return one minus the squared correlation."""
    shares = (weight.ravel() + 1e-12) / (weight + 1e-12).sum(dtype=float)
    both = np.array([first.ravel(), second.ravel()], float)
    both -= (both * shares).sum(1, keepdims=True)
    (a, shared), (_, b) = np.einsum("in,jn->ij", both * shares, both)
    return float(1 - shared**2 / (a * b + 1e-30))
