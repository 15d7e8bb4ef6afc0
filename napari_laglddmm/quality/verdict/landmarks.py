"""Whether landmark pairs agree with each other."""

import numpy as np

from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import apply_affine
from napari_laglddmm.solver.alignment.landmark_fit import fit_landmarks

# In units of the landmarks' spread.
_NOTABLE_MISS, _CONSISTENT_MISS = 0.15, 0.1
# A stray pair misses by this many times as much as the others do without it.
_STRAY = 5.0
_MOST_CANDIDATES = 20


def stray_pair(reference: Array, template: Array) -> int | None:
    """Return the index of a pair that is far from where all the others would put it."""
    count, ndim = reference.shape
    if count < ndim + 2:
        return None
    # An affine map would fit a few pairs closely, whichever they are.
    motion = "affine" if count > 2 * ndim + 2 else "rigid"
    suspects = np.argsort(-_misses(reference, template, np.arange(count), motion))
    trials = []
    for index in suspects[:_MOST_CANDIDATES]:
        others = np.delete(np.arange(count), index)
        misses = _misses(reference, template, others, motion)
        trials.append((misses[others].mean(), misses[index], int(index)))
    usual, miss, stray = min(trials)
    is_stray = usual < _CONSISTENT_MISS and miss > max(_NOTABLE_MISS, _STRAY * usual)
    return stray if is_stray else None


def _misses(reference: Array, template: Array, fitted: Array, motion: str) -> Array:
    """Return each pair's miss under the map of some of them. Both sides are scaled to spread 1."""
    start, end = (
        points / (points[fitted].var(0).sum() ** 0.5 + 1e-30) for points in (reference, template)
    )
    matrix = fit_landmarks(start[fitted], end[fitted], motion)
    return np.linalg.norm(apply_affine(matrix, start) - end, axis=1)
