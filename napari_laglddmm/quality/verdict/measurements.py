"""All that is measured on a finished run. In every figure, more is worse."""

from dataclasses import dataclass, replace

import numpy as np

from napari_laglddmm.job_context import Checkpoint
from napari_laglddmm.numerics.compiled.caching import cached_property
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.constraints import change_of_shape
from napari_laglddmm.numerics.grids import apply_affine
from napari_laglddmm.numerics.regularizers import INCOMPRESSIBLE
from napari_laglddmm.settings import Settings
from napari_laglddmm.solver.agreement import local
from napari_laglddmm.solver.agreement.local import CLEAR_SCORE, CLOSE_MATCH, LocalAgreement
from napari_laglddmm.solver.agreement.measure import PyramidPair
from napari_laglddmm.solver.alignment import search
from napari_laglddmm.solver.alignment.initial import InitialAlignment, small_copies
from napari_laglddmm.solver.alignment.landmark_fit import fit_landmarks, stray_pair
from napari_laglddmm.solver.alignment.poses import nearest_rigid
from napari_laglddmm.solver.alignment.search import LIKELY, Candidate, Candidates, refine_locally
from napari_laglddmm.solver.alignment.shifts import SAME
from napari_laglddmm.solver.automatic.distance_choice import choose_distances
from napari_laglddmm.solver.automatic.ladder import PlainLadder
from napari_laglddmm.solver.automatic.trial import trial_flow
from napari_laglddmm.solver.plan import scope_of
from napari_laglddmm.solver.prepared import SAMPLE_POINTS, SMALL_CELLS, PreparedPair
from napari_laglddmm.solver.state import SolverState
from napari_laglddmm.transforms.maps import FlowMap

STRONG_LEAD = 1.6  # A pose with this multiple of another's evidence is the right one.
SMALL_PART = 0.015  # Of the structure.
_NOTABLE_GROWTH, _UNLIKE = 1.15, ("mi", "ngf")
_FLOW_REACH = 0.25  # Of the smaller image: under a flow, poses this far apart count as one.


