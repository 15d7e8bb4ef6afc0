"""What a label as an extra pair does on real hearts, and the mean as a dim series' reference."""

import sys
import warnings

import numpy as np
from common import dice, print_header, print_row
from pairs import pairs
from scipy import ndimage

from napari_laglddmm import Image, read_image, register, register_series

PARTS = {1: "right ventricle", 2: "myocardium", 3: "left ventricle"}
FRAMES = 12


def labels() -> None:
    """Give the solver one label of three, and score all."""
    scores = {given: [] for given in (None, *PARTS)}
    for files in pairs("heart_mri"):
        reference, template, fixed, moving = map(read_image, files)
        for given, rows in scores.items():
            masks = [Image(i.data == given, affine=i.affine, unit=i.unit) for i in (moving, fixed)]
            result = register(template, reference, extra_pairs=[masks] if given else [])
            moved = result.transform.apply_labels(moving).data
            each = [dice(moved, fixed.data, [part])[0] for part in PARTS]
            rows.append([*each, result.folds, result.verdict.grade == "good"])
    print_header("Given", *PARTS.values(), "Folds", "Good")
    for given, rows in scores.items():
        cells = [f"{value:.3f}" for value in np.mean(rows, 0)[:3]]
        print_row([PARTS.get(given, "none"), *cells, *np.sum(rows, 0)[3:].astype(int)])


def dim_series(shape: tuple[int, ...], counts: float, model: str) -> tuple[np.ndarray, ...]:
    """Return synthetic frames, the way from each voxel of each to the scene, and the object."""
    rng, ndim, cells = np.random.default_rng(0), len(shape), np.indices(shape)
    spots = ndimage.gaussian_filter(rng.normal(size=shape), 2.5)
    radius = np.linalg.norm((cells.T + 0.5) / shape - 0.5, axis=-1).T
    scene = ndimage.gaussian_filter((0.15 + (spots > 0.4 * spots.std())) * (radius < 0.38), 1)
    waves = ndimage.gaussian_filter(rng.normal(size=(2, ndim, *shape)), (0, 0, *[10] * ndim))
    waves *= 1.3 / waves[:, :, radius < 0.38].std()
    frames, ways = [], []
    for phase in np.linspace(0, 2 * np.pi, FRAMES, endpoint=False):
        ways.append(np.cos(phase) * waves[0] + np.sin(phase) * waves[1])
        values = ndimage.map_coordinates(scene, cells + ways[-1], order=1)
        if model == "mass":
            slopes = np.array([np.gradient(part) for part in cells + ways[-1]])
            values *= np.linalg.det(np.moveaxis(slopes, (0, 1), (-2, -1))).clip(0)
        frames.append(rng.poisson(counts * values).astype(np.float32))
    return np.array(frames), np.array(ways), radius < 0.33


def motion_error(transforms: list, ways: np.ndarray, inside: np.ndarray) -> float:
    """Return the mean miss between each frame and the one half a cycle on, in voxels."""
    points, misses = np.argwhere(inside)[::7].astype(float), []

    def in_scene(frame: int, places: np.ndarray) -> np.ndarray:
        moves = [ndimage.map_coordinates(part, places.T, order=1) for part in ways[frame]]
        return places + np.transpose(moves)

    for first in range(FRAMES):
        second, carried = (first + FRAMES // 2) % FRAMES, points
        if transforms:
            carried = transforms[first].then(transforms[second].inverse).apply_points(points)
        misses.append(np.linalg.norm(in_scene(second, carried) - in_scene(first, points), axis=1))
    return float(np.mean(misses))


def mean() -> None:
    warnings.simplefilter("ignore")
    print_header("Frames", "Model", "Peak counts", "Unmoved", "To frame 0", "To the mean", "Total")
    for shape, model, counts in (
        ((96, 96), "intensity", 2),
        ((96, 96), "intensity", 8),
        ((96, 96), "mass", 2),
        ((96, 96), "mass", 8),
        ((40, 40, 40), "mass", 2),
    ):
        frames, ways, inside = dim_series(shape, counts, model)
        stack = Image(frames, (1,) * len(shape))
        runs = [register_series(stack, reference=each, model=model) for each in (0, "mean")]
        errors = [motion_error(t, ways, inside) for t in ([], *(run.transforms for run in runs))]
        kept = runs[1].sum.data.sum(dtype=float) / frames.sum(dtype=float)
        print_row([shape, model, counts, *(f"{e:.2f}" for e in errors), f"{kept:.5f}"])


if __name__ == "__main__":
    for name in sys.argv[1:] or ("labels", "mean"):
        {"labels": labels, "mean": mean}[name]()
