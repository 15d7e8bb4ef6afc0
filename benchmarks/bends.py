"""Strong synthetic bends of scikit-image's pictures: are they followed, and if not, is that said?

Each pair is a square crop, and the same crop under a sine wave of 3 to 9% of its side.
"""

import warnings
from collections import Counter

import numpy as np
from common import print_header, print_row
from scipy import ndimage
from skimage import color, data
from verdict import WRONG_MISS

from napari_laglddmm import register
from napari_laglddmm.transforms.verdict import GRADES

PICTURES = (
    *("camera", "coins", "immunohistochemistry", "moon", "grass", "astronaut", "text", "cell"),
    *("brick", "gravel", "coffee", "chelsea", "page", "retina", "hubble_deep_field", "rocket"),
)
# The first 64 seeds were in view when the checks were set. These were not.
SEEDS = range(64, 128)


def trial(seed: int) -> tuple[float, str]:
    """Return the mean miss as a share of the diagonal, and the grade."""
    rng, scene = np.random.default_rng(seed), getattr(data, PICTURES[seed % len(PICTURES)])()
    scene = color.rgb2gray(scene) if scene.ndim == 3 else scene / 255
    if min(scene.shape) > 800:
        scene = ndimage.zoom(ndimage.gaussian_filter(scene, 1), 0.5, order=1)
    side = min(int(rng.choice([128, 192, 256])), min(scene.shape) - 40)
    corner = np.reshape([rng.integers(20, n - side - 19) for n in scene.shape], (2, 1, 1))
    cells = np.indices((side, side))
    height, waves = rng.uniform(0.03, 0.09) * side, rng.uniform(0.7, 1.4)
    phases = 2 * np.pi * waves * cells[::-1] / side + rng.uniform(0, 6.3, (2, 1, 1))
    positions, noise = cells + height * np.sin(phases), rng.choice([0.003, 0.01, 0.03])
    template, reference = (
        ndimage.map_coordinates(scene, each + corner, order=1, mode="reflect")
        + noise * rng.normal(size=(side, side))
        for each in (cells, positions)
    )
    result, seen = register(template, reference), ((positions >= 0) & (positions < side)).all(0)
    found = result.transform.inverse.apply_points(cells[:, seen].T[::7])
    miss = np.linalg.norm(found - positions[:, seen].T[::7], axis=1).mean()
    return float(miss / np.hypot(side, side)), result.verdict.grade


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The registration failed")
    counts = Counter((miss > WRONG_MISS, grade) for miss, grade in map(trial, SEEDS))
    print_header("Runs", "Count", *map(str.capitalize, GRADES))
    for name, is_wrong in (("Right", False), ("Wrong", True)):
        found = [counts[is_wrong, grade] for grade in GRADES]
        print_row([name, sum(found), *found])
