"""Whether the images match where the result put them, and whether they match better elsewhere.

Only affine maps are scored. They have too few parameters to make unrelated images agree.
"""

from dataclasses import dataclass
from itertools import islice

import numpy as np

from napari_laglddmm.job_context import Checkpoint
from napari_laglddmm.numerics.compiled.caching import cached_property
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import affine_matrix, apply_affine
from napari_laglddmm.solver.evidence.agreement import SEARCH_CELLS, DetailPair, scale_of
from napari_laglddmm.solver.multilevel import SolverState
from napari_laglddmm.solver.survey.correlation import ShiftSearch
from napari_laglddmm.solver.survey.poses import whole_turns
from napari_laglddmm.solver.survey.search import (
    CHANCE,
    POOR_MATCH,
    Candidate,
    discount,
    handicap,
    is_elsewhere,
    judged,
    rivals_among,
    settled,
)

_POINTS = 2000
_STRUCTURED = 0.3
# Above this correlation, no other place could be clearly better.
_NEARLY_EXACT = 0.95
# Boxes whose sides differ by less are within the search's reach.
_OTHER_SIZE = 1.5
_CLEAR_GAIN = 1.25
_BEYOND_CHANCE, _ALONE = 1.5, 1.3


@dataclass(frozen=True)
class Placement:
    """The affine map nearest to a result, and its rivals. Each is worked out when asked for."""

    detail: DetailPair
    state: SolverState
    checkpoint: Checkpoint

    @cached_property
    def points(self) -> Array:
        """A sample of the reference's points that have structure."""
        reference = self.detail.reference
        detail = reference.at(reference.size / SEARCH_CELLS[self.detail.ndim])
        cells = np.argwhere(detail.presence >= _STRUCTURED * detail.presence.max())
        return apply_affine(detail.grid.to_world, cells[:: 1 + len(cells) // _POINTS])

    @cached_property
    def nearest(self) -> Candidate:
        """The result as an affine map: its pre-alignment, or a fit to the whole map."""
        matrix, flow = self.state.matrix, self.state.flow
        starts = [matrix]
        if flow is not None:
            lifted = np.insert(self.points, self.detail.ndim, 1, axis=1)
            centre = np.append(self.points.mean(0), 0)
            moves = np.linalg.lstsq(lifted - centre, flow.move(self.points) - self.points, 1e-6)[0]
            fitted = np.eye(len(matrix))
            fitted[:-1] += moves.T
            fitted[:-1, -1] -= centre @ moves
            starts += [matrix @ fitted] if np.linalg.det(fitted) > 0.1 else []
        return judged(self.detail, max(starts, key=self.detail.score), None)

    @cached_property
    def own(self) -> Candidate:
        """The best affine map near that."""
        return judged(self.detail, self.nearest.matrix, "affine")

    @property
    def witness(self) -> Array:
        """Where a second run starts. A loose fit that gained little has slid along an outline."""
        own = self.own
        has_slid = own.correlation < POOR_MATCH and own.score < _CLEAR_GAIN * self.nearest.score
        return self.nearest.matrix if has_slid else own.matrix

    @property
    def proof(self) -> float:
        """The score over that which unrelated images reach."""
        return self.own.score / CHANCE[self.detail.ndim]

    @property
    def has_moved(self) -> bool:
        """Whether the images were taken far from where they were given."""
        return is_elsewhere(self.detail, self.own.matrix, np.eye(self.detail.ndim + 1))

    @cached_property
    def turned(self) -> Candidate | None:
        """The best place elsewhere, at another turn or shift."""
        return self._elsewhere([*self._rivals(1), *self._repeats()])

    @cached_property
    def mirrored(self) -> Candidate | None:
        """The best place of the template's mirror image."""
        return None if self.own.correlation > _NEARLY_EXACT else self._elsewhere(self._rivals(-1))

    @cached_property
    def rescaled(self) -> Candidate | None:
        """The best place near the one that lays box on box, if their sizes differ much."""
        boxes = [part.image_box for part in (self.detail.reference, self.detail.template)]
        ratios = np.ptp(boxes[1], axis=0) / np.ptp(boxes[0], axis=0)
        if np.abs(np.log(ratios)).max() < np.log(_OTHER_SIZE):
            return None
        start = affine_matrix(ratios, boxes[1].mean(0) - ratios * boxes[0].mean(0))
        return settled(self.detail, start, "affine")

    @property
    def shortfall(self) -> float:
        """The score that these images reach by chance, over the result's.

        Textures reach more than most pictures do, as the rivals that are not credible show.
        """
        chance = CHANCE[self.detail.ndim]
        if self.proof < _BEYOND_CHANCE:
            rivals = filter(None, (self.turned, self.mirrored))
            chance = max([chance, *(r.score for r in rivals if not self.is_credible(r))])
        return chance / max(self.own.score, 1e-6)

    def is_credible(self, rival: Candidate) -> bool:
        """Tell whether a rival is far above chance, or above it and alone."""
        floor = CHANCE[self.detail.ndim]
        if rival is self.rescaled or rival.score > _BEYOND_CHANCE * floor:
            return rival.score > floor
        other = self.mirrored if rival is self.turned else self.turned
        return rival.score > max(floor, _ALONE * other.score if other else 0.0)

    def lead_of(self, rival: Candidate | None) -> float:
        """Return a rival's score over the result's, or 0 if there is none."""
        return rival.score / max(self.own.score, 1e-6) if rival else 0.0

    def advantage_of(self, rival: Candidate) -> float:
        """Return the same, allowing for a small overlap being easier to match."""
        return self.lead_of(rival) * discount(self.detail, rival, self.own)

    def preference_for(self, rival: Candidate | None) -> float:
        """Return the same, allowing for small turns being likelier than large ones."""
        allowance = handicap(self.own.matrix) / handicap(rival.matrix) if rival else 0.0
        return self.lead_of(rival) * allowance

    @cached_property
    def _search(self) -> ShiftSearch:
        return ShiftSearch(self.detail, scale_of(self.own.matrix) if self.proof > 1 else 1.0)

    def _rivals(self, handedness: int) -> list[Candidate]:
        own, ndim = self.own, self.detail.ndim
        flip = np.append(np.ones(ndim - 1), handedness * np.sign(np.linalg.det(own.matrix)))
        poses = [(self._search, turn * flip) for turn in whole_turns(ndim)]
        return rivals_among(self.detail, poses, own, "affine", self.checkpoint)

    def _repeats(self) -> list[Candidate]:
        """Return the two best places at the result's own turn, for a pattern that repeats."""
        if not (self.has_moved and self.proof > 1):
            return []
        turn = self.own.matrix[:-1, :-1] / scale_of(self.own.matrix)
        peaks = islice(self._search.peaks(turn), 2)
        return [settled(self.detail, matrix, "translation") for _, matrix in peaks]

    def _elsewhere(self, found: list[Candidate]) -> Candidate | None:
        others = [each for each in found if is_elsewhere(self.detail, self.own.matrix, each.matrix)]
        return max(others, key=lambda rival: rival.score, default=None)
