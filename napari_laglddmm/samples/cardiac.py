"""Synthetic gated cardiac PET: a contracting ventricle with blur, noise and known motion."""

import numpy as np
from scipy.ndimage import gaussian_filter

from napari_laglddmm.images.image import Image
from napari_laglddmm.numerics.compiled.kernels import Array

SHAPE = (40, 48, 48)
SPACING = (3.0, 2.5, 2.5)
GATES = 8
_CENTRE = (np.array(SHAPE) - 1) / 2 * SPACING
_SQUEEZE = np.array([0.16, 0.3, 0.3])
_REACH_MM = 38.0
_COUNTS = 1.5e6
FEW_COUNTS = 4e3
_BLUR_MM = 2.8


def to_diastole(points: Array, contraction: float = 1.0) -> Array:
    """Return where tissue at world `points`, at a contraction from 0 to 1, lies when relaxed."""
    offsets = points - _CENTRE
    falloff = np.exp(-(offsets**2).sum(-1, keepdims=True) / _REACH_MM**2)
    return _CENTRE + offsets * (1 + 1.5 * contraction * _SQUEEZE * falloff)


def _relaxed_activity(points: Array) -> Array:
    """A cup of muscle, open at the base, in a faint body."""
    z, y, x = np.moveaxis(points - _CENTRE, -1, 0)
    wall = np.exp(-(((np.sqrt((z / 42) ** 2 + (y / 30) ** 2 + (x / 30) ** 2) - 0.95) / 0.15) ** 2))
    uptake = 1 + 0.2 * np.sin(3 * np.arctan2(y, x)) * np.hypot(y, x) / 30
    body = 0.05 / (1 + np.exp((np.sqrt(z**2 + y**2 + x**2) - 52) / 2))
    return wall * uptake / (1 + np.exp(-(z + 24) / 3)) + body


def gate(contraction: float, seed: int, counts: float = _COUNTS) -> Array:
    """Return one gate. Every gate has the same total."""
    points = np.moveaxis(np.indices(SHAPE), 0, -1) * SPACING
    relaxed = to_diastole(points, contraction)
    squeeze = np.linalg.det(
        np.moveaxis(np.array(np.gradient(relaxed, *SPACING, axis=(0, 1, 2))), 0, -1)
    )
    activity = _relaxed_activity(relaxed) * squeeze
    detected = np.random.default_rng(seed).poisson(activity * (counts / activity.sum()))
    blurred = gaussian_filter(detected.astype(float), _BLUR_MM / np.array(SPACING))
    return (blurred * (counts / blurred.sum())).astype(np.float32)


def pair() -> tuple[Image, Image]:
    """Return systole and diastole."""
    return Image(gate(1.0, 1), SPACING, unit="mm"), Image(gate(0.0, 0), SPACING, unit="mm")


def series(counts: float = _COUNTS) -> tuple[Image]:
    """Return one heartbeat, starting from diastole, with `counts` in each gate."""
    gates = [gate(np.sin(np.pi * i / GATES) ** 2, i, counts) for i in range(GATES)]
    return (Image(np.stack(gates), SPACING, unit="mm"),)
