"""How far a transform can be trusted, and where. `quality/verdict` makes these."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Literal

import numpy as np

from napari_laglddmm.images.image import Image
from napari_laglddmm.images.space import Space
from napari_laglddmm.io.outputs import atomic
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import Grid
from napari_laglddmm.numerics.interpolation.splines import sample_linear
from napari_laglddmm.numerics.regions import Region
from napari_laglddmm.transforms.fields import Field

GRADES = ("good", "check", "failed")
_MOST_VOXELS_IN_MEMORY = 2**26


@dataclass(frozen=True)
class Remedy:
    """Advice that a click can follow: settings to run again with, or a tool to take up."""

    title: str
    changes: Mapping[str, object] = field(default_factory=dict)
    tool: Literal["landmarks", "mask"] | None = None


@dataclass(frozen=True, eq=False)
class Verdict:
    """`grade` is one of `GRADES`. Each of the `reasons` says what is doubtful and what to try.

    `codes` has a short name for each reason. Its wording may change, and its code does not.
    """

    grade: str
    reasons: tuple[str, ...]
    codes: tuple[str, ...]
    _space: Space = field(repr=False)
    _coarse_doubt: Array = field(repr=False)
    _to_cells: Array = field(repr=False)
    """From the reference's world to the coarse cells, which are 2D if the volume is flat."""
    _remedies: tuple[Remedy, ...] = field(default=(), repr=False)

    @cached_property
    def doubt(self) -> Image:
        """An image on the reference, from 0 where the map is sure to 1."""
        grid = self._space.grid
        values = doubt_field(self, grid)
        data = values.lazy() if grid.size > _MOST_VOXELS_IN_MEMORY else values.whole()
        return Image(data, affine=grid.to_world, unit=self._space.unit, rgb=False)


def uniform_verdict(grade: str, reasons: Mapping[str, str], space: Space) -> Verdict:
    """Return a verdict that was not measured: wholly sure if it is good, or else not at all.

    `reasons` are given by their codes.
    """
    grid = space.grid.resized([2] * space.grid.ndim)
    doubt = np.full(grid.shape, grade != "good", np.float32)
    return Verdict(grade, tuple(reasons.values()), tuple(reasons), space, doubt, grid.to_index)


def remedies_of(verdict: Verdict) -> tuple[Remedy, ...]:
    """Return the remedies that the reasons name, each once."""
    return tuple({remedy.title: remedy for remedy in verdict._remedies}.values())


def with_remedies(verdict: Verdict, remedies: Sequence[Remedy]) -> Verdict:
    return replace(verdict, _remedies=tuple(remedies))


def doubt_cells(verdict: Verdict) -> tuple[Array, Array]:
    """Return the doubt as it is kept: coarse cells, and the matrix from the world to them."""
    return verdict._coarse_doubt, verdict._to_cells


def doubt_field(verdict: Verdict, grid: Grid) -> Field:
    """Return the doubt on any grid in the reference's world."""
    return Field(_DoubtOn(verdict._coarse_doubt, verdict._to_cells, grid), grid, (), np.dtype("f4"))


@dataclass(frozen=True)
class _DoubtOn:
    coarse: Array
    to_cells: Array
    grid: Grid

    def __call__(self, region: Region) -> Array:
        part, ndim = self.grid.cropped(region), self.coarse.ndim
        to_cells = np.insert(self.to_cells, [ndim] * (part.ndim - ndim), 0, axis=0)
        places = part.points(to_cells, np.float32)
        # Beyond the coarse cells, the template has nothing to show.
        limits = np.array(self.coarse.shape)
        outside = (np.abs(places[:, :ndim] - (limits - 1) / 2) > limits / 2).any(1)
        return np.clip(sample_linear(self.coarse, places) + outside, 0, 1).reshape(part.shape)


def chained(own: Verdict, earlier: Verdict, reason: str) -> Verdict:
    """Return the verdict of a chain's worse link. Add `reason` if the earlier is in doubt."""
    worst = max(own, earlier, key=lambda each: GRADES.index(each.grade))
    if earlier.grade == "good":
        return worst
    return replace(worst, reasons=(*own.reasons, reason), codes=(*own.codes, "chained"))


def with_finding(verdict: Verdict, grade: str, code: str, reason: str) -> Verdict:
    """Return the verdict with one more reason, and at best that grade. Its doubt rises too."""
    return replace(
        verdict,
        grade=max(grade, verdict.grade, key=GRADES.index),
        reasons=(*verdict.reasons, reason),
        codes=(*verdict.codes, code),
        _coarse_doubt=(1 + verdict._coarse_doubt) / 2,
    )


def on_space(verdict: Verdict, space: Space) -> Verdict:
    """Return the verdict with its doubt on another grid of the same world."""
    return replace(verdict, _space=space)


def tally(grades: Sequence[str]) -> str:
    """Count grades in words: "3 good, 1 failed"."""
    names = {"check": "to check"}
    return ", ".join(f"{grades.count(g)} {names.get(g, g)}" for g in GRADES if g in grades)


def save_verdict(verdict: Verdict, path: Path) -> None:
    """Keep a verdict beside a finished part of a job."""
    words = np.array([verdict.grade, *verdict.reasons])
    with atomic(path) as scratch:
        np.savez_compressed(
            scratch, words, verdict._coarse_doubt, verdict._to_cells, np.array(verdict.codes, str)
        )


def load_verdict(path: Path, space: Space) -> Verdict:
    with path.open("rb") as file, np.load(file) as stored:
        words, doubt, to_cells, *codes = stored.values()
    grade, *reasons = words.tolist()
    # Release 0.2.0 saved no codes.
    names = codes[0].tolist() if codes else ["unknown"] * len(reasons)
    return Verdict(grade, tuple(reasons), tuple(names), space, doubt, to_cells)
