"""Finds where one image may lie on the other: at any rotation and scale, in whole or in part."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from itertools import chain
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from napari_laglddmm.job_context import Checkpoint
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.threads import run_tasks
from napari_laglddmm.numerics.grids import affine_matrix
from napari_laglddmm.solver.agreement.measure import SCALES, PyramidPair, scale_of
from napari_laglddmm.solver.alignment.affine_fit import refine
from napari_laglddmm.solver.alignment.poses import nearest_rotation, rotation_angles, rounds
from napari_laglddmm.solver.alignment.shifts import SAME, ShiftSearch

# In each round, this many poses are refined for their promise, and as many to learn of chance.
_REFINED = 4
_REFINED_CELLS = 2**13
# In units of the smaller image: poses further apart are unrelated, as no flow bridges them.
REACH = 0.7
# Above this agreement no other pose could be clearly better.
CLOSE_POSE = 0.75
# Multiples of another pose's evidence, or of chance's.
CLEAR_LEAD, LIKELY, _CERTAIN = 1.25, 1.5, 2.0
# What a pose must gain over the one as given, for each radian (up to one) and each octave of scale.
_PER_RADIAN, _PER_OCTAVE = 0.1, 0.2


class Scope(NamedTuple):
    """The poses that are searched: "rigid" or "affine" ones, and perhaps their mirror images."""

    kind: str = "affine"
    mirror: bool = False


class Candidate(NamedTuple):
    """A map from reference to template, and the root of the evidence for it on all scales."""

    matrix: Array
    evidence: float
    score: float = 0.0
    """The measure's score on the best of those scales."""

    @property
    def merit(self) -> float:
        """The evidence, allowing for large rotations and scales being less likely."""
        return float(self.evidence / _unlikeliness(self.matrix))

    @property
    def is_mirrored(self) -> bool:
        return bool(np.linalg.det(self.matrix) < 0)


@dataclass(frozen=True)
class Candidates:
    """The start as given, refined, and all distinct poses that were found, by their merit."""

    pair: PyramidPair
    given: Candidate
    ranked: list[Candidate]

    def rivals(self, matrix: Array, apart: float) -> list[Candidate]:
        """Return the poses that differ from `matrix`."""
        return [each for each in self.ranked if not self.are_near(matrix, each.matrix, apart)]

    def nearest(self, matrix: Array, reach: float) -> Candidate:
        """Return the best pose within reach of `matrix`, or else that map itself."""
        near = (each for each in self.ranked if self.are_near(matrix, each.matrix, reach))
        found = max(near, key=attrgetter("evidence"), default=None)
        return found or score_candidate(self.pair, matrix)

    def are_near(self, first: Array, second: Array, reach: float) -> bool:
        return bool(_separation(self.pair, first, second[None])[0] <= reach)

    @cached_property
    def chance(self) -> float:
        """The evidence at the best of the wrong poses, once those are refined."""
        wrong = self.rivals(self.ranked[0].matrix, REACH)[:_REFINED]
        return float(np.median([each.evidence for each in wrong or self.ranked[-1:]])) + 1e-6

    @property
    def certainty(self) -> float:
        """Above 1 if the best pose ends the search. The start as given needs less proof."""
        best, *others = self.ranked
        if best.merit < CLEAR_LEAD * self.given.merit:
            is_close = self.given.score > CLOSE_POSE
            return math.inf if is_close else best.evidence / (LIKELY * self.chance)
        rival = next((each.merit for each in others if each.is_mirrored == best.is_mirrored), 0)
        lead = best.merit / (CLEAR_LEAD * rival + 1e-6)
        return min(best.evidence / (_CERTAIN * self.chance), lead)


def _unlikeliness(matrices: Array) -> Array:
    linear = matrices[..., :-1, :-1]
    octaves = np.log2(abs(np.linalg.det(linear))) / linear.shape[-1]
    return 1 + _PER_RADIAN * np.minimum(rotation_angles(linear), 1) + _PER_OCTAVE * abs(octaves)


def score_candidate(pair: PyramidPair, matrix: Array) -> Candidate:
    found = [each.agreement(matrix) for each in pair.overlays(matrix, pair.scales)]
    evidence = sum(each.evidence for each in found)
    return Candidate(matrix, math.sqrt(evidence), max(found, key=attrgetter("evidence")).score)


def refine_locally(pair: PyramidPair, start: Array, kind: str, coarsest: int = 0) -> Candidate:
    """Refine a pose on three scales, from the one on which it was found."""
    scales, matrices = [n for n in pair.scales if n >= coarsest][:3], [start]
    for overlay in pair.overlays(start, scales, max(_REFINED_CELLS, coarsest**pair.ndim)):
        matrices.append(refine([overlay], matrices[-1], kind))
    # Volumes that differ in their detail are only led astray by the finest.
    found = (score_candidate(pair, each) for each in matrices[-2 if pair.is_fine else -1 :])
    return max(found, key=attrgetter("evidence"))


