"""Finds where one image lies on the other: at any turn and scale, in whole or in part."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import chain
from operator import itemgetter
from typing import Any, TypeVar

import numpy as np

from napari_laglddmm.job_context import Checkpoint
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.threads import run_blocks
from napari_laglddmm.numerics.grids import affine_matrix, apply_affine
from napari_laglddmm.solver.evidence.agreement import (
    JUDGED_CELLS,
    MIDDLE_CELLS,
    SEARCH_CELLS,
    DetailPair,
    scale_of,
)
from napari_laglddmm.solver.survey.correlation import ShiftSearch
from napari_laglddmm.solver.survey.poses import SMALL_TURN, rounds, turn_angle

T = TypeVar("T")
_REFINED_CANDIDATES = {2: 16, 3: 12}
_JUDGED_CANDIDATES = 4
# A candidate goes on to the next stage only with this share of the best score.
_CONTENDING = 0.6
# Unrelated images reach about this score, once the best of all poses is refined.
CHANCE = {2: 14.0, 3: 25.0}
# A match below this correlation is loose.
CLOSE_MATCH = 0.85
# Below this one it may rest on an outline that fits both ways, and counts for less.
POOR_MATCH, _POOR_RIVAL_WORTH = 0.5, 0.75
# Another place must beat the one as given by this share, and by more if it is turned or scaled.
_HANDICAP, _PER_RADIAN, _PER_OCTAVE = 0.03, 0.07, 0.2
# It must also beat it by this share of the chance score.
_MARGIN = 0.35
# Above this correlation as given, no other place could be clearly better. Above the
# second, the scale is taken as given.
_SAME_IMAGE, _RIGHT_SCALE = 0.97, 0.75
# A place below the chance score counts if it scores this many times as high as any elsewhere.
_UNRIVALLED = 1.3
# The lead over all other places that ends the search is smaller where the correlation is high.
_LEAD_BY_CORRELATION = ((0.6, 0.8), (1.3, 1.1))
# Two maps are different placements if they differ by this share of the smaller image.
_ELSEWHERE = 0.3
# Of two candidates this near, only the better goes on. This near to the place as given, neither.
_NEARBY, _SAME_PLACE = 0.2, 0.03
# What a parameter gains by fitting noise. Cells are not independent, so this is well above 1.
_EVIDENCE_PER_PARAMETER = 6.0


@dataclass(frozen=True)
class Candidate:
    """A map from reference to template, and the score of the detail's agreement under it."""

    matrix: Array
    score: float
    correlation: float


def judged(pair: DetailPair, matrix: Array, motion: str | None) -> Candidate:
    """Return a map with its score, refined on the scales that judge unless `motion` is None."""
    start = matrix
    for cells in JUDGED_CELLS[pair.ndim] if motion else ():
        matrix, _ = pair.refined(matrix, str(motion), cells)
    score, matrix = max(((pair.score(m), m) for m in (start, matrix)), key=itemgetter(0))
    return Candidate(matrix, score, pair.agreement(matrix, MIDDLE_CELLS[pair.ndim]).correlation)


def settled(pair: DetailPair, start: Array, motion: str) -> Candidate:
    """Return the best map that is reached from `start` without a search."""
    # Where the images are as good as equal, a stretch would gain by the count of cells alone.
    if pair.agreement(start, JUDGED_CELLS[pair.ndim][-1]).correlation > _SAME_IMAGE:
        return judged(pair, start, None)
    coarse, _ = pair.refined(start, motion, SEARCH_CELLS[pair.ndim])
    return judged(pair, max(start, coarse, key=pair.score), motion)


def simplest(pair: DetailPair, best: Candidate, motion: str) -> tuple[Candidate, str]:
    """Return a plain shift in place of a map whose turn and stretch only fit noise."""
    matrix, centre = best.matrix, pair.reference.content.centre
    if pair.template.size < pair.reference.size:
        centre = apply_affine(np.linalg.inv(matrix), pair.template.content.centre)
    shift = affine_matrix(np.ones(pair.ndim), apply_affine(matrix, centre) - centre)
    if not is_elsewhere(pair, matrix, shift):
        shifted = settled(pair, shift, "translation")
        if best.score**2 - shifted.score**2 < _EVIDENCE_PER_PARAMETER * pair.ndim**2:
            return shifted, "translation"
    return best, motion


