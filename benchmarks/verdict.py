"""How often the verdict is right, on real pairs and on the same pairs made to go wrong.

A run counts as right or wrong by its truth, which the solver never sees. Name some sets to run
only those.
"""

import sys
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
from common import data_folder, dice, print_header, print_row
from pairs import pairs

from napari_laglddmm import Image, InputError, read_image, register
from napari_laglddmm.images.image import grid_of
from napari_laglddmm.images.pyramids import small_copy
from napari_laglddmm.io.tables import read_points
from napari_laglddmm.numerics.grids import affine_matrix, apply_affine

# The thresholds were set on the first group alone.
GROUPS = {
    "Used to set thresholds": ("hippocampus", "echo", "stains", "hands", "brain", "abdomen"),
    "Held out": ("heart_mri", "retina", "contrasts", "lung", "histology"),
}
RELATED = ({"brain", "contrasts", "hippocampus"}, {"stains", "histology"}, {"abdomen", "lung"})
FAULTS = ("unrelated", "turned", "mirrored", "shuffled landmarks", "wrong spacing")
DISTANCES = ("auto", "ssd", "mi", "lncc", "ngf", "ncc", "auto")
GRADES = ("good", "check", "failed")
# Runs between these limits are neither right nor wrong. A miss is a share of the diagonal.
RIGHT_DICE, WRONG_DICE, RIGHT_MISS, WRONG_MISS = 0.65, 0.45, 0.02, 0.05
WRONG_RUNS_A_SET = 10
# Wrong runs are made on smaller copies, as they take every iteration that is allowed.
WRONG_CELLS = 2**18


@dataclass(frozen=True)
class Run:
    """`moved` is what was done to the template's world. Unrelated images have no truth."""

    fault: str
    template: Image
    reference: Image
    truth: list[Path]
    moved: Any
    options: dict[str, Any] = field(default_factory=dict)

    def outcome(self, transform: Any) -> str:
        if not self.truth:
            return "wrong"
        if self.truth[0].suffix == ".csv":
            fixed, moving = map(read_points, self.truth)
            found = apply_affine(np.linalg.inv(self.moved), transform.inverse.apply_points(fixed))
            miss = np.linalg.norm(found - moving, axis=1).mean()
            miss /= np.linalg.norm(grid_of(self.reference).extent)
            return "right" if miss < RIGHT_MISS else "wrong" if miss > WRONG_MISS else "neither"
        fixed, moving = map(read_image, self.truth)
        cells = np.argwhere(np.ones(fixed.data.shape, bool))[:: 1 + fixed.data.size // 10**5]
        places = transform.inverse.apply_points(apply_affine(fixed.affine, cells))
        places = np.round(apply_affine(np.linalg.inv(self.moved @ moving.affine), places))
        places = np.clip(places.astype(int) + 1, 0, np.add(moving.data.shape, 1))
        carried, labels = np.pad(moving.data, 1)[*places.T], fixed.data[*cells.T]
        overlap = dice(carried, labels, np.unique(labels)[1:])[1]
        return "right" if overlap > RIGHT_DICE else "wrong" if overlap < WRONG_DICE else "neither"


def files(name: str) -> list[list[Path]]:
    folder = data_folder() / name
    if name == "brain":
        return [
            [folder / f"{who}{end}.nii.gz" for end in ("", "_labels") for who in ("na01", other)]
            for other in ("na02", "na03")
        ]
    if name == "histology":
        roles = ("reference", "template")
        return [[folder / f"{role}{end}" for end in (".jpg", "_landmarks.csv") for role in roles]]
    return pairs(name)


def runs(name: str) -> Iterator[Run]:
    """Yield the set's pairs as they are, and then with each fault and distance in turn."""
    for reference, template, *truth in files(name):
        images = read_image(template), read_image(reference)
        yield Run("none", *images, truth, np.eye(len(images[0].affine)))
    rng = np.random.default_rng(sum(name.encode()))
    distances = np.roll(DISTANCES, rng.integers(len(DISTANCES))).tolist()
    choices = zip(range(WRONG_RUNS_A_SET), cycle(files(name)), cycle(FAULTS), cycle(distances))
    for number, (reference, template, *truth), fault, distance in choices:
        images = (small_copy(read_image(path), WRONG_CELLS) for path in (template, reference))
        yield faulty(
            fault, *images, truth, {"distance": distance}, name, number >= len(FAULTS), rng
        )


def faulty(
    fault: str,
    template: Image,
    reference: Image,
    truth: list[Path],
    options: dict[str, Any],
    name: str,
    second: bool,
    rng: np.random.Generator,
) -> Run:
    """Spoil a pair. The `second` time, it is spoilt in another way."""
    grid = grid_of(template)
    linear, centre = np.eye(grid.ndim), grid.centre
    # The two longest axes, as world axes.
    plane = grid.nearest_world_axes()[np.argsort(grid.shape)[-2:]]
    if fault == "unrelated":
        others = [other for group in GROUPS.values() for other in group]
        others = [other for other in others if not any({name, other} <= kin for kin in RELATED)]
        others = [other for other in others if other != name]
        images = (read_image(files(other)[0][0]) for other in rng.permutation(others))
        other = small_copy(next(i for i in images if len(i.spacing) == grid.ndim), WRONG_CELLS)
        scale = (grid.extent.prod() / grid_of(other).extent.prod()) ** (1 / grid.ndim)
        linear, centre, template, truth = scale * linear, grid_of(other).centre, other, []
    elif fault == "turned":
        linear[np.ix_(plane, plane)] = [[0, -1], [1, 0]] if second else -np.eye(2)
        options |= {"prealign": "none"}
    elif fault == "mirrored":
        linear[plane[int(second)], plane[int(second)]] = -1
        options |= {} if second else {"prealign": "none"}
    elif fault == "wrong spacing":
        linear *= 5 if second else np.where(np.arange(grid.ndim) == plane[0], 3.5, 1)
    else:
        shares = rng.uniform(0.2, 0.8, (6, grid.ndim))
        for role, image, order in (("template", template, 2), ("reference", reference, 0)):
            cells = np.roll(shares, order, 0) * image.data.shape
            options |= {f"{role}_landmarks": apply_affine(image.affine, cells)}
    target = grid_of(reference).centre if fault == "unrelated" else centre
    moved = affine_matrix(linear, target - linear @ centre)
    template = Image(template.data, affine=moved @ template.affine, unit=reference.unit, rgb=False)
    return Run(fault, template, reference, truth, moved, options)


def graded(run: Run) -> tuple[str, str]:
    """Return what the truth says of a run, and what the verdict says."""
    try:
        result = register(run.template, run.reference, **run.options)
    except InputError:
        return "refused", "failed"
    return run.outcome(result.transform), result.verdict.grade


def main(names: list[str]) -> None:
    counts = Counter[tuple[str, str, str]]()
    print_header("Set", "Fault", "Distance", "Truth", "Grade")
    for group, members in GROUPS.items():
        for name in (name for name in members if name in names or not names):
            for run in runs(name):
                outcome, grade = graded(run)
                print_row([name, run.fault, run.options.get("distance", "auto"), outcome, grade])
                if outcome == "wrong" or (outcome, run.fault) == ("right", "none"):
                    counts[group, outcome, grade] += 1
    print_header("Sets", "Runs", "Count", *map(str.capitalize, GRADES))
    for group in GROUPS:
        for outcome in ("right", "wrong"):
            found = [counts[group, outcome, grade] for grade in GRADES]
            print_row([group, outcome, sum(found), *found])


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The registration failed")
    main(sys.argv[1:])
