"""How much each mode moves, and how long its motion lasts, as the movie's own frames show.

A frame's `evidence` is its Hessian times the amplitudes that its images alone would ask for.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solveh_banded

from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.transforms.series.basis import roughness
from napari_laglddmm.transforms.series.modes import Modes

_UPDATES = 12
# A mode is kept if its motion exceeds what noise would feign by this many standard errors.
_STANDARD_ERRORS = 2.5
_LONGEST_MEMORY = 0.99


class Marginal(NamedTuple):
    """What the images say of the modes, whatever the shift."""

    hessian: Array
    follow: Array
    """How the best shift changes with the amplitudes."""

    @classmethod
    def of(cls, hessian: Array, shifts: int) -> "Marginal":
        """The first rows of `hessian` are those of the shifts."""
        own, mixed = hessian[:shifts, :shifts], hessian[:shifts, shifts:]
        follow = -np.linalg.pinv(own, 1e-6) @ mixed
        return cls(hessian[shifts:, shifts:] + mixed.T @ follow, follow)

    def evidence(self, pulls: Array, gains: Array, amplitudes: Array) -> Array:
        """`pulls` are those on the shifts and the modes, a row for each frame."""
        count = len(self.follow)
        left = pulls[:, count:] + pulls[:, :count] @ self.follow
        return gains[:, None] * left + gains[:, None] ** 2 * (amplitudes @ self.hessian)


def true_evidence(
    hessian: Array, shared: Array, pulls: Array, amplitudes: Array
) -> tuple[Array, Array]:
    """Return a Hessian of the modes and the evidence, without what the reference's noise feigns.

    The pulls' noise follows the `hessian`, but they answer a motion only as the `shared` one does.
    Otherwise a mode that the scene cannot show, such as the rotation of a disc, would seem to move.
    """
    shifts = pulls.shape[1] - amplitudes.shape[1]
    marginal = Marginal.of(hessian, shifts)
    both = np.vstack([marginal.follow, np.eye(amplitudes.shape[1])])
    answer, noise = both.T @ shared @ both, marginal.hessian
    ridge = (1e-6 * np.trace(noise) + 1e-30) / max(len(noise), 1)
    gain = np.linalg.solve(noise + ridge * np.eye(len(noise)), answer)
    return answer @ gain, (pulls @ both + amplitudes @ answer) @ gain


def smooth_variances(modes: Modes, size: float) -> Array:
    """Return a first guess: smooth motion, whose root mean square is `size`."""
    shares = (np.pi**2 + roughness(modes)) ** -1.5 if len(modes) else np.zeros(0)
    return size**2 * shares / (shares.sum() or 1)


def learned_variances(hessian: Array, evidence: Array, variances: Array) -> Array:
    """Return the variances under which the frames are most likely (MacKay, 1992).

    A mode that moves no more than noise would make it seem to gets 0.
    """
    least = _STANDARD_ERRORS * np.sqrt(2 / len(evidence))
    variances, kept = variances.copy(), np.arange(len(variances))
    for update in range(_UPDATES):
        deviations = np.sqrt(variances[kept])
        scaled = hessian[np.ix_(kept, kept)] * np.outer(deviations, deviations)
        posterior = np.linalg.inv(scaled + np.eye(len(kept)))
        means = (evidence[:, kept] * deviations) @ posterior
        determined = np.maximum(1 - posterior.diagonal(), 1e-9)
        variances[kept] *= np.maximum((means**2).mean(0) / determined, 1e-3)
        # The first updates can be far off, so modes are dropped in the later ones.
        kept = kept[determined > (1 - determined) * least * (2 * update // _UPDATES)]
    return variances * np.isin(np.arange(len(variances)), kept)


def smoothed(hessian: Array, evidence: Array, weights: Array, variances: Array) -> Array:
    """Return each frame's amplitudes, given its neighbours' evidence too.

    Frame t's Hessian is `weights[t] * hessian`. Each mode is taken to keep a share of its motion
    from one frame to the next, so a frame leans on its neighbours as far as it is dim.
    """
    deviations = np.sqrt(variances)
    values, vectors = np.linalg.eigh(hessian * np.outer(deviations, deviations))
    vectors = vectors * deviations[:, None]
    evidence, firmness = evidence @ vectors, np.outer(weights, values.clip(0))
    alone, determined = evidence / (1 + firmness), firmness / (1 + firmness)
    # Scaled by its own spread, so that a wrong variance does not pass for memory. Large modes count
    # for more, since a small one may be noise, which has none.
    sizes = (vectors**2).sum(0)
    spread = (alone**2).sum(0) @ sizes / (determined.sum(0) @ sizes + 1e-30)
    found, expected = ((each[1:] * each[:-1]).sum(0) @ sizes for each in (alone, determined))
    memory = np.clip(found / (spread * expected + 1e-30), 0, _LONGEST_MEMORY)
    prior = np.outer([-memory, 1 + memory**2], np.ones(len(evidence)))
    prior[1, [0, -1]] = 1
    prior /= 1 - memory**2
    for own, firm in zip(evidence.T, firmness.T, strict=True):
        own[:] = solveh_banded(prior + np.outer([0, 1], firm), own)
    return evidence @ vectors.T
