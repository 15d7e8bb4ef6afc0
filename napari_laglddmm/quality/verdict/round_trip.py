"""Registers the pair again, coarsely and the other way, and goes there and back.

Two runs that found the true motion undo each other. Two that forced a match do not.
"""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from napari_laglddmm.errors import InputError
from napari_laglddmm.job_context import Checkpoint
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import apply_affine
from napari_laglddmm.settings import Settings
from napari_laglddmm.solver.evidence.held_out import Band
from napari_laglddmm.solver.models import model_of
from napari_laglddmm.solver.multilevel import solve
from napari_laglddmm.solver.plan import make_plan
from napari_laglddmm.solver.prepared import PreparedImage, PreparedPair, normal_length
from napari_laglddmm.solver.survey.first_look import Survey
from napari_laglddmm.transforms.maps import FlowMap

_CELLS = {2: 2**12, 3: 2**14}
_SETTINGS = Settings(prealign="none", max_iterations=20, velocity_shrink=1)


@dataclass(frozen=True)
class ReverseRun:
    """A map from the template to the reference, found without the result's flow or landmarks."""

    matrix: Array
    flow: FlowMap | None
    cell: float
    """The length of its cells, in the reference's world."""
    unseen_agreement: float
    """Under it, the correlation of detail that is too fine for it to have seen."""

    def move(self, points: Array) -> Array:
        placed = apply_affine(self.matrix, points)
        return self.flow.move(placed) if self.flow else placed


def run_in_reverse(
    images: list[PreparedImage], survey: Survey, model: str, checkpoint: Checkpoint
) -> ReverseRun | None:
    """Register the reference to the template, from the survey's start, unless they lie apart."""
    settings, start = _SETTINGS.replace(model=model), survey.start
    template, reference = images[0].moved(np.linalg.inv(start)), images[1]
    reference = reference.cropped(reference.grid.region_under(template.grid))
    template = template.cropped(template.grid.region_under(reference.grid))
    grid = reference.grid
    cell = max(
        (grid.size * grid.cell_volume / _CELLS[grid.ndim]) ** (1 / grid.ndim),
        *(2 * image.grid.spacing.min() for image in (template, reference)),
    )
    moving, fixed = (replace(i.with_cells_of(cell), landmarks=None) for i in (reference, template))
    if model_of(settings).keeps_total:
        totals = [image.values.sum() * image.grid.cell_volume for image in (moving, fixed)]
        if min(totals) <= 0:
            return None
        moving = replace(moving, values=moving.values * float(totals[1] / totals[0]))
    pair = PreparedPair(
        template=moving,
        reference=fixed,
        scales=(),
        length_unit=normal_length(grid),
        intensity_range=1.0,
    )
    plan = make_plan(pair, settings, replace(survey, start=np.eye(grid.ndim + 1)))
    try:
        flow = deque(solve(pair, plan, checkpoint), maxlen=1)[0].flow
    except InputError:
        return None
    assert flow is not None
    finer = template.with_cells_of(cell / 2).grid
    unseen = Band(reference, template, finer, signed=survey.kind != "different contrasts")
    at_rest, moved = unseen.correlation(None), unseen.correlation(flow)
    # A run that spoilt a sure start is a worse witness than that start.
    if survey.is_sure and moved < at_rest:
        return ReverseRun(np.linalg.inv(start), None, cell, at_rest)
    return ReverseRun(np.linalg.inv(start), flow, cell, moved)
