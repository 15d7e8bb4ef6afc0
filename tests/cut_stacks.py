"""Synthetic serial sections with a known cutting."""

import numpy as np
from helpers import rotation
from scipy import ndimage


def cut(count=7, side=88, growth=0.0, bend=1.0, angle=20, change=6.0, seed=0, sizes=None):
    """Return sections, and `truth(section, points)`, which takes their points to the specimen.

    It is a blob that widens by `growth` a section. Its texture lasts for `change` sections.
    """
    rng = np.random.default_rng(seed)
    grain = ndimage.gaussian_filter(
        rng.normal(size=(count, side, side)), (change, 2, 2), mode="wrap"
    )
    grain = 0.6 + 0.15 * (grain - grain.mean()) / grain.std()
    shapes = sizes or [(side, side)] * count
    turns = [rotation(each)[:2, :2] for each in rng.uniform(-angle, angle, count)]
    shifts, bends = rng.uniform(-3, 3, (count, 2)), rng.normal(0, bend, (count, 2, 2))

    def truth(section, points):
        centred = (points - (np.array(shapes[section]) - 1) / 2) @ turns[section] + shifts[section]
        return centred + np.cos(6 * centred / side) @ bends[section]

    sections = []
    for section, shape in enumerate(shapes):
        places = truth(section, np.argwhere(np.ones(shape))) / (1 + growth * (section - count / 2))
        values = ndimage.map_coordinates(grain[section], places.T + side / 2, order=1)
        turn = np.arctan2(*places.T)
        inside = np.clip(
            side * (0.35 + 0.04 * np.sin(3 * turn) + 0.03 * np.cos(2 * turn + 1))
            - np.hypot(*places.T),
            0,
            1,
        )
        sections.append((inside * values + rng.normal(0, 0.01, len(values))).reshape(shape))
    return [each.astype(np.float32) for each in sections], truth


def in_specimen(series, truth, sections, spacing=1):
    """Return where some points of the canvas lie in the specimen, as each section has it."""
    first, offsets = series.transforms[sections[0]], 6.0 * np.argwhere(np.ones((7, 7))) - 18
    middle = (np.array(first.geometry.source.grid.shape) - 1) / 2
    points = first.apply_points((middle + offsets) * spacing)
    back = (series.transforms[i].inverse.apply_points(points) / spacing for i in sections)
    return np.array([truth(i, each) for i, each in zip(sections, back, strict=True)])


def scatter(series, truth, sections=None, spacing=1):
    """Return how far those points lie from a straight line along the stack."""
    sections = list(range(len(series.transforms)) if sections is None else sections)
    places = in_specimen(series, truth, sections, spacing).reshape(len(sections), -1)
    slope, start = np.polyfit(sections, places, 1)
    misses = places - start - np.outer(sections, slope)
    return np.linalg.norm(misses.reshape(len(sections), -1, 2), axis=-1).mean()
