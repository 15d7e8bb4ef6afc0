"""Whether specks and stripes belong to the camera: then the images agree better without them."""

import math
from dataclasses import replace

from napari_laglddmm.images.camera_marks import without_marks
from napari_laglddmm.job_context import Checkpoint
from napari_laglddmm.settings import Settings
from napari_laglddmm.solver.agreement.measure import FINE_SCALES, PyramidPair
from napari_laglddmm.solver.alignment.initial import InitialAlignment
from napari_laglddmm.solver.automatic.distance_choice import choose_distances
from napari_laglddmm.solver.automatic.trial import trial_flow
from napari_laglddmm.solver.plan import align, scheme_of
from napari_laglddmm.solver.preparation import normalised
from napari_laglddmm.solver.prepared import ROLES, PreparedPair

_NOTE = "Specks or stripes that do not move with the scene were left out of the match."
# Any filter changes the score a little. Marks that mislead the match cost it several times this.
_LEAST_GAIN = 0.1


def cleaned(pair: PreparedPair, settings: Settings) -> PreparedPair | None:
    """Return the pair without what may be the camera's, if it has much of that."""
    is_free = settings.model == "intensity" and settings.normalize and not pair.is_binary
    if not (is_free and scheme_of(settings).adapts_to_images):
        return None
    images = pair.template, pair.reference
    raw = [s.zero + s.unit * i.values for i, s in zip(images, pair.scales, strict=True)]
    if (values := without_marks(raw)) is None:
        return None
    new = normalised(
        [replace(i, values=v) for i, v in zip(images, values, strict=True)], settings, ROLES
    )
    return replace(pair, template=new.template, reference=new.reference, scales=new.scales)


def align_scene(
    pair: PreparedPair, clean: PreparedPair | None, settings: Settings, checkpoint: Checkpoint
) -> InitialAlignment:
    """Align the clean pair if the marks spoil its match, and otherwise the pair as it is."""
    if clean:
        found = align(clean, settings, checkpoint)
        distances = choose_distances(found.masked(clean), settings, found, checkpoint)
        flow = trial_flow(found.masked(clean), found, distances, checkpoint)
        scales = (*FINE_SCALES[pair.reference.grid.ndim][1:], math.inf)
        pyramids = PyramidPair.of(clean.template, clean.reference)
        marked, unmarked = (
            [each.agreement(found.matrix, flow) for each in both.overlays(found.matrix, scales)]
            for both in (pyramids.showing(pair.template, pair.reference), pyramids)
        )
        if max(b.score - a.score for a, b in zip(marked, unmarked, strict=True)) > _LEAST_GAIN:
            return replace(found, is_of_clean_pair=True, notes=(*found.notes, _NOTE))
    return align(pair, settings, checkpoint)
