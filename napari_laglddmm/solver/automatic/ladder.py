"""How fine and how stiff the flow may be under automatic alpha. Not in the paper.

Until motion is found, each coarse level is fitted to every other column of the images, and
measured on the remaining columns, at all finer scales. Real motion aligns those too. Motion that
was invented to match noise or shading does not.
"""

from dataclasses import replace

import numpy as np

from napari_laglddmm.job_context import Checkpoint
from napari_laglddmm.numerics.flow import LARGEST_VELOCITY_CELL
from napari_laglddmm.solver.agreement import measure
from napari_laglddmm.solver.agreement.measure import STANDARD_ERRORS, Overlay, PyramidPair
from napari_laglddmm.solver.automatic.folds import within_bound
from napari_laglddmm.solver.multilevel import prolonged
from napari_laglddmm.solver.plan import Plan
from napari_laglddmm.solver.prepared import PreparedImage, PreparedPair
from napari_laglddmm.solver.schemes.base import Level
from napari_laglddmm.solver.state import SolverState
from napari_laglddmm.transforms.maps import FlowMap

# Alpha rises by up to these multiples: after fits that did harm, and if none was borne out.
_AFTER_HARM, _WITHOUT_MOTION = 7, 50
# Even a perfect score leaves this much unexplained, as at the borders.
_LEAST_UNEXPLAINED = 0.15


class PlainLadder:
    """The paper's choice: every level as planned, and every fit as it comes."""

    supported: FlowMap | None = None
    """The finest flow that was borne out."""
    has_bent = True  # Whether the flow was free enough to force a match.

    def __init__(self, pair: PreparedPair, plan: Plan, checkpoint: Checkpoint) -> None:
        self._pair, self._plan, self._checkpoint = pair, plan, checkpoint

    def rung(self, planned: Level) -> tuple[PreparedPair, Level]:
        return self._pair, planned

    def reviewed(self, level: Level, state: SolverState) -> SolverState:
        return within_bound(state, self._pair, self._plan, self._checkpoint)


class TestedLadder(PlainLadder):
    """A fit that is borne out earns a finer velocity. One that does harm is dropped."""

    def __init__(self, pair: PreparedPair, plan: Plan, checkpoint: Checkpoint) -> None:
        super().__init__(pair, plan, checkpoint)
        self.has_bent = False
        self._fitted, unseen = _alternate_columns(pair, 0), _alternate_columns(pair, 1)
        pairs = (unseen, *(channel.pair for channel in unseen.channels))
        pyramids = [PyramidPair.of(each.template, each.reference) for each in pairs]
        cells, matrix = [each.image.spacing.min() for each in plan.levels], plan.alignment.matrix
        self._overlays = [[Overlay(each, matrix, cell) for each in pyramids] for cell in cells[1:]]
        self._held = self._measured(None)
        self._cell, self._caution = plan.levels[0].coarseness, 0
        # Few objects pull weakly against a regulariser that acts everywhere.
        middle = plan.levels[:-1][:3][-1].image
        images = pair.template.at_resolution_of(middle), pair.reference.on_grid(middle)
        self._density = float(np.clip(2 * max(map(_share_above_noise, images)), 1 / 3, 1)) ** 2

    def rung(self, planned: Level) -> tuple[PreparedPair, Level]:
        scheme, density = self._plan.scheme, self._density
        least = max(scheme.velocity_shrink, self._plan.main.distance.finest_cell)
        # On coarse cells a limit cannot be drawn where the user drew it.
        is_limited = self._plan.keeps_volume or self._pair.within or self._pair.pieces
        shrink = least if is_limited else min(max(round(self._cell), least), LARGEST_VELOCITY_CELL)
        if planned.coarseness == 1:
            self._fitted = self._pair
            if not self.supported:
                self._caution, density = _WITHOUT_MOTION, 1
        # Images that agree closely have little to invent motion from.
        unexplained = max(1 - self._held[-1][0].score, _LEAST_UNEXPLAINED)
        is_shaded = planned.removes_shading or (self._caution > 0 and not self.supported)
        return self._fitted, replace(
            scheme.level(planned.image, self._plan.levels[-1].image, shrink),
            stiffness=density * (1 + density * self._caution * unexplained**2),
            # Without their shading, few objects are lost in the noise.
            removes_shading=is_shaded and self._density == 1,
        )

    def reviewed(self, level: Level, state: SolverState) -> SolverState:
        assert state.flow is not None
        if not self._keeps(level, state.flow):
            velocity = prolonged(self.supported, level, self._plan, state.flow.velocity.dtype)
            record = replace(state.record, stop_reason="not borne out")
            state = replace(state, flow=replace(state.flow, velocity=velocity), record=record)
        return super().reviewed(level, state)

    def _keeps(self, level: Level, fit: FlowMap) -> bool:
        """Any channel may bear a fit out. The last level has seen all, so it can only fail."""
        reached = self._measured(fit)
        channels = zip(zip(*self._held, strict=True), zip(*reached, strict=True), strict=True)
        gain = max(measure.significance(old, new) for old, new in channels)
        does_harm = gain < -STANDARD_ERRORS
        if level.coarseness == 1:
            # The measure does not see landmarks, and the result must meet them.
            return not does_harm or self._pair.reference.landmarks is not None
        if gain > STANDARD_ERRORS:
            self.supported, self._held, self._fitted = fit, reached, self._pair
            self._cell, self.has_bent = self._cell / 2, True
        if not does_harm:
            self._cell = max(self._cell, level.coarseness) / 2
        if gain < -STANDARD_ERRORS / 2:
            self._caution = min(2 * self._caution + 1, _AFTER_HARM)
        if len(self._overlays) > 1:
            del self._overlays[0], self._held[0]
        return not does_harm

    def _measured(self, flow: FlowMap | None) -> list[list[measure.Agreement]]:
        """Return the agreement on each finer scale, of each channel."""
        matrix = self._plan.alignment.matrix
        return [[each.agreement(matrix, flow) for each in scale] for scale in self._overlays]


def ladder_for(pair: PreparedPair, plan: Plan, checkpoint: Checkpoint) -> PlainLadder:
    """Binary shapes have no noise to fit, and landmarks in a region are meant to overrule it."""
    is_tested = plan.adapts_alpha and plan.scheme.adapts_to_images and len(plan.levels) > 1
    is_exempt = pair.is_binary or (pair.within and pair.reference.landmarks is not None)
    kind = TestedLadder if is_tested and plan.bends and not is_exempt else PlainLadder
    return kind(pair, plan, checkpoint)


def _share_above_noise(image: PreparedImage) -> float:
    """Return the share of the cells with a slope that have twice the slope of noise."""
    squared = (np.array(np.gradient(image.values)) ** 2).sum(0)[image.full_weight > 0.5]
    return ((squared > 2 * image.grid.ndim * image.noise).sum() + 1) / ((squared > 0).sum() + 1)


def _alternate_columns(pair: PreparedPair, first: int) -> PreparedPair:
    """Return the pair with every other column replaced by the mean of its neighbours."""

    def of_image(image: PreparedImage) -> PreparedImage:
        values, kept = image.values.copy(), image.values[..., first::2]
        values[..., first + 1 : -1 : 2] = (kept[..., :-1] + kept[..., 1:]) / 2
        return replace(image, values=values)

    channels = tuple(replace(c, pair=_alternate_columns(c.pair, first)) for c in pair.channels)
    template, reference = of_image(pair.template), of_image(pair.reference)
    return replace(pair, template=template, reference=reference, channels=channels)
