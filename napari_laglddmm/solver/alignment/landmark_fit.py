"""The affine map that landmark pairs describe."""

import numpy as np

from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import affine_matrix

# A mirror image must fit this many times better than any rotation, in squared misses.
_CLEARLY_MIRRORED = 4.0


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
