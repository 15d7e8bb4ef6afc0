"""Pre-alignment: the translation, rigid or affine map from reference to template."""

from collections.abc import Iterator

import numpy as np

from napari_laglddmm.images.pyramids import at_most, axes_to_halve, halved
from napari_laglddmm.job_context import Checkpoint
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.threads import run_blocks
from napari_laglddmm.numerics.distances import distance_class
from napari_laglddmm.solver.plan import Plan
from napari_laglddmm.solver.prealign.affine_fit import AffineFit, Alignment
from napari_laglddmm.solver.prealign.search import coarse_candidates, fit_landmarks
from napari_laglddmm.solver.prepared import PreparedPair

_FINEST_CELLS = 100_000
_COARSEST_CELLS = {2: 2_500, 3: 12_000}
_MOST_UNEVEN_STRETCH = 1.7
# A start from the search must beat the one before it by this share, so a placement by hand stays.
_CLEARLY_BETTER = 0.08
_PLAINLY_APART = 0.4


def prealign(pair: PreparedPair, plan: Plan, checkpoint: Checkpoint) -> Iterator[Alignment]:
    """Yield better and better alignments, coarse to fine."""
    grids = [at_most(pair.reference.grid, _FINEST_CELLS)]
    while (
        grids[0].size > _COARSEST_CELLS[grids[0].ndim] and (axes := axes_to_halve(grids[0])).any()
    ):
        grids.insert(0, halved(grids[0], axes))
    reference = pair.reference.on_grid(grids[-1])
    template = pair.template.at_resolution_of(grids[-1])
    fits = [
        AffineFit(template.at_resolution_of(grid), reference.on_grid(grid), plan, checkpoint)
        for grid in grids
    ]

    kind = str(plan.motion)
    if template.landmarks is not None and reference.landmarks is not None:
        matrix = fit_landmarks(reference.landmarks, template.landmarks, kind)
    else:
        on_edges = distance_class(plan.distance).across_contrasts
        identity = np.eye(reference.grid.ndim + 1)
        starts = [
            identity,
            *coarse_candidates(template, reference, kind != "translation", on_edges),
        ]
        matrix = _best_start(fits, starts, kind)
        if plan.adapts_motion:
            # On shapes that no affine map relates, the fit flattens one axis. Use rigid there.
            if np.linalg.cond(matrix[:-1, :-1]) > _MOST_UNEVEN_STRETCH:
                kind, matrix = "rigid", _best_start(fits, starts, "rigid")
            # A rigid fit must remove 60% of the distance: it can push mass out of the field.
            as_given = fits[0].whole_distance(identity)
            if kind == "rigid" and fits[0].whole_distance(matrix) >= _PLAINLY_APART * as_given:
                return
    for fit in fits:
        for alignment in fit.refine(matrix, kind):
            matrix = alignment.matrix
            yield alignment


def _best_start(fits: list[AffineFit], starts: list[Array], kind: str) -> Array:
    """Refine each start on the coarsest grid, and judge them on the next."""

    def settle(start: Array) -> tuple[float, Array]:
        *_, last = fits[0].refine(start, kind)
        return fits[:2][-1].whole_distance(last.matrix), last.matrix

    cost = 300.0 * fits[0].reference.grid.size
    blocks = run_blocks(lambda a, b: [settle(start) for start in starts[a:b]], len(starts), cost)
    best, shifted, *turned = (item for block in blocks for item in block)
    for other in [shifted, *sorted(turned, key=lambda found: found[0])[:1]]:
        if other[0] < (1 - _CLEARLY_BETTER) * best[0] - 1e-7:
            best = other
    return best[1]