@dataclass(frozen=True)
class Measurements:
    """`settings` are those that were asked for, with their "auto"s."""

    pair: PreparedPair
    settings: Settings
    alignment: InitialAlignment
    ladder: PlainLadder
    state: SolverState
    checkpoint: Checkpoint

    @cached_property
    def candidates(self) -> Candidates:
        """The search's list. Where the start was given, this is the first and only search."""
        return self.alignment.candidates or self._first_round(scope_of(self.settings).kind)

    def _first_round(self, kind: str) -> Candidates:
        pair = PyramidPair.of(*small_copies(self.pair))
        return next(search.by_rounds(pair, self.state.matrix, search.Scope(kind), self.checkpoint))

    @property
    def lead_of_stretch(self) -> float:
        """For a loose fit that cannot scale: the merit of the best one that does, over its own."""
        if scope_of(self.settings).kind == "affine" or self.local.typical > search.CLOSE_POSE:
            return 0.0
        free = self._first_round("affine")
        best, own = free.ranked[0], free.nearest(self.state.matrix, 0)
        return best.merit / (own.merit + 1e-6) * bool(abs(_octaves(best.matrix)).max() > 2 * SAME)

    @cached_property
    def local(self) -> LocalAgreement:
        for found in local.local_agreements(self.pair, self.state.matrix, self.state.flow):
            if found.typical > CLEAR_SCORE:
                break
        return found

    @cached_property
    def own(self) -> Candidate:
        """The affine map nearest to the result, or a better candidate within the flow's reach.

        Only affine maps are set against each other: they cannot make unrelated images agree.
        """
        return self.candidates.nearest(self._affine, _FLOW_REACH if self.bends else SAME)

    @property
    def bends(self) -> bool:
        return self.state.flow is not None

    @cached_property
    def _affine(self) -> Array:
        moved = self._moved(self.state.flow)
        return self.state.matrix @ fit_landmarks(self._points, moved, "affine")

    @cached_property
    def rivals(self) -> list[Candidate]:
        """The poses elsewhere that are well above chance. A binary shape has many equal ones."""
        least = np.inf if self.pair.is_binary else LIKELY * self.candidates.chance
        others = self.candidates.rivals(self.own.matrix, _FLOW_REACH if self.bends else SAME)
        return [each for each in others if each.evidence > least]

    def lead(self, kind: str) -> float:
        """Return the merit of the best rival of a kind, over that of the result."""

        def kind_of(rival: Candidate) -> str:
            if rival.is_mirrored != self.own.is_mirrored and not self.is_guided:
                return "mirrored"
            return "rescaled" if distortion(rival.matrix) > 1 else "elsewhere"

        merits = [each.merit for each in self.rivals if kind_of(each) == kind]
        return max(merits, default=0) / (self.own.merit + 1e-6)

    @property
    def is_guided(self) -> bool:
        """Whether the user gave the start, by landmarks or a transform."""
        return self.pair.is_placed or self.pair.reference.landmarks is not None

    @property
    def chance_over_score(self) -> float:
        """A round object fits wrong poses as well as the right one, and large motion may fit none.

        So a clear affine match proves the pair too, and so does a match of every part in the end.
        """
        is_clear = self.own.score > CLEAR_SCORE or self.matches_but_for(SMALL_PART)
        return 0.0 if is_clear or self.pair.is_binary else self._chance

    def matches_but_for(self, share: float) -> bool:
        """A dense texture can be forced to match fairly well, so it must match closely."""
        least = CLEAR_SCORE if self.local.structure.mean() < 1 / 3 else CLOSE_MATCH
        return self.local.typical > least and self.local.largest_mismatch[0] < share

    @property
    def has_moved_far(self) -> bool:
        found, matrix = self.candidates, self.state.matrix
        starts = found.given.matrix, np.eye(len(matrix))
        return not any(found.are_near(matrix, start, _FLOW_REACH) for start in starts)

    @property
    def ambiguity(self) -> float:
        """A pose that was picked from thousands, or matches faintly, must stand further out."""
        is_faint = self.local.typical < CLEAR_SCORE / 2 and not self.pair.is_binary
        rivalry = max(self.lead("elsewhere"), STRONG_LEAD * self._chance)
        return rivalry * ((is_faint and not self.is_guided) or self.has_moved_far)

    @property
    def _chance(self) -> float:
        return self.candidates.chance / (self.own.evidence + 1e-6)

    @cached_property
    def overlap(self) -> float:
        """The larger of the shares of each image that lie on the other."""
        moved = self.pair.template.moved(np.linalg.inv(self.state.matrix))
        return max(moved.share_on(self.pair.reference), self.pair.reference.share_on(moved))

    @property
    def unsupported_motion(self) -> float:
        """How far the result is from a coarse flow that was borne out, over the diagonal.

        The run's own serves if the settings left it free. Many maps carry one density onto another.
        """
        if not (self._is_usual and self.bends) or self.local.typical > CLOSE_MATCH:
            return 0.0
        flow, free = self.ladder.supported, replace(self.pair, along=None)
        if restrictions(self.settings):
            flow = trial_flow(free, self.alignment, self.automatic_distances, self.checkpoint)
        misses = np.linalg.norm(self._moved(self.state.flow) - self._moved(flow), axis=1)
        # The coarse flow is itself no truer than a voxel.
        miss = misses.mean() - self.pair.reference.grid.spacing.min()
        return float(miss / np.linalg.norm(self.local.grid.extent))

    @property
    def _is_usual(self) -> bool:
        is_exempt = self.pair.is_binary or self.pair.within or self.settings.model == "mass"
        return self.settings.normalize and not is_exempt

    @property
    def automatic_distances(self) -> list[str]:
        settings = self.settings.replace(distance="auto")
        return choose_distances(self.pair, settings, self.alignment, self.checkpoint)

    @cached_property
    def doubtful_growth(self) -> float:
        """By what factor volumes change, if across modalities a rigid map has half the evidence."""
        growth = np.exp(abs(np.log(abs(np.linalg.det(self._affine)))))
        if growth < _NOTABLE_GROWTH or not self._is_usual or self.local.typical > CLOSE_MATCH:
            return 1.0
        pair, rigid = self.candidates.pair, nearest_rigid(self._affine, self._points.mean(0))
        is_doubtful = 2 * refine_locally(pair, rigid, "rigid").evidence > self.own.evidence
        return float(growth) if is_doubtful and self.automatic_distances[0] in _UNLIKE else 1.0

    @cached_property
    def bend_of_pieces(self) -> float:
        """By how many voxels a distance changes within a piece that should stay rigid."""
        if not (pieces := self.pair.pieces) or self.state.flow is None:
            return 0.0
        placed = apply_affine(np.linalg.inv(self.state.matrix), pieces.starts)
        change = change_of_shape(placed, self.state.flow.inverse().move(placed), pieces.numbers)
        return change / self.pair.reference.grid.spacing.max()

    @property
    def unmatched_share(self) -> float:
        """The largest part that does not match, if the rest shows that it could.

        Images that differ anyway do so everywhere: what the best parts lack excuses twice as much.
        """
        share = self.local.largest_mismatch[0]
        is_close = self.local.closeness(self.ladder.has_bent) > CLOSE_MATCH
        stands_out = is_close or share > 2 * (1 - self.local.best)
        return share * (stands_out and self.bends and not self.pair.is_binary)

    @property
    def unmatched_position(self) -> str:
        centre = self.local.largest_mismatch[1]
        centre = self.pair.plane.lift_point(centre) if self.pair.plane else centre
        return ", ".join(f"{value:.4g}" for value in centre)

    @cached_property
    def dice(self) -> float:
        """The overlap of two binary shapes, or else 1. Their background is that of the border."""
        if not (self.pair.is_binary and self.state.flow):
            return 1.0
        template, reference = self.pair.template, self.pair.reference
        points = reference.grid.sample_points(SMALL_CELLS)
        moved = apply_affine(self.state.matrix, self.state.flow.move(points))
        first, second = template.foreground_at(moved), reference.foreground_at(points)
        return float(2 * (first & second).sum() / max(first.sum() + second.sum(), 1))

    @cached_property
    def stray_landmark(self) -> int:
        """The number of a pair that the others contradict and the images do not confirm, or 0."""
        start, end = self.pair.reference.landmarks, self.pair.template.landmarks
        if start is None or end is None or (index := stray_pair(start, end)) is None:
            return 0
        # A strong bend sets a right pair apart from the others too.
        return (index + 1) * bool(self.local.at(self.local.doubt, start)[index] > 1 - CLOSE_MATCH)

    @cached_property
    def _points(self) -> Array:
        """A sample of the reference's points, where it has structure and meets the template."""
        found = self.local
        points = found.grid.resized(2 * np.array(found.grid.shape)).sample_points(SAMPLE_POINTS)
        counts = found.at(found.structure * found.overlap, points)
        return points[counts >= counts.max() / 2]

    def _moved(self, flow: FlowMap | None) -> Array:
        return flow.move(self._points) if flow else self._points


def restrictions(settings: Settings) -> list[str]:
    """Name the settings that may have held the match back."""
    usual, choices = Settings(), ("along", "alpha", "distance")
    chosen = [name for name in choices if getattr(settings, name) != getattr(usual, name)]
    chosen += ["regularizer"] * (settings.regularizer == INCOMPRESSIBLE)
    limits = ("jacobian_bound", "max_iterations")
    return chosen + [name for name in limits if 4 * getattr(settings, name) < getattr(usual, name)]


def distortion(matrix: Array) -> float:
    """Return in octaves how much a map scales, or stretches one way more than another."""
    return float(max(np.ptp(_octaves(matrix)), abs(_octaves(matrix).mean()) - 0.2))


def _octaves(matrix: Array) -> Array:
    return np.log2(np.linalg.svd(matrix[:-1, :-1], compute_uv=False))