def search(
    variants: Sequence[PyramidPair], given: Array, scope: Scope, checkpoint: Checkpoint
) -> Candidates:
    """Search some variants of a pair in turn, round by round, until a pose is certain."""
    searches, found = [by_rounds(pair, given, scope, checkpoint) for pair in variants], {}
    numbers = range(len(rounds(variants[0].ndim, scope.mirror)))
    # Each variant gets two rounds at a time: one that is certain sooner may be so of its outline.
    for _, index, n in sorted((n // 2, i, n) for n in numbers for i in range(len(variants))):
        found[index] = latest = next(searches[index])
        # Weak agreement on the coarsest scale may come from the images' frames.
        if latest.certainty > 1 and (n or latest.ranked[0].score > CLOSE_POSE / 2):
            return latest
    return max(found.values(), key=lambda each: each.ranked[0].evidence / each.chance)


def by_rounds(
    pair: PyramidPair, given: Array, scope: Scope, checkpoint: Checkpoint
) -> Iterator[Candidates]:
    """Yield the list after each round. The first is enough to judge a start that was given."""

    def peaks_of(batch: Callable[[], tuple[Array, Array]]) -> Iterator[Candidate]:
        checkpoint()
        return map(Candidate, *batch())

    shifts, guess, identity = cache(partial(ShiftSearch, pair)), given, np.eye(pair.ndim + 1)
    found, is_rigid = [refine_locally(pair, given, scope.kind)], scope.kind == "rigid"
    # A start that matches closely can only be beaten by its twin: a mirror image, or a repeat.
    is_close = found[0].score > CLOSE_POSE
    for cells, poses, is_fine in rounds(pair.ndim, scope.mirror):
        if is_fine != pair.is_fine:  # Evidence on other scales cannot be compared.
            pair = replace(pair, is_fine=is_fine)
            found = [refine_locally(pair, given, scope.kind)]
        base = guess if cells > SCALES[pair.ndim][0] else identity
        scale, rotation = scale_of(base), nearest_rotation(base[:-1, :-1])
        sizes = [size for size in poses if size == 1 or not (is_close or is_rigid)]
        batches = (shifts(scale * size, cells).batches(rotation @ poses[size]) for size in sizes)
        peaks = list(chain(*run_tasks([partial(peaks_of, batch) for batch in chain(*batches)])))
        starts = _distinct(pair, peaks, sorted([SAME, REACH] * (2 if is_close else _REFINED)))
        boxes = _box_on_box(pair) * (len(found) == 1 and not is_rigid)
        for matrix in boxes + [start.matrix for start in starts]:
            checkpoint()
            found.append(refine_locally(pair, matrix, scope.kind, cells))
        candidates = Candidates(pair, found[0], _distinct(pair, found, [SAME] * len(found)))
        yield candidates
        # A pattern that repeats may have been met a period off. Finer steps are taken around it.
        best = candidates.ranked[0]
        guess = best.matrix if best.evidence > _CERTAIN * candidates.chance else identity


def _box_on_box(pair: PyramidPair) -> list[Array]:
    """Return the map between the arrays' boxes if they differ much, as under a wrong spacing."""
    fixed, moving = pair.reference.grid, pair.template.grid
    ratios = np.ptp(moving.corners, axis=0) / np.ptp(fixed.corners, axis=0)
    matrix = affine_matrix(ratios, moving.centre - ratios * fixed.centre)
    return [matrix] * bool(np.abs(np.log2(ratios)).max() > 0.5)


def _distinct(pair: PyramidPair, found: list[Candidate], gaps: list[float]) -> list[Candidate]:
    """Take the best candidate for each of `gaps` that lies that far from all taken before."""
    matrices = np.reshape([each.matrix for each in found], (-1, pair.ndim + 1, pair.ndim + 1))
    merits = np.divide([each.evidence for each in found], _unlikeliness(matrices))
    order, nearest, kept = np.argsort(-merits, kind="stable"), np.full(len(found), np.inf), []
    for gap in gaps:
        for index in order[nearest[order] > gap][:1]:
            kept.append(found[index])
            nearest = np.minimum(nearest, _separation(pair, matrices[index], matrices))
    return kept


def _separation(pair: PyramidPair, matrix: Array, others: Array) -> Array:
    """Return how far from `matrix` each other map puts the smaller image, in units of its size."""
    part, changes = pair.reference, np.linalg.inv(matrix) @ others
    if pair.template.size / scale_of(matrix) < part.size:
        part, changes = pair.template, matrix @ np.linalg.inv(others)
    corners = np.insert(part.content.corners, pair.ndim, 1, axis=1).T
    return np.linalg.norm((changes - np.eye(len(matrix))) @ corners, axis=1).mean(1) / part.size
