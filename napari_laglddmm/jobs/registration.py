"""One registration, from a user's inputs to results in their world space."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from napari_laglddmm.images.image import Image
from napari_laglddmm.images.space import Space
from napari_laglddmm.job_context import JobContext
from napari_laglddmm.jobs.blockwise import refine_in_blocks
from napari_laglddmm.numerics.flow.jacobian import determinants
from napari_laglddmm.numerics.interpolation.resampling import blur
from napari_laglddmm.quality.verdict.evidence import Evidence
from napari_laglddmm.quality.verdict.grading import graded
from napari_laglddmm.settings import Settings
from napari_laglddmm.solver.inputs import Inputs, at_start, matched_images, placed_mask, start_maps
from napari_laglddmm.solver.multilevel import SolverState, solve
from napari_laglddmm.solver.plan import Plan, make_plan, survey_for
from napari_laglddmm.solver.preparation import prepare
from napari_laglddmm.solver.prepared import ROLES, PreparedPair
from napari_laglddmm.solver.result import Result, exceeds_budget
from napari_laglddmm.solver.schemes.bound import JacobianBound
from napari_laglddmm.solver.survey.first_look import Survey
from napari_laglddmm.transforms.geometry import Geometry
from napari_laglddmm.transforms.history import History, extended
from napari_laglddmm.transforms.maps import AffineMap, FlowMap, Map, trace_cells
from napari_laglddmm.transforms.transform import Transform
from napari_laglddmm.transforms.verdict import uniform_verdict

_BEFORE_BLOCKS = 0.99
_FLIPPED = "The template was flipped by hand at the start."
_UNFINISHED = ("Stopped early: this is the result so far. Let it finish to have it examined.",)


class Registration:
    """Iterating yields a result after each iteration.

    `warm` is the `survey` and the `state` of an earlier run on the same inputs, to go on from.
    """

    def __init__(
        self,
        inputs: Inputs,
        settings: Settings,
        context: JobContext | None = None,
        warm: tuple[Survey, SolverState] | None = None,
    ) -> None:
        self._given, self._inputs, self._settings = inputs, at_start(inputs), settings
        self._context = context or JobContext()
        self._checkpoint = self._context.checkpoint
        self._template, self._reference = matched_images(self._inputs)
        self.survey: Survey | None = warm[0] if warm else None
        self.state: SolverState | None = warm[1] if warm else None

    def __iter__(self) -> Iterator[Result]:
        pair = prepare(self._inputs, self._settings, self._checkpoint)
        self.survey = self.survey or survey_for(pair, self._settings, self._checkpoint)
        pair = self.survey.masked(pair)
        plan = make_plan(pair, self._settings, self.survey)
        history: History = ()
        for state in solve(pair, plan, self._checkpoint, self.state):
            if state.progress == 1:
                state = self._checked_on_every_voxel(pair, plan, state)
            self.state, history = state, extended(history, state.record)
            result = self._result(pair, plan, state, history)
            if state.progress == 1 and self._settings.blockwise and exceeds_budget(result):
                yield self._from_given(replace(result, progress=_BEFORE_BLOCKS))
                result = refine_in_blocks(
                    result, self._inputs, pair, self.survey, self._settings, self._context
                )
            if state.progress == 1:
                evidence = Evidence(pair, self.survey, state, self._settings, self._checkpoint)
                result = graded(result, evidence)
            yield self._from_given(result)

    def finish(self) -> Result:
        """Run to the end."""
        return deque(self, maxlen=1)[0]

    def _from_given(self, result: Result) -> Result:
        """Make the start a part of the map, so that the result takes the template as given."""
        if self._given.start is None:
            return result
        (template, mask), geometry = self._given_template, result.transform.geometry
        maps = geometry.maps + start_maps(self._given, geometry.unit)
        geometry = replace(geometry, source=Space.of(template), maps=maps)
        return replace(
            result,
            transform=replace(result.transform, geometry=geometry),
            template=template,
            notes=result.notes + (_FLIPPED,) * bool(np.linalg.det(self._given.start) < 0),
            _masks=(mask, self._masks[1]),
        )

    @cached_property
    def _given_template(self) -> tuple[Image, Image | None]:
        template, mask = matched_images(self._given)[0], self._given.template_mask
        return template, None if mask is None else placed_mask(mask, template, ROLES[0])

    def _checked_on_every_voxel(
        self, pair: PreparedPair, plan: Plan, state: SolverState
    ) -> SolverState:
        """Hold the bound on the reference's own voxels, if the solver traced fewer points."""
        grid, flow = pair.reference.grid, state.flow
        is_traced = state.record.shape == grid.shape and not plan.scheme.traces_lattice
        if flow is None or is_traced:
            return state
        volume = abs(float(np.linalg.det(state.matrix)))
        bound = JacobianBound(plan.jacobian_bound, volume)
        while True:
            self._checkpoint()
            found = determinants(trace_cells([flow], grid, grid.to_index), grid.shape)
            if not plan.adapts_alpha or bound.holds(found):
                break
            smoother = [[0.98 * blur(part, 1 / 16) for part in node] for node in flow.velocity]
            flow = FlowMap(np.array(smoother), flow.grid, flow.steps)
        record = replace(
            state.record,
            jacobian_min=found.low * volume,
            jacobian_max=found.high * volume,
            folds=found.folds,
        )
        return replace(state, flow=flow, record=record)

    def _result(
        self, pair: PreparedPair, plan: Plan, state: SolverState, history: History
    ) -> Result:
        plane, record = pair.plane, state.record
        maps: tuple[Map, ...] = (
            AffineMap(plane.lift_matrix(state.matrix) if plane else state.matrix),
        )
        if state.flow is not None:
            maps = (plane.lift_flow(state.flow) if plane else state.flow, *maps)
        chosen = {
            "alpha": record.alpha,
            "time_steps": record.time_steps,
            "distance": plan.distance,
            "levels": len(plan.levels),
            "velocity_shrink": state.velocity_shrink,
        }
        unit = self._reference.unit or self._template.unit
        geometry = Geometry(Space.of(self._template), Space.of(self._reference), maps, unit)
        transform = Transform(geometry, self._settings.model_copy(update=chosen), history)
        verdict = uniform_verdict("check", _UNFINISHED, geometry.target)
        images = self._template, self._reference
        return Result(transform, *images, pair.notes, state.progress, verdict, self._masks)

    @cached_property
    def _masks(self) -> tuple[Image | None, ...]:
        given = self._inputs.template_mask, self._inputs.reference_mask
        return tuple(
            None if mask is None else placed_mask(mask, image, role)
            for mask, image, role in zip(
                given, (self._template, self._reference), ROLES, strict=True
            )
        )
