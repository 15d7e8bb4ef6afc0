"""Synthetic movies with a known motion."""

import numpy as np
from helpers import texture
from scipy import ndimage


def spots(shape, centres, brightness=1.0, width=2.5):
    rows, columns = (
        np.exp(-((np.arange(n) - c[:, None]) ** 2) / (2 * width**2))
        for n, c in zip(shape, centres.T, strict=True)
    )
    return (rows.T * brightness) @ columns


def shaking(count=40, shape=(96, 112), photons=10.0, bend=1.0, memory=0.0, seed=0, scene_at=None):
    """Return counts, and `truth(frame, points)`, which takes a frame's points to the scene."""
    rng, ndim = np.random.default_rng(seed), len(shape)
    sizes = np.where(np.array(shape) > 30, 1, 0.2 * (np.array(shape) > 1))
    shakes, bends = 2 * sizes * rng.normal(size=(count, ndim)), rng.normal(size=(count, 2, ndim))
    for frame in range(1, count):
        bends[frame] = memory * bends[frame - 1] + (1 - memory**2) ** 0.5 * bends[frame]
    still = np.exp(3 * texture(shape, seed, 1.5) - 1.5)

    def truth(frame, points):
        waves = np.sin(5 * points[:, -2:] / shape[-2:] + 1)
        return points + shakes[frame] + bend * sizes * (waves @ bends[frame])

    cells = np.argwhere(np.ones(shape))
    scenes = (still + (scene_at(t) if scene_at else 0) for t in range(count))
    seen = [
        ndimage.map_coordinates(scene, truth(t, cells).T, order=1, mode="mirror").reshape(shape)
        for t, scene in enumerate(scenes)
    ]
    return rng.poisson(photons * np.array(seen)).astype(np.uint16), truth


def motion_left(series, truth, frames=None, spacing=1):
    """Return how far the scene under a pixel of the result lies from its mean position."""
    shape = np.array(series.transforms[0].geometry.target.grid.shape)
    points = np.random.default_rng(0).uniform(0.15, 0.85, (60, len(shape))) * (shape - 1)
    frames = range(len(series.transforms)) if frames is None else frames
    places = np.array(
        [
            truth(t, series.transforms[t].inverse.apply_points(points * spacing) / spacing)
            for t in frames
        ]
    )
    return np.linalg.norm(places - places.mean(0), axis=-1).mean()


def crawling(count, speed, drift, shape=(96, 96), photons=100, seed=0):
    """Return frames of cells that crawl in pairs of opposite ways, and the cells' positions."""
    rng = np.random.default_rng(seed)
    starts = rng.uniform(-60, 60 + max(shape), (300, 2))
    speeds = speed * rng.normal(size=(150, 2)).repeat(2, 0) * np.tile([[1], [-1]], (150, 1))
    tracks = np.array([starts + t * speeds + drift[t] for t in range(count)])
    frames = [rng.poisson(photons * (0.05 + spots(shape, cells))) for cells in tracks]
    return np.array(frames), tracks
