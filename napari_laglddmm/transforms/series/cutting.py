"""Tells what cutting did to each section from the specimen's own change of shape.

The first is independent from section to section, and the second is smooth along the stack
(Saalfeld et al., 2012). A track is a point's position in each section. Its smooth part is the
specimen's, found by penalising its steps and its bends, and the rest is the cutting's.
"""

from dataclasses import dataclass
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.ndimage import gaussian_filter
from scipy.sparse import diags_array, eye_array

from napari_laglddmm.numerics.compiled.kernels import Array

# The widths of the blurs that part the tracks into bands, as shares of the lattice's mean side.
_WIDTHS = (0.2, 0.07, 0.025)
# The penalties that are tried, from stiff to loose.
_ON_BENDS, _ON_STEPS = np.logspace(4, -2, 13), np.logspace(2, -3, 6)
_TRACKS_TRIED, _AS_LIKELY = 400, 1.0
_DEGREES_OF_FREEDOM, _ROBUST_ROUNDS = 4, 3


class _Trial(NamedTuple):
    deviance: float
    """Minus twice the logarithm of a track's marginal likelihood."""
    freedom: float
    """The part of that which is the price of a loose smoother."""
    factor: Array


@dataclass(frozen=True, eq=False)
class Cutting:
    """For each band, the sections' weights and the factored matrix that smooths its tracks."""

    smoothers: list[tuple[Array, Array]]

    @classmethod
    def learned(cls, tracks: Array, tissue: Array) -> "Cutting":
        """`tracks` have the shape (sections, 2, *lattice), and count where there is `tissue`."""
        shares = tissue.ravel() / tissue.sum()
        chosen = np.random.default_rng(0).choice(len(shares), _TRACKS_TRIED, p=shares)
        bands = (band.reshape(len(tracks), 2, -1)[..., chosen] for band in _bands(tracks))
        return cls([_smoother(band.reshape(len(tracks), -1)) for band in bands])

    def of(self, tracks: Array) -> Array:
        """Return the part of the tracks that is not smooth along the stack."""
        parts = zip(_bands(tracks), self.smoothers, strict=True)
        rough = (_rough(band.reshape(len(band), -1), *smoother) for band, smoother in parts)
        return np.reshape(sum(rough), tracks.shape)


def _bands(tracks: Array) -> list[Array]:
    """Split by spatial scale. Cutting bends broadly, and the specimen changes in detail too."""
    side = np.sqrt(tracks[0, 0].size)
    blurs = [gaussian_filter(tracks, side * each, mode="nearest", axes=(2, 3)) for each in _WIDTHS]
    return [finer - coarser for coarser, finer in pairwise([0 * tracks, *blurs, tracks])]


def _smoother(tracks: Array) -> tuple[Array, Array]:
    """Take the penalties under which the tracks are most likely.

    A section that is distorted far more than the others counts less, or it would bend them too.
    """
    weights, usual = np.ones(len(tracks)), np.median((np.diff(tracks, axis=0) ** 2).mean(1)) / 2
    for _ in range(_ROBUST_ROUNDS):
        trials = [_tried(tracks, weights, *each) for each in product(_ON_BENDS, _ON_STEPS)]
        # A few sections cannot tell the two apart. Then the stiffest brings them to their mean.
        least = min(each.deviance for each in trials)
        likely = (each for each in trials if each.deviance < least + _AS_LIKELY)
        factor = min(likely, key=lambda each: each.freedom).factor
        smoother, energies = (weights, factor), (_rough(tracks, weights, factor) ** 2).mean(1)
        excess = energies / (usual + 1e-30)
        weights = np.clip((_DEGREES_OF_FREEDOM + 1) / (_DEGREES_OF_FREEDOM + excess), 1e-4, 1)
    return smoother


def _tried(tracks: Array, weights: Array, on_bends: float, on_steps: float) -> _Trial:
    count = len(tracks)
    steps, bends = (eye_array(n - 1, n, k=1) - eye_array(n - 1, n) for n in (count, count - 1))
    penalty = on_bends * bends.T @ bends + on_steps * eye_array(count - 1)
    prior, factor = _factored(penalty), _factored(steps.T @ penalty @ steps + diags_array(weights))
    misfit = (weights[:, None] * tracks * _rough(tracks, weights, factor)).sum()
    freedom = 2 * float(np.log(factor[0]).sum() - np.log(prior[0]).sum())
    return _Trial((count - 1) * np.log(max(misfit, 1e-30)) + freedom, freedom, factor)


def _factored(matrix: Array) -> Array:
    lower = [np.pad(matrix.diagonal(k), (0, k)) for k in range(min(3, matrix.shape[0]))]
    return np.asarray(cholesky_banded(np.array(lower), lower=True))


def _rough(tracks: Array, weights: Array, factor: Array) -> Array:
    return np.asarray(tracks - cho_solve_banded((factor, True), weights[:, None] * tracks))
