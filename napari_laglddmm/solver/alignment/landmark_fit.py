"""The affine map that landmark pairs describe, and the pair that does not fit it."""

import numpy as np

from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import affine_matrix, apply_affine

# A mirror image must fit this many times better than any rotation, in squared misses.
_CLEARLY_MIRRORED = 4.0
# In units of the landmarks' spread.
_NOTABLE_MISS, _CONSISTENT_MISS = 0.15, 0.1
# A stray pair misses by this many times as much as the others do without it.
_STRAY = 5.0
_MOST_CANDIDATES = 20


def describe_mirror(reference: Array, template: Array) -> bool:
    """Tell whether the points on one side are a mirror image of those on the other."""
    source, target = reference - reference.mean(0), template - template.mean(0)
    if _directions(source) < source.shape[1]:
        return False
    products = target.T @ source
    norms = np.linalg.norm(source) * np.linalg.norm(target)
    shares = np.linalg.svd(products, compute_uv=False) / max(norms, 1e-500)
    mirrored, rotated = 1 - shares.sum() ** 2, 1 - (shares.sum() - 2 * shares[-1]) ** 2
    return bool(np.linalg.det(products) < 0 and rotated > _CLEARLY_MIRRORED * mirrored)


def fit_landmarks(reference: Array, template: Array, motion: str) -> Array:
    """Return the best map from reference to template points, of a kind that they determine."""
    ndim, sign = reference.shape[1], -1 if describe_mirror(reference, template) else 1
    source, target = reference - reference.mean(0), template - template.mean(0)
    directions, linear = _directions(source), np.eye(ndim)
    if motion != "translation" and directions >= ndim - 1:
        left, _, right = np.linalg.svd(target.T @ source)
        left[:, -1] *= sign * np.sign(np.linalg.det(left @ right))
        linear = left @ right
    if motion == "affine" and directions == ndim:
        general = np.linalg.lstsq(source, target)[0].T
        linear = general if sign * np.linalg.det(general) > 1e-5 else linear
    return affine_matrix(linear, template.mean(0) - linear @ reference.mean(0))


def _directions(centred: Array) -> int:
    spread = np.linalg.svd(centred, compute_uv=False)
    return int((spread > 0.05 * spread[0]).sum())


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
    start, end = (p / (p[fitted].var(0).sum() ** 0.5 + 1e-30) for p in (reference, template))
    matrix = fit_landmarks(start[fitted], end[fitted], motion)
    return np.linalg.norm(apply_affine(matrix, start) - end, axis=1)
