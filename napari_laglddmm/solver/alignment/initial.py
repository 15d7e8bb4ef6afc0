"""Before the flow: where the images meet, by how simple a map, and where their views end."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from napari_laglddmm.job_context import Checkpoint
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.threads import run_tasks
from napari_laglddmm.numerics.grids import apply_affine
from napari_laglddmm.solver.agreement.measure import SCALES, PyramidPair, is_borne_out
from napari_laglddmm.solver.alignment import search
from napari_laglddmm.solver.alignment.affine_fit import refine
from napari_laglddmm.solver.alignment.field_of_view import FieldOfView, find_field_of_view
from napari_laglddmm.solver.alignment.landmark_fit import describe_mirror, fit_landmarks
from napari_laglddmm.solver.alignment.poses import nearest_rigid
from napari_laglddmm.solver.alignment.search import CLEAR_LEAD, LIKELY, SAME, Candidates, Scope
from napari_laglddmm.solver.prepared import ROLES, PreparedImage, PreparedPair

MOTIONS = ("translation", "rigid", "affine")
_MOST_CELLS = {2: 2**20, 3: 2**19}
Views = tuple[FieldOfView | None, ...]


@dataclass(frozen=True)
class InitialAlignment:
    """`matrix` maps the reference to the template. `views` holds the edges to leave out."""

    matrix: Array
    score: float | None = None
    """The agreement under the pre-alignment, if there was one."""
    views: Views = (None, None)
    notes: tuple[str, ...] = ()
    candidates: Candidates | None = None
    """What the search found. There is none where the start was given."""
    distances: dict[int, str] = field(default_factory=dict)
    """What "auto" has taken for each pair, so that a later run need not try them again."""
    is_of_clean_pair: bool = False

    def is_within(self, reach: float) -> bool:
        """Tell whether a search was made, and moved the template no further than this."""
        found = self.candidates
        return bool(found and found.are_near(self.matrix, np.eye(len(self.matrix)), reach))

    def unmoved(self) -> "InitialAlignment":
        """Leave this pose to the flow. It is then no rival of the result, which includes it."""
        found, identity = self.candidates, np.eye(len(self.matrix))
        assert found is not None
        ranked = [found.nearest(self.matrix, SAME)._replace(matrix=identity)]
        found = replace(found, ranked=ranked + found.rivals(self.matrix, SAME))
        score = search.score_candidate(found.pair, identity).score
        return replace(self, matrix=identity, score=score, candidates=found)

    def masked(self, pair: PreparedPair) -> PreparedPair:
        template, reference = _masked((pair.template, pair.reference), self.views)
        channels = tuple(replace(each, pair=self.masked(each.pair)) for each in pair.channels)
        notes = pair.notes + self.notes
        return replace(pair, template=template, reference=reference, notes=notes, channels=channels)


def initial_alignment(
    pair: PreparedPair, motion: str | None, scope: Scope, find_views: bool, checkpoint: Checkpoint
) -> InitialAlignment:
    """Align a pair, or without a `motion` leave it where it is.

    Landmarks take the search's place, and so does an initial transform.
    """
    images, (matrix, notes) = small_copies(pair), _given_start(pair, motion)
    finders = [partial(find_field_of_view, image) for image in images]
    views = tuple(run_tasks(finders)) if find_views else (None, None)
    whole = PyramidPair.of(*images)
    variants = [PyramidPair.of(*_masked(images, views))] * any(views) + [whole]
    given, best, candidates, score = matrix, matrix, None, None
    if motion and pair.template.landmarks is None and not pair.is_placed:
        candidates = search.search(variants, given, scope, checkpoint)
        best = _chosen(candidates, scope.mirror)
        flipped = "The template is a mirror image of the reference, and was flipped."
        notes += (flipped,) * bool(np.linalg.det(best) < 0)
    elif motion or any(views):
        best = search.refine_locally(variants[0], given, scope.kind).matrix
    found, views = views, _unmatched(whole, views, best) if any(views) else views
    if motion:
        interior = variants[0] if views == found else PyramidPair.of(*_masked(images, views))
        matrix, score = _simplest(interior, given, best, scope.kind, motion)
    if roles := [role for role, view in zip(ROLES, views, strict=True) if view]:
        notes += (
            f"The blank surround of the {' and the '.join(roles)} was taken for the edge of the "
            "view, and left out. To match it too, give a mask that covers the whole image.",
        )
    return InitialAlignment(matrix, score, views, notes, candidates)


def _chosen(candidates: Candidates, mirror: bool) -> Array:
    """Return the start as given, refined, unless another pose stands out."""
    given = candidates.given
    best = next((each for each in candidates.ranked if mirror or not each.is_mirrored), given)
    # Chance is high for a round object. But nothing is lost by leaving a start far below it.
    bar = max(CLEAR_LEAD * given.merit, LIKELY * min(candidates.chance, 2 * given.evidence))
    return best.matrix if best.merit > bar else given.matrix


def _simplest(
    pair: PyramidPair, given: Array, best: Array, found_as: str, motion: str
) -> tuple[Array, float]:
    """Climb from the start as given through `MOTIONS`, as far as the images bear them out."""
    scales = (*SCALES[pair.ndim], 2 * SCALES[pair.ndim][-1])
    overlays = pair.overlays(best, scales)

    def projected(kind: str) -> Array:
        linear = given[:-1, :-1] if kind == "translation" else None
        return nearest_rigid(best, overlays[0].grid.centre, linear)

    best = best if motion == found_as else projected(motion)
    for overlay in overlays[:-1] if motion != found_as else ():
        best = refine([overlay], best, motion)
    best = refine(overlays[-3:], best, motion)
    kept, held = given, [overlay.agreement(given) for overlay in overlays]
    for kind in MOTIONS[: MOTIONS.index(motion) + 1]:
        matrix = best if kind == motion else projected(kind)
        reached = [overlay.agreement(matrix) for overlay in overlays]
        if is_borne_out(held, reached):
            kept, held = matrix, reached
    return kept, max(each.score for each in held)


def _unmatched(whole: PyramidPair, views: Views, matrix: Array) -> Views:
    """Return the outlines that agree with the other image less than half as well as the inside."""
    (overlay,) = whole.overlays(matrix, SCALES[whole.ndim][-1:])
    agreement, patch = overlay.agreement(matrix), (overlay.grid.extent / overlay.counts).min()

    def unmatched(view: FieldOfView, centres: Array) -> FieldOfView | None:
        inside = view.inside.astype(np.float32)
        coarse = PreparedImage(inside, view.grid, inside).with_cells_of(patch)
        shares = coarse.weight_in_world(centres)
        rim, interior = map(agreement.within, ((shares > 0) & (shares < 0.5), shares > 0.99))
        return view if rim.sums.any() and rim.score + rim.error < interior.score / 2 else None

    centres = apply_affine(matrix, overlay.centres), overlay.centres
    return tuple(view and unmatched(view, c) for view, c in zip(views, centres, strict=True))


def small_copies(pair: PreparedPair) -> list[PreparedImage]:
    """Return both images, with the smaller one just fine enough for every scale of the search."""
    images, ndim = (pair.template, pair.reference), pair.reference.grid.ndim
    smallest = min(image.grid.size * image.grid.cell_volume for image in images)
    return [image.with_cells_of((smallest / _MOST_CELLS[ndim]) ** (1 / ndim)) for image in images]


def _given_start(pair: PreparedPair, motion: str | None) -> tuple[Array, tuple[str, ...]]:
    start, end = pair.reference.landmarks, pair.template.landmarks
    matrix = np.eye(pair.reference.grid.ndim + 1)
    if start is None or end is None:
        return matrix, ()
    matrix = fit_landmarks(start, end, motion) if motion else matrix
    outcome = "The template was flipped to follow them"
    if np.linalg.det(matrix) > 0:
        outcome = "Only a rigid or affine pre-alignment can follow that"
    note = f"The landmarks describe a mirror image. {outcome}. If it is not one, check their order."
    return matrix, (note,) * describe_mirror(start, end)


def _masked(images: Sequence[PreparedImage], views: Views) -> list[PreparedImage]:
    def masked(image: PreparedImage, view: FieldOfView | None) -> PreparedImage:
        return view.masked(image) if view else image

    return run_tasks([partial(masked, *each) for each in zip(images, views, strict=True)])
