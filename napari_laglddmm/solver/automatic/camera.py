"""Whether specks and stripes belong to the camera: then the images agree better without them."""

import math
from dataclasses import replace

import numpy as np

from napari_laglddmm.images.camera_marks import filters
from napari_laglddmm.job_context import Checkpoint
from napari_laglddmm.settings import Settings
from napari_laglddmm.solver.agreement.measure import FINE_SCALES, PyramidPair
from napari_laglddmm.solver.alignment import search
from napari_laglddmm.solver.alignment.initial import InitialAlignment
from napari_laglddmm.solver.alignment.shifts import SAME
from napari_laglddmm.solver.automatic.distance_choice import choose_distances
from napari_laglddmm.solver.automatic.trial import trial_flow
from napari_laglddmm.solver.plan import align, scheme_of, scope_of
from napari_laglddmm.solver.preparation import normalised
from napari_laglddmm.solver.prepared import ROLES, PreparedPair

_NOTE = "Specks or stripes that do not move with the scene were left out of the match."
# Marks make this share of the steps between neighbours, and cost this much of the score.
_NOTABLE = 0.1


def cleaned(pair: PreparedPair, settings: Settings) -> PreparedPair | None:
    """Return the pair without what may be the camera's, if it has much of that."""
    is_free = settings.model == "intensity" and settings.normalize and not pair.is_binary
    if not (is_free and scheme_of(settings).adapts_to_images):
        return None
    images = [pair.template, pair.reference]
    values = raw = [s.zero + s.unit * i.values for i, s in zip(images, pair.scales, strict=True)]
    for offers_for in filters(pair.reference.grid.ndim):
        offers = offers_for(values)
        if max(offer.share for offer in offers) > _NOTABLE:
            values = [offer.filtered() for offer in offers]
    if values is raw or min(map(np.ptp, values)) == 0:
        return None
    images = [replace(image, values=own) for image, own in zip(images, values, strict=True)]
    new = normalised(images, settings, ROLES)
    return replace(pair, template=new.template, reference=new.reference, scales=new.scales)


def align_scene(
    pair: PreparedPair, clean: PreparedPair | None, settings: Settings, checkpoint: Checkpoint
) -> InitialAlignment:
    """Align the clean pair if the marks spoil its match, and otherwise the pair as it is."""
    if clean is None:
        return align(pair, settings, checkpoint)
    found = align(clean, settings, checkpoint)
    distances = choose_distances(found.masked(clean), settings, found, checkpoint)
    flow = trial_flow(found.masked(clean), found, distances, checkpoint)
    pyramids = PyramidPair.of(clean.template, clean.reference)
    raw, given = pyramids.showing(pair.template, pair.reference), np.eye(pyramids.ndim + 1)
    scales = (*FINE_SCALES[pyramids.ndim][1:], math.inf)
    marked, unmarked = (
        [each.agreement(found.matrix, flow).score for each in both.overlays(found.matrix, scales)]
        for both in (raw, pyramids)
    )
    if any(b - a > min(_NOTABLE, 1 - b) for a, b in zip(marked, unmarked, strict=True)):
        poses = next(search.by_rounds(raw, given, scope_of(settings), checkpoint))
        # Marks hold the template near where it lies, so a better match elsewhere is the scene's.
        if poses.are_near((best := poses.ranked[0]).matrix, given, SAME) or best.score < max(
            unmarked
        ):
            return replace(found, is_of_clean_pair=True, notes=(*found.notes, _NOTE))
    return align(pair, settings, checkpoint)
