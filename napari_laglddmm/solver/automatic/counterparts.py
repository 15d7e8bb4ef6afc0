"""What is in one image only, such as a lesion, gets no weight in a second fit. Not in the paper.

Beforehand it cannot be told from what has moved. But after a fit that matches the rest closely,
it still does not match.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.ndimage import binary_dilation, binary_propagation

from napari_laglddmm.images.intensities import noise_variance
from napari_laglddmm.images.pyramids import at_most
from napari_laglddmm.job_context import Checkpoint
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import Grid
from napari_laglddmm.numerics.interpolation.splines import sample_linear
from napari_laglddmm.solver.agreement.local import CLOSE_MATCH, local_agreements
from napari_laglddmm.solver.agreement.measure import (
    FINE_SCALES,
    STANDARD_ERRORS,
    PyramidPair,
    significance,
)
from napari_laglddmm.solver.alignment.field_of_view import FieldOfView
from napari_laglddmm.solver.automatic.ladder import TestedLadder, ladder_for
from napari_laglddmm.solver.multilevel import solve
from napari_laglddmm.solver.plan import Plan
from napari_laglddmm.solver.prepared import PreparedImage, PreparedPair
from napari_laglddmm.solver.state import SolverState
from napari_laglddmm.transforms.maps import AffineMap, FlowMap, Map, inverted, trace_cells

_NOTE = "What has no counterpart in the other image was left out of the match. The doubt shows it."
# A suspect part has this many times the usual mismatch, kept within limits at its core and its rim.
_OUTLIER, _CORE, _RIM = 20, (0.25, 0.9), (0.03, 0.12)
# What plainly does not match is left out untested, up to this share of the structure.
_MOST_UNTESTED = 0.2


class RobustFit:
    """Once its states have been run through, the attributes describe the fit that was kept."""

    def __init__(self, pair: PreparedPair, plan: Plan, checkpoint: Checkpoint) -> None:
        self._pair, self._plan, self._checkpoint = pair, plan, checkpoint
        self.ladder = ladder_for(pair, plan, checkpoint)
        self.notes: tuple[str, ...] = ()

    def states(self, warm: FlowMap | None) -> Iterator[SolverState]:
        plan, ends = self._plan, {}
        for first in solve(plan, self.ladder, self._checkpoint, warm):
            ends[first.record.level] = first
            if not first.is_final:
                yield (shown := first)
        count = first.record.iteration
        if found := self._shared_part(first):
            (shared, is_plain), last = found, len(plan.levels)
            ladder = ladder_for(shared, plan, self._checkpoint)
            for second in solve(plan, ladder, self._checkpoint):
                if (record := second.record).stop_reason and record.level >= last - 1:
                    if not (is_plain or _is_better(self._pair, shared, second, ends[record.level])):
                        break
                elif record.level == last:  # To those who watch, the last level goes on.
                    record = replace(record, iteration=(count := count + 1))
                    yield replace(second, record=record, progress=shown.progress)
            else:
                first, self.ladder, self.notes = second, ladder, (_NOTE,)
        yield replace(first, record=replace(first.record, iteration=count))

    def _shared_part(self, state: SolverState) -> tuple[PreparedPair, bool] | None:
        """Return the pair without what may have no counterpart, and whether it plainly has none."""
        pair, has_bent = self._pair, self.ladder.has_bent
        is_free = isinstance(self.ladder, TestedLadder) and not self._plan.main.model.keeps_total
        if not is_free or pair.within or state.flow is None:
            return None
        maps = local_agreements(pair, state.matrix, state.flow)
        if not (local := next((m for m in maps if m.closeness(has_bent) > CLOSE_MATCH), None)):
            return None
        lacking = local.mismatch * local.structure * local.overlap
        is_plain = local.largest_mismatch[0] > 0
        core, rim = (np.clip(_OUTLIER * (1 - local.closeness(has_bent)), *n) for n in (_CORE, _RIM))
        alone = binary_propagation(lacking > (0.5 if is_plain else core), mask=lacking > rim)
        # Far from all that agrees there is only noise, which pulls too.
        kept = binary_dilation((local.structure > 0.5) & ~alone, iterations=2)
        kept &= ~binary_dilation(alone)
        if not (alone.any() and kept.any()):
            return None
        back = inverted([state.flow, AffineMap(state.matrix)])
        template = _only(pair.template, kept, local.grid, back)
        shared = replace(pair, template=template, reference=_only(pair.reference, kept, local.grid))
        return shared, is_plain and alone.sum() < _MOST_UNTESTED * local.structure.sum()


def _is_better(whole: PreparedPair, rest: PreparedPair, new: SolverState, old: SolverState) -> bool:
    """The rest must bear a second fit out, and gain more than the whole loses."""
    gain = _gain(rest, new, old)
    return gain > STANDARD_ERRORS and gain > -_gain(whole, new, old)


def _gain(pair: PreparedPair, new: SolverState, old: SolverState) -> float:
    """A squeezed lesion drags its surroundings along. Real motion brings them into place."""
    pyramids = PyramidPair.of(pair.template, pair.reference)
    overlays = pyramids.overlays(old.matrix, FINE_SCALES[pyramids.ndim][1:])
    before, after = ([each.agreement(s.matrix, s.flow) for each in overlays] for s in (old, new))
    return significance(before, after)


def _only(image: PreparedImage, kept: Array, grid: Grid, maps: Sequence[Map] = ()) -> PreparedImage:
    """Return the image without what `maps` carry off the cells of `grid` that are `kept`."""
    cells = at_most(image.grid, 4 * grid.size)
    inside = sample_linear(kept.astype("f4"), trace_cells(maps, cells, grid.to_index, np.float32))
    masked = FieldOfView(inside.reshape(cells.shape) > 0.5, cells).masked(image)
    return replace(masked, noise=noise_variance(masked.values, masked.weight))
