"""How often the verdict is right, on real pairs and on the same pairs made to go wrong.

A run counts as right or wrong by its truth, which the solver never sees.

Usage: verdict.py [grades | painted | cost] [SET ...]
"""

import sys
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import cycle
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from common import dice, print_header, print_row, timed
from pairs import SETS, pairs
from scipy.ndimage import gaussian_filter, gaussian_gradient_magnitude

from napari_laglddmm import Image, InputError, read_image, register
from napari_laglddmm.images.image import grid_of, with_data
from napari_laglddmm.images.pyramids import small_copy
from napari_laglddmm.io.annotations.points import read_points
from napari_laglddmm.jobs import registration
from napari_laglddmm.numerics.grids import affine_matrix, apply_affine
from napari_laglddmm.transforms.verdict import GRADES

# The limits were set with the right runs of all these sets in view. None is held out.
NAMES = (*SETS, "brain", "histology")
RELATED = (
    {"brain", "contrasts", "hippocampus"},
    {"stains", "histology"},
    {"abdomen", "lung"},
    {"retina", "retina_multimodal"},
)
FAULTS = ("unrelated", "rotated", "mirrored", "shuffled landmarks", "wrong spacing")
DISTANCES = ("auto", "ssd", "mi", "lncc", "ngf", "ncc", "auto")
# Runs between these two Dice are neither right nor wrong. A miss is a share of the diagonal.
RIGHT_DICE, WRONG_DICE, WRONG_MISS = 0.65, 0.45, 0.02
# Wrong runs are made on smaller copies, as they take every iteration that is allowed.
WRONG_CELLS = 2**18
PAINTED_CELLS = 2**20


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
            fixed, moving = (read_points(path).values for path in self.truth)
            found = apply_affine(np.linalg.inv(self.moved), transform.inverse.apply_points(fixed))
            miss = np.linalg.norm(found - moving, axis=1).mean()
            miss /= np.linalg.norm(grid_of(self.reference).extent)
            return "right" if miss < WRONG_MISS else "wrong"
        fixed, moving = map(read_image, self.truth)
        cells = np.argwhere(np.ones(fixed.data.shape, bool))[:: 1 + fixed.data.size // 10**5]
        positions = transform.inverse.apply_points(apply_affine(fixed.affine, cells))
        positions = np.round(apply_affine(np.linalg.inv(self.moved @ moving.affine), positions))
        positions = np.clip(positions.astype(int) + 1, 0, np.add(moving.data.shape, 1))
        carried, labels = np.pad(moving.data, 1)[*positions.T], fixed.data[*cells.T]
        overlap = dice(carried, labels, np.unique(labels)[1:])[1]
        return "right" if overlap > RIGHT_DICE else "wrong" if overlap < WRONG_DICE else "neither"


def runs(name: str) -> Iterator[Run]:
    """Yield the set's pairs as they are, and then with each fault and distance in turn."""
    for reference, template, *truth in pairs(name):
        images = read_image(template), read_image(reference)
        yield Run("none", *images, truth, np.eye(len(images[0].affine)))
    rng = np.random.default_rng(sum(name.encode()))
    distances = np.roll(DISTANCES, rng.integers(len(DISTANCES))).tolist()
    choices = zip(FAULTS, cycle(pairs(name)), distances)
    for fault, (reference, template, *truth), distance in choices:
        images = (small_copy(read_image(path), WRONG_CELLS) for path in (template, reference))
        second = bool(rng.integers(2))
        yield faulty(fault, *images, truth, {"distance": distance}, name, second, rng)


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
    """Spoil a pair. Each fault has a `second` form."""
    grid = grid_of(template)
    linear, centre = np.eye(grid.ndim), grid.centre
    # The two longest axes, as world axes.
    plane = grid.nearest_world_axes()[np.argsort(grid.shape)[-2:]]
    if fault == "unrelated":
        others = [other for other in NAMES if not any({name, other} <= kin for kin in RELATED)]
        others = [other for other in others if other != name]
        images = (read_image(pairs(other)[0][0]) for other in rng.permutation(others))
        other = small_copy(next(i for i in images if len(i.spacing) == grid.ndim), WRONG_CELLS)
        scale = (grid.extent.prod() / grid_of(other).extent.prod()) ** (1 / grid.ndim)
        linear, centre, template, truth = scale * linear, grid_of(other).centre, other, []
    elif fault == "rotated":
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


def graded(run: Run) -> tuple[str, str, tuple[str, ...]]:
    """Return what the truth says of a run, and what the verdict says."""
    try:
        result = register(run.template, run.reference, **run.options)
    except InputError:
        return "refused", "failed", ()
    return run.outcome(result.transform), result.verdict.grade, result.verdict.codes


def painted(name: str, shape: str) -> tuple[float, float]:
    """Paint a lesion or a tear into a reference, in black or white, whichever differs more.

    Return the mean doubt there, and on the rest of the structure.
    """
    reference, template = (small_copy(read_image(p), PAINTED_CELLS) for p in pairs(name)[0][:2])
    values, grid = reference.data.astype(np.float32), grid_of(reference)
    slopes = gaussian_gradient_magnitude(values, 1)
    has_structure = gaussian_filter(slopes, 3) > slopes.mean()
    cells = np.argwhere(has_structure)
    centre = cells[np.linalg.norm(cells - cells.mean(0), axis=1).argmin()]
    radii = np.full(grid.ndim, 0.08 * grid.extent.max())
    radii[-2:] *= (2.5, 0.35) if shape == "tear" else 1
    offsets = (np.moveaxis(np.indices(values.shape), 0, -1) - centre) * grid.spacing
    spot = np.linalg.norm(offsets / radii, axis=-1) < 1
    extremes = np.quantile(values, [0.01, 0.99])
    values[spot] = extremes[np.abs(extremes - values[spot].mean()).argmax()]
    doubt = register(template, with_data(reference, values)).verdict.doubt.data
    return float(doubt[spot].mean()), float(doubt[has_structure & ~spot].mean())


def print_painted(names: list[str]) -> None:
    print_header("Doubt", "In a lesion", "Elsewhere", "In a tear", "Elsewhere")
    for name in names:
        doubts = (*painted(name, "lesion"), *painted(name, "tear"))
        print_row([name, *(f"{doubt:.2f}" for doubt in doubts)])


def print_cost() -> None:
    """Time the search and the verdict within whole calls on the brain pair."""
    images = [read_image(path) for path in pairs("brain")[0][1::-1]]
    spent: dict[str, list[float]] = {"align": [], "graded": []}

    def watch(name: str) -> Any:
        def watched(*arguments: Any) -> Any:
            result, seconds = timed(partial(function, *arguments))
            spent[name].append(seconds)
            return result

        function = getattr(registration, name)
        return patch.object(registration, name, watched)

    with watch("align"), watch("graded"):
        whole = timed(lambda: register(*images).warped, 5)[1]
    search, verdict = (float(np.median(seconds)) for seconds in spent.values())
    print_header("Brain, whole call", "The search adds", "The verdict adds")
    print_row([f"{whole:.1f} s", *(f"{part / (whole - part):.0%}" for part in (search, verdict))])


def print_grades(names: list[str]) -> None:
    counts = Counter[tuple[str, str]]()
    print_header("Set", "Fault", "Distance", "Truth", "Grade", "Codes")
    for name in names:
        for run in runs(name):
            outcome, grade, codes = graded(run)
            distance = run.options.get("distance", "auto")
            print_row([name, run.fault, distance, outcome, grade, " ".join(codes)])
            if outcome == "wrong" or (outcome, run.fault) == ("right", "none"):
                counts[outcome, grade] += 1
    print_header("Runs", "Count", *map(str.capitalize, GRADES))
    for outcome in ("right", "wrong"):
        found = [counts[outcome, grade] for grade in GRADES]
        print_row([outcome, sum(found), *found])


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The registration failed")
    part, *chosen = sys.argv[1:] or ["grades"]
    chosen = chosen or list(NAMES)
    parts = {"grades": print_grades, "painted": print_painted, "cost": lambda _: print_cost()}
    parts[part](chosen)
