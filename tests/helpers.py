"""Synthetic images and checks that many tests share."""

import numpy as np
from scipy import ndimage

from napari_laglddmm import iterate


def texture(shape, seed=0, grain=3.0):
    """Smooth noise in [0, 1]."""
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).random(shape), grain)
    return ((noise - noise.min()) / np.ptp(noise)).astype(np.float32)


def smooth_field(shape, amplitude, seed=1):
    """A displacement of shape (d, *shape) whose largest component is `amplitude`."""
    noise = np.random.default_rng(seed).normal(size=(len(shape), *shape))
    field = ndimage.gaussian_filter(noise, (0, *[max(shape) / 6] * len(shape)))
    return field * amplitude / np.abs(field).max()


def bent(scene, amplitude=2.5):
    """The scene under `smooth_field` of that amplitude."""
    positions = np.indices(scene.shape) + smooth_field(scene.shape, amplitude)
    return ndimage.map_coordinates(scene, positions, mode="nearest")


def sine_bent(scene, height, phase=0.0):
    """The middle of a scene, the same under a sine wave, and the positions that this shows."""
    side = len(scene) * 2 // 3
    cells, margin = np.indices((side, side)), side // 4
    positions = cells + height * np.sin(2 * np.pi * cells[::-1] / side + [[[phase]], [[1.5]]])
    images = (ndimage.map_coordinates(scene, each + margin, order=1) for each in (cells, positions))
    return *images, positions


def warped_pair(shape=(48, 56), amplitude=2.5, seed=0):
    """Template, reference, and the displacement from each template voxel to the reference."""
    reference, field = texture(shape, seed), smooth_field(shape, amplitude, seed + 1)
    places = np.indices(shape) + field
    return ndimage.map_coordinates(reference, places, mode="nearest"), reference, field


def inner_points(shape, margin=6):
    return np.argwhere(np.ones([n - 2 * margin for n in shape])) + margin


def recovery_error(transform, field, margin=6):
    """Mean distance in voxels between a transform and a known displacement."""
    points = inner_points(field.shape[1:], margin)
    expected = points + field[(slice(None), *points.T)].T
    return np.linalg.norm(transform.apply_points(points) - expected, axis=1).mean()


def radius(shape, centre=None, spacing=1.0, axes=1.0):
    centre = (np.array(shape) - 1) / 2 * spacing if centre is None else centre
    return np.linalg.norm((np.stack(np.indices(shape), -1) * spacing - centre) / axes, axis=-1)


def ball(shape, size, centre=None, spacing=1.0, axes=1.0, edge=1.0):
    """A disc or ball with a soft edge."""
    inside = np.clip((size - radius(shape, centre, spacing, axes)) / edge, -30, 30)
    return (1 / (1 + np.exp(-inside))).astype(np.float32)


def gaussian(shape, width, centre=None, spacing=1.0):
    """A Gaussian density of total 1."""
    values = np.exp(-(radius(shape, centre, spacing) ** 2) / (2 * width**2))
    return values / (values.sum() * np.prod(np.broadcast_to(spacing, len(shape))))


def removed(warped, template, reference):
    """The share of the squared difference that is gone."""
    warped, template, reference = (np.asarray(a, float) for a in (warped, template, reference))
    return 1 - ((warped - reference) ** 2).sum() / ((template - reference) ** 2).sum()


def rotation(degrees, ndim=2):
    """A homogeneous rotation in the last two axes."""
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    matrix = np.eye(ndim + 1)
    matrix[-3:-1, -3:-1] = [[cos, -sin], [sin, cos]]
    return matrix


def assert_taylor(function, derivative, steps=(1e-4, 1e-5, 1e-6)):
    """The remainder of `function(h)` must fall about as h^2, where a wrong derivative gives h."""
    base = np.asarray(function(0.0))
    errors = [np.linalg.norm(function(h) - base - h * np.asarray(derivative)) for h in steps]
    assert np.linalg.norm(derivative) > 0
    assert errors[-1] < 1e-3 * steps[-1] * np.linalg.norm(derivative)
    assert errors[-1] < errors[0] * (steps[-1] / steps[0]) ** 1.6


def tissue(shape, seed=0, grain=2.0):
    """Patches of three shades with sharp borders, and a faint texture on top."""
    patches = np.digitize(texture(shape, seed, grain), [0.42, 0.56]) / 2
    return ndimage.gaussian_filter(patches, 0.7) + 0.2 * texture(shape, seed + 50, 1.0)


def mean_miss(transform, start, end):
    return np.linalg.norm(transform.apply_points(start) - end, axis=1).mean()


def prealigned(template, reference, **options):
    """The result as it stands when the pre-alignment ends."""
    aligned = next(step for step in iterate(template, reference, **options) if step.stop_reason)
    assert aligned.level == 0
    return aligned
