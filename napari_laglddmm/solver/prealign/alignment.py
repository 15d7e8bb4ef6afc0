"""Pre-alignment: refines the survey's start under the distance in use."""

from collections.abc import Iterator

import numpy as np

from napari_laglddmm.images.pyramids import at_most
from napari_laglddmm.job_context import Checkpoint
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.solver.evidence.agreement import detail_of
from napari_laglddmm.solver.plan import Plan
from napari_laglddmm.solver.prealign.affine_fit import AffineFit, Alignment
from napari_laglddmm.solver.prepared import PreparedPair

_FINEST_CELLS = 100_000
# The fit is dropped if the detail's agreement falls below this share of the start's, less 1.
_LEAST_KEPT = 0.95
_MOST_DISTANCE_LEFT = 0.4


def prealign(pair: PreparedPair, plan: Plan, checkpoint: Checkpoint) -> Iterator[Alignment]:
    """Yield better and better alignments, or none if the images should stay as given."""
    start, motion = plan.survey.start, str(plan.survey.motion)
    has_landmarks = pair.reference.landmarks is not None
    # An optional fit is compared with no fit at all, which needs the whole reference.
    under = pair.reference.grid.region_under(pair.template.grid.moved(np.linalg.inv(start)))
    reference = pair.reference if plan.motion_is_optional else pair.reference.cropped(under)
    reference = reference.on_grid(at_most(reference.grid, _FINEST_CELLS))
    template = pair.template.at_resolution_of(reference.grid.moved(start))
    fit = AffineFit(template, reference, plan, checkpoint)
    alignments = list(fit.refine(start, motion))
    if not has_landmarks:
        detail = detail_of([template, reference])
        if detail.score(alignments[-1].matrix) < _LEAST_KEPT * detail.score(start) - 1.0:
            del alignments[1:]
        if plan.motion_is_optional and _gains_little(fit, alignments[-1].matrix):
            return
    yield from alignments


def _gains_little(fit: AffineFit, matrix: Array) -> bool:
    """Tell whether a map fails to remove 60% of the distance, where the images overlap as given.

    Such a gain may only be mass that leaves the field, or shapes that no affine map relates.
    """
    given = np.eye(len(matrix))
    left = fit.whole_distance(matrix) >= _MOST_DISTANCE_LEFT * fit.whole_distance(given)
    return bool(left and fit.weight_under(given).any())
