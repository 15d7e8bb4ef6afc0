"""A first look at a pair: where the images meet, where their views end, and what they show."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter

import numpy as np

from napari_laglddmm.images.intensities import is_plain
from napari_laglddmm.images.pyramids import at_most
from napari_laglddmm.job_context import Checkpoint
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.threads import run_tasks
from napari_laglddmm.solver.evidence.agreement import (
    MIDDLE_CELLS,
    DetailOverlay,
    DetailPair,
    detail_of,
    scale_of,
    small_copies,
)
from napari_laglddmm.solver.evidence.contrast import contrasts_differ
from napari_laglddmm.solver.evidence.field_of_view import (
    FieldOfView,
    find_field_of_view,
    find_slivers,
)
from napari_laglddmm.solver.evidence.outline_motion import interior_follows
from napari_laglddmm.solver.prepared import ROLES, PreparedImage, PreparedPair
from napari_laglddmm.solver.survey.landmark_fit import describe_mirror, fit_landmarks
from napari_laglddmm.solver.survey.search import (
    CHANCE,
    Candidate,
    judged,
    search,
    settled,
    simplest,
)

# An outline is the object's if the other image's detail correlates this well along it.
_SHARED_OUTLINE = 0.3
# An outline misleads if the interiors agree this much better once it is left out.
_MISLEADING = 1.25
# Outlines that differ by less, in voxels or as a share of the size, are the instrument's.
_SAME_OUTLINE, _SAME_OUTLINE_SHARE = 0.6, 0.002

# A start with this score, about 1.5 times chance, is known to be good.
SURE_SCORE = {2: 19.0, 3: 42.0}

Views = tuple[FieldOfView | None, ...]


@dataclass(frozen=True)
class Survey:
    """`start` maps the reference to the template. `views` holds the edges to leave out."""

    start: Array
    motion: str | None = None
    """The kind of pre-alignment: as asked, or a translation if the images show no more."""
    views: Views = (None, None)
    kind: str = "same contrast"
    """Or "different contrasts", or "plain shapes"."""
    notes: tuple[str, ...] = ()
    is_sure: bool = False
    """Whether the detail agrees under `start` far better than chance could make it."""

    def masked(self, pair: PreparedPair) -> PreparedPair:
        template, reference = _masked((pair.template, pair.reference), self.views)
        channels = tuple(replace(each, pair=self.masked(each.pair)) for each in pair.channels)
        notes = pair.notes + self.notes
        return replace(pair, template=template, reference=reference, notes=notes, channels=channels)


def survey_pair(
    pair: PreparedPair,
    motion: str | None,
    *,
    mirror: bool,
    find_views: bool,
    checkpoint: Checkpoint,
) -> Survey:
    """Look at a pair. Without a `motion` it stays where it is.

    Landmarks replace the search, and so does an initial transform, whose place is only refined.
    """
    images = (pair.template, pair.reference)
    given, notes = _given_start(pair, motion)
    searches = motion is not None and pair.template.landmarks is None
    plain = [is_plain(image.counted_values) for image in images]
    # A mask over the whole image says that all of it counts.
    may_have_view = [
        find_views and not any(plain) and (i.weight is None or not i.weight.all()) for i in images
    ]
    edges = [partial(_edges, *each) for each in zip(images, may_have_view, strict=True)]
    slivers, views = zip(*run_tasks(edges), strict=True)
    small = _masked(small_copies(*images), slivers)

    def place(detail: DetailPair) -> Candidate:
        if searches and not pair.is_placed:
            return search(detail, str(motion), mirror, checkpoint)
        return settled(detail, given, str(motion) if searches else "translation")

    if _stayed_in_place(views, small):
        best = place(detail_of(_masked(small, views)))
    else:
        best, views = _with_or_without_outlines(small, views, place, motion if searches else None)

    if searches and motion != "translation":
        best, motion = simplest(detail_of(_masked(small, views)), best, str(motion))
    views = tuple(sliver or view for sliver, view in zip(slivers, views, strict=True))
    is_proven = best.score > CHANCE[len(given) - 1]
    kind = kind_of(images, views, best.matrix if is_proven else None)
    if roles := [role for role, view in zip(ROLES, views, strict=True) if view]:
        notes += (
            f"The blank surround of the {' and the '.join(roles)} was taken for the edge of the "
            "view, and left out. To match it too, give a mask that covers the whole image.",
        )
    if searches and np.linalg.det(best.matrix) < 0:
        notes += ("The template is a mirror image of the reference, and was flipped.",)
    return Survey(
        best.matrix if searches else given,
        motion,
        views,
        kind,
        notes,
        best.score > SURE_SCORE[len(given) - 1],
    )


def kind_of(images: Sequence[PreparedImage], views: Views, matrix: Array | None) -> str:
    """Tell what two images show. Their contrasts are compared only where `matrix` is known."""
    shades = (border_shade(image) for image in images)
    if all(is_plain(i.counted_values) for i in images) and abs(next(shades) - next(shades)) < 0.5:
        return "plain shapes"
    differ = matrix is not None and contrasts_differ(_masked(images, views), matrix)
    return "different contrasts" if differ else "same contrast"


def border_shade(image: PreparedImage) -> float:
    """Return 0 for a dark background and 1 for a light one."""
    values = image.values
    return float((values[..., [0, -1]].mean() - values.min()) / np.ptp(values))


def _edges(image: PreparedImage, may_have_view: bool) -> Views:
    """Return the box within slivers of fill, or else the outline of a view."""
    sliver = find_slivers(image) if may_have_view else None
    return sliver, find_field_of_view(image) if may_have_view and not sliver else None


def _given_start(pair: PreparedPair, motion: str | None) -> tuple[Array, tuple[str, ...]]:
    start, end = pair.reference.landmarks, pair.template.landmarks
    matrix = np.eye(pair.reference.grid.ndim + 1)
    if start is None or end is None:
        return matrix, ()
    matrix = fit_landmarks(start, end, motion) if motion else matrix
    if not describe_mirror(start, end):
        return matrix, ()
    outcome = (
        "The template was flipped to follow them"
        if np.linalg.det(matrix) < 0
        else "Only a rigid or affine pre-alignment can follow that"
    )
    return matrix, (
        f"The landmarks describe a mirror image. {outcome}. If it is not one, check their order.",
    )


def _masked(images: Sequence[PreparedImage], views: Views) -> list[PreparedImage]:
    def masked(image: PreparedImage, view: FieldOfView | None) -> PreparedImage:
        return view.masked(image) if view else image

    return run_tasks([partial(masked, *each) for each in zip(images, views, strict=True)])


def _stayed_in_place(views: Views, images: list[PreparedImage]) -> bool:
    if views[0] is None or views[1] is None:
        return False
    grid = at_most(images[1].grid, 2**14)
    first, second = views[0].depth(grid), views[1].depth(grid)
    near = np.abs(second) < 2 * (grid.spacing / views[1].grid.spacing).max()
    return bool(
        near.any()
        and np.abs(first - second)[near].mean()
        < max(_SAME_OUTLINE, _SAME_OUTLINE_SHARE * max(views[1].grid.shape))
    )


def _with_or_without_outlines(
    images: list[PreparedImage],
    views: Views,
    place: Callable[[DetailPair], Candidate],
    motion: str | None,
) -> tuple[Candidate, Views]:
    """Return the best place, and those of the outlines that are only the edge of a view."""
    whole = detail_of(images)
    best = place(whole)
    if not any(views):
        return best, views
    interior, chance = detail_of(_masked(images, views)), CHANCE[whole.ndim]
    with_outlines = judged(interior, best.matrix, None)
    without = settled(interior, best.matrix, motion or "translation")
    if without.score < 1.5 * chance:
        without = max(without, place(interior), key=attrgetter("score"))
    # Interiors that agree little better than chance cannot overrule an outline.
    if without.score < SURE_SCORE[whole.ndim]:
        return best, (None, None)
    if views[0] and views[1] and interior_follows(interior, views[0], views[1], without.matrix):
        return best, (None, None)
    if without.score > _MISLEADING * with_outlines.score:
        return without, views
    unmatched = tuple(
        None if view is None or _is_shared(whole, view, side, without.matrix) else view
        for side, view in enumerate(views)
    )
    return without if any(unmatched) else best, unmatched


def _is_shared(detail: DetailPair, view: FieldOfView, side: int, matrix: Array) -> bool:
    """Tell whether the other image has an edge along the outline of image `side`."""
    pyramids = detail.template, detail.reference
    to_other = matrix if side else np.linalg.inv(matrix)
    cell = pyramids[side].size / MIDDLE_CELLS[detail.ndim]
    own, other = pyramids[side].at(cell), pyramids[1 - side].at(cell * scale_of(to_other))
    rim = np.abs(view.depth(own.grid)) < 2 * cell / view.grid.cell_volume ** (1 / detail.ndim)
    along_rim = replace(own, weight=own.weight * rim)
    return DetailOverlay(along_rim, other).compare(to_other)[0].correlation > _SHARED_OUTLINE
