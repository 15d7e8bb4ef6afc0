"""Default settings on 14 kinds of real pair. The truth is never given to the solver.

Name some sets to run only those.
"""

import csv
import sys
from collections import Counter
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from common import data_folder, dice, print_header, print_row, timed

from napari_laglddmm import read_image, register
from napari_laglddmm.io.annotations.points import read_points

# Name: the score's unit, and the target.
SETS = {
    "he_shg": ("px", 2),
    "thermal": ("px", 3),
    "retina_multimodal": ("px, median", 4.2),
    "crawling_cells": ("Dice", 0.735),
    "chest_xray": ("Dice", 0.855),
    "contrasts": ("mm", 1.15),
    "retina": ("px", 1.85),
    "stains": ("px", 7.4),
    "hippocampus": ("Dice", 0.8),
    "abdomen": ("Dice", 0.77),
    "heart_mri": ("Dice", 0.845),
    "echo": ("Dice", 0.868),
    "hands": ("mm", 0.38),
    "lung": ("mm", 1.22),
}
COLUMNS = ("reference", "template", "reference_truth", "template_truth")
# greedy and this package both miss it by 14 mm, in the same direction.
DOUBTFUL_LUNG_LANDMARK = 20


def pairs(name: str) -> list[list[Path]]:
    """Return the files of each pair, as in `COLUMNS`. The brains and histology are sets too."""
    folder = data_folder() / name
    if name == "brain":
        endings = product((".nii.gz", "_labels.nii.gz"), ("na01", "{}"))
        names = [f"{who}{ending}" for ending, who in endings]
        return [[folder / each.format(other) for each in names] for other in ("na02", "na03")]
    if folder.is_dir():
        endings = product(
            (".jpg" if name == "histology" else ".mha", "_landmarks.csv"), COLUMNS[:2]
        )
        return [[folder / f"{role}{ending}" for ending, role in endings]]
    folder = data_folder() / "pairs" / name
    with (folder / "pairs.csv").open(newline="") as file:
        return [[folder / row[column] for column in COLUMNS] for row in csv.DictReader(file)]


def overall(name: str, scores: list[float]) -> float:
    """Return a set's score. Where the landmarks themselves are poor, it is the median."""
    return float((np.median if name == "retina_multimodal" else np.mean)(scores))


def score(name: str, transform: Any, reference_truth: Path, template_truth: Path) -> float:
    """Return the mean Dice over labels, or the landmarks' mean distance on the template."""
    if reference_truth.suffix == ".csv":
        moved = transform.inverse.apply_points(read_points(reference_truth).values)
        misses = np.linalg.norm(moved - read_points(template_truth).values, axis=1)
        return float(np.delete(misses, DOUBTFUL_LUNG_LANDMARK if name == "lung" else []).mean())
    fixed = read_image(reference_truth).data
    return dice(
        transform.apply_labels(read_image(template_truth)).data, fixed, np.unique(fixed)[1:]
    )[1]


def row(name: str) -> list[object]:
    figures, distances, grades, cells = [], Counter[str](), Counter[str](), []
    for reference, template, *truth in pairs(name):
        result, seconds = timed(partial(register, read_image(template), read_image(reference)))
        spread = np.log(np.maximum(result.jacobian.data, 1e-6)).std()
        figures.append((score(name, result.transform, *truth), seconds, spread, result.folds))
        distances[result.settings.distance] += 1
        grades[result.verdict.grade] += 1
        cells.append(result.settings.velocity_shrink)
    (unit, target), (_, seconds, spread, folds) = SETS[name], np.mean(figures, 0)
    mean = overall(name, [each[0] for each in figures])
    met = mean >= target if unit == "Dice" else mean <= target
    return [
        name,
        len(figures),
        f"{mean:.4g} {unit}",
        f"{target}{'' if met else ', missed'}",
        round(folds * len(figures)),
        f"{spread:.2f}",
        f"{seconds:.1f} s",
        ", ".join(distances),
        " to ".join(map(str, sorted({min(cells), max(cells)}))),
        grades["good"],
    ]


if __name__ == "__main__":
    for shape in ((40, 40), (24, 24, 24)):
        scene = np.random.default_rng(0).random(shape).cumsum(1)
        register(scene**1.1, scene)  # Loads the kernels.
    print_header(
        "Set",
        "Pairs",
        "Score",
        "Target",
        "Folds",
        "SD of log J",
        "Time a pair",
        "Distance",
        "Velocity cell",
        "Good",
    )
    for chosen in sys.argv[1:] or SETS:
        print_row(row(chosen))
