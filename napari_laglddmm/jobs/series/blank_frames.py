"""Finds the frames of a series that show nothing: dropped, or taken with the shutter closed."""

from collections.abc import Sequence

import numpy as np

from napari_laglddmm.images.image import Image
from napari_laglddmm.images.pyramids import small_copy
from napari_laglddmm.job_context import Checkpoint
from napari_laglddmm.numerics.compiled.kernels import Array

_CELLS = 2**12
# White noise stays within this many standard errors of no correlation between neighbours.
_STANDARD_ERRORS = 5.0
# A frame with less than this share of the usual structure is blank, unless it resembles another.
_FAINT, _RESEMBLANCE = 0.02, 0.3


def blank_frames(frames: Sequence[Image], share_a_scale: bool, checkpoint: Checkpoint) -> set[int]:
    """Return the frames that are constant, or hold only noise where the others hold a scene.

    Unless their values `share_a_scale`, as those of other stains and files do not, none is faint.
    """
    scenes = [_centred(frame, checkpoint) for frame in frames]
    blank = {i for i, scene in enumerate(scenes) if not scene.any()}
    structure, significance = np.array([_structure(scene) for scene in scenes]).T
    usual = np.quantile(structure, 0.75, method="higher") if share_a_scale else -np.inf
    lit = np.flatnonzero((structure >= _FAINT * usual) & (significance > 2 * _STANDARD_ERRORS))
    for i, scene in enumerate(scenes if len(lit) else ()):
        nearest = scenes[lit[np.abs(lit - i).argmin()]]
        is_suspect = significance[i] < _STANDARD_ERRORS or structure[i] < _FAINT * usual
        if is_suspect and _resemblance(scene, nearest) < _RESEMBLANCE:
            blank.add(i)
    return blank


def _centred(frame: Image, checkpoint: Checkpoint) -> Array:
    """Return a coarse copy with a mean of zero, which is also where it is not finite."""
    checkpoint()
    values = np.ma.masked_invalid(small_copy(frame, _CELLS).data.squeeze().astype(float))
    varies = values.count() and np.ptp(values.compressed()) > 1e-6 * np.abs(values).max()
    return np.ma.filled(values - values.mean(), 0.0) if varies else np.zeros(values.shape)


def _structure(scene: Array) -> tuple[float, float]:
    """Return the covariance of neighbouring cells, and how many standard errors that is."""
    lines = [np.moveaxis(scene, axis, 0) for axis in range(scene.ndim)]
    products = np.concatenate([(line[1:] * line[:-1]).ravel() for line in lines])
    return products.mean(), products.mean() * np.sqrt(len(products)) / (scene.var() + 1e-300)


def _resemblance(first: Array, second: Array) -> float:
    """Return the highest correlation at any shift, of either sign."""
    from scipy.signal import correlate  # Slow to import, and seldom needed.

    energy = np.sqrt((first**2).sum() * (second**2).sum())
    return float(np.abs(correlate(first, second, method="fft")).max() / (energy + 1e-300))