def search(pair: DetailPair, motion: str, mirror: bool, checkpoint: Checkpoint) -> Candidate:
    """Return the place as given, refined, unless another is clearly better."""
    given = best = settled(pair, np.eye(pair.ndim + 1), motion)
    chance, searches = CHANCE[pair.ndim], cache(partial(ShiftSearch, pair))
    at_rest = pair.agreement(given.matrix, SEARCH_CELLS[pair.ndim])
    if given.correlation > _SAME_IMAGE and given.score > chance:
        return given
    rivals: list[Candidate] = []
    for poses in rounds(pair.ndim, motion, mirror):
        # A close match as given leaves no doubt about the scale, until something rivals it.
        tried = [
            pose for pose in poses if pose[0] == 1 or rivals or given.correlation < _RIGHT_SCALE
        ]
        rivals += rivals_among(
            pair, [(searches(scale), turn) for scale, turn in tried], given, motion, checkpoint
        )
        rival = max(rivals, key=lambda found: found.score / handicap(found.matrix))
        worth, runner_up = rival.score / handicap(rival.matrix), _runner_up(pair, rival, rivals)
        worth *= discount(pair, rival, given)
        if given.score > chance and rival.correlation < POOR_MATCH:
            worth *= _POOR_RIVAL_WORTH
        stands_out = worth > min(chance, _UNRIVALLED * runner_up)
        # Nothing is lost by leaving a place where the images do not meet.
        leaves = at_rest.cells < 1 or (stands_out and worth > given.score + _MARGIN * chance)
        best = rival if leaves else given
        lead = np.interp(best.correlation, *_LEAD_BY_CORRELATION)
        # Large turns were tried at one scale so far. In 2D the other scales cost little.
        is_turned = pair.ndim == 2 and turn_angle(best.matrix[:-1, :-1]) > SMALL_TURN
        may_improve = is_turned and best.correlation < _RIGHT_SCALE
        if best.score > max(chance, lead * _runner_up(pair, best, rivals)) and not may_improve:
            break
    return best


def discount(pair: DetailPair, rival: Candidate, held: Candidate) -> float:
    """Return a factor on the score of a loose rival that overlaps less than a proven place does.

    Under a strong bend, a small overlap fits an affine map better than the whole can.
    """
    if held.score < CHANCE[pair.ndim] or rival.correlation > CLOSE_MATCH:
        return 1.0
    return math.sqrt(pair.overlap_kept(rival.matrix, held.matrix))


def _runner_up(pair: DetailPair, best: Candidate, rivals: list[Candidate]) -> float:
    """Return the best score of a rival that lies elsewhere."""
    others = [rival.score for rival in rivals if is_elsewhere(pair, best.matrix, rival.matrix)]
    return max(others, default=CHANCE[pair.ndim])


def is_elsewhere(pair: DetailPair, first: Array, second: Array) -> bool:
    """Tell whether two maps are different placements, and not two fits of one."""
    return bool(_gaps(pair, first, second[None])[0] > _ELSEWHERE)


def _gaps(pair: DetailPair, matrix: Array, others: Array) -> Array:
    """Return how far from `matrix` each other map puts the smaller image, in units of its size."""
    part, changes = pair.reference, np.linalg.inv(matrix) @ others
    if pair.template.size < part.size:
        part, changes = pair.template, matrix @ np.linalg.inv(others)
    moves = (changes - np.eye(len(matrix))) @ np.insert(
        part.content.corners, pair.ndim, 1, axis=1
    ).T
    return np.linalg.norm(moves, axis=1).mean(1) / part.size


def rivals_among(
    pair: DetailPair,
    poses: list[tuple[ShiftSearch, Array]],
    given: Candidate,
    motion: str,
    checkpoint: Checkpoint,
) -> list[Candidate]:
    """Shift each pose, refine the best of them, and judge the best of those."""

    def each(function: Callable[..., T], items: Sequence[Any], nanoseconds: float) -> list[T]:
        def one(item: Any) -> T:
            checkpoint()
            return function(*item)

        def of_block(start: int, stop: int) -> list[T]:
            return [one(item) for item in items[start:stop]]

        return list(chain.from_iterable(run_blocks(of_block, len(items), nanoseconds)))

    poses = [pose for pose in poses if pair.may_meet(pose[1])] or poses[:1]
    shifted = each(ShiftSearch.best, poses, poses[0][0].nanoseconds)
    starts = _distinct(pair, shifted, _REFINED_CANDIDATES[pair.ndim], _NEARBY)
    refined = each(pair.refined, [(start, motion, SEARCH_CELLS[pair.ndim]) for start in starts], 0)
    finalists = _distinct(
        pair,
        [(math.sqrt(found.evidence), matrix) for matrix, found in refined],
        _JUDGED_CANDIDATES,
        _NEARBY,
    )
    others = [m for m in finalists if _gaps(pair, given.matrix, m[None])[0] > _SAME_PLACE]
    return [given, *each(judged, [(pair, matrix, motion) for matrix in others], 0)]


def _distinct(
    pair: DetailPair, scored: list[tuple[float, Array]], count: int, apart: float
) -> list[Array]:
    """Return the best maps, leaving out any that is nearly one already taken."""
    scores, left = map(np.array, zip(*scored, strict=True))
    best = np.argsort(-scores)[: 50 * count]
    best = best[scores[best] >= min(_CONTENDING * scores.max(), scores.max())]
    left = left[best][np.argsort([-scores[i] / handicap(left[i]) for i in best], kind="stable")]
    kept: list[Array] = []
    while len(left) and len(kept) < count:
        kept.append(left[0])
        left = left[_gaps(pair, left[0], left) > apart]
    return kept


def handicap(matrix: Array) -> float:
    """Return by what factor a place must outscore the one as given."""
    turn, octaves = min(turn_angle(matrix[:-1, :-1]), 1), abs(math.log2(scale_of(matrix)))
    return 1 + _HANDICAP + _PER_RADIAN * turn + _PER_OCTAVE * octaves
