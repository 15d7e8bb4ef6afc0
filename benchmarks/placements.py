"""Finding a known rotation, scale and overlap, on real images that are changed synthetically.

The 2D images come with scikit-image. The volumes need LAGLDDMM_DATA.
"""

import sys
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from common import data_folder, print_header, print_row, timed
from scipy import ndimage
from scipy.spatial.transform import Rotation
from skimage import color, data

from napari_laglddmm import Image, read_image, register
from napari_laglddmm.images.pyramids import small_copy

PICTURES = ("camera", "coins", "immunohistochemistry", "moon", "grass", "astronaut", "text", "cell")
VOLUMES = ("brain/na03.nii.gz", "lung/reference.mha", "pairs/abdomen/s02.nii.gz")
# The share of the whole's side that the part covers, how far it is off centre, and the scale.
CHANGES = {
    "rotation": (1.0, 0.0, False),
    "rotation and scale": (1.0, 0.0, True),
    "rotated part": (0.35, 0.25, False),
    "rotated and scaled part": (0.45, 0.2, True),
    "half an overlap": (0.66, 0.33, False),
    "rotation, other contrast": (1.0, 0.0, False),
}
FOUND_VOXELS = 1.5


def scenes(ndim: int) -> Iterator[tuple[str, Any]]:
    for name in PICTURES if ndim == 2 else VOLUMES:
        if ndim == 2:
            values = getattr(data, name)()
            image = small_copy(Image(color.rgb2gray(values) if values.ndim == 3 else values), 2**17)
        else:
            image = read_image(data_folder() / name)
        spacing = np.array(image.spacing)
        cell = max((image.data.size * spacing.prod() / 2**18) ** (1 / ndim), spacing.min())
        smooth = ndimage.gaussian_filter(image.data.astype(float), 0.3 * cell / spacing)
        values = ndimage.zoom(smooth, spacing / cell, order=1)
        yield name, (values - values.min()) / np.ptp(values)


def trial(scene: Any, change: str, seed: int) -> tuple[float, float]:
    """Return the mean error in the coarser image's voxels, and the seconds."""
    rng, ndim, shape = np.random.default_rng(seed), scene.ndim, np.array(scene.shape)
    share, offset, scaled = CHANGES[change]
    scale = 2 ** rng.uniform(-1, 1) if scaled else 1.0
    rotation = (
        Rotation.from_rotvec([0, 0, rng.uniform(-np.pi, np.pi)])
        if ndim == 2
        else Rotation.random(rng=rng)
    )
    linear, whole = rotation.as_matrix()[:ndim, :ndim] * scale, scene
    sides = np.round((share + 0.2 * (ndim == 3 and share < 0.5)) * shape / scale).astype(int)
    centre = (shape - 1) / 2 + offset * shape * rng.uniform(-1, 1, ndim) / (ndim - 1)
    if change == "half an overlap":
        linear, sides = np.eye(ndim), np.append(shape[:-1], sides[-1])
        whole, centre = (
            scene[..., : sides[-1]],
            np.append(shape[:-1] / 2, shape[-1] - sides[-1] / 2),
        )
    shift = centre - linear @ (sides - 1) / 2
    bend = ndimage.gaussian_filter(rng.normal(size=(ndim, *sides)), (0, *sides / 5))
    positions = np.tensordot(linear, np.indices(sides), 1) + 1.5 * bend / np.abs(bend).max()
    positions += shift.reshape(-1, *[1] * ndim)
    part = ndimage.map_coordinates(
        ndimage.gaussian_filter(scene, max(scale - 1, 0) / 2), positions, order=1
    )
    if "contrast" in change:
        part = np.where(part > 0, np.abs(part - np.median(scene[scene > 0.1])), 0)
    part = np.where(part > 0, part + 0.01 * rng.normal(size=sides), 0)

    images = [Image(array, rgb=False) for array in (part, whole)]
    result, seconds = timed(partial(register, *images[:: 1 if seed % 2 else -1]))
    transform = result.transform if seed % 2 else result.transform.inverse
    seen = ndimage.map_coordinates(whole, positions, order=1) > 0.1
    cells, truth = np.argwhere(seen)[::37], positions[:, seen].T[::37]
    error = np.linalg.norm(transform.apply_points(cells) - truth, axis=1).mean()
    return float(error / max(scale, 1)), seconds


def table(ndim: int, repeats: int) -> None:
    print_header(f"{ndim}D", "Found", "Median error", "Median time", "Missed")
    for number, change in enumerate(CHANGES):
        runs = {
            f"{name} {repeat}": trial(scene, change, 100 * number + 10 * repeat + i + repeat)
            for i, (name, scene) in enumerate(scenes(ndim))
            for repeat in range(repeats)
        }
        errors, seconds = np.transpose(list(runs.values()))
        missed = [
            f"{name}: {error:.1f}" for name, (error, _) in runs.items() if error > FOUND_VOXELS
        ]
        found = f"{len(runs) - len(missed)} of {len(runs)}"
        print_row(
            [
                change,
                found,
                f"{np.median(errors):.2f}",
                f"{np.median(seconds):.1f} s",
                ", ".join(missed),
            ]
        )


if __name__ == "__main__":
    for dimensions in map(int, sys.argv[1:] or "23"):
        table(dimensions, 2 if dimensions == 2 else 1)
