"""One registration, from a user's inputs to results in their world space."""

import time
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.image import Image
from napari_laglddmm.images.placing import placed_mask
from napari_laglddmm.images.space import Space
from napari_laglddmm.job_context import JobContext
from napari_laglddmm.jobs.blockwise import refine_in_blocks
from napari_laglddmm.jobs.combinations import conflict
from napari_laglddmm.jobs.start import Start, start_of
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.quality.verdict.grading import graded
from napari_laglddmm.quality.verdict.measurements import Measurements
from napari_laglddmm.settings import Settings
from napari_laglddmm.solver.alignment.initial import InitialAlignment
from napari_laglddmm.solver.automatic.camera import align_scene, cleaned
from napari_laglddmm.solver.automatic.counterparts import RobustFit
from napari_laglddmm.solver.automatic.distance_choice import choose_distances
from napari_laglddmm.solver.automatic.folds import within_bound
from napari_laglddmm.solver.automatic.trial import tested_start
from napari_laglddmm.solver.inputs import Inputs, matched_images
from napari_laglddmm.solver.memory import grid_within_budget
from napari_laglddmm.solver.multilevel import fit_matrix
from napari_laglddmm.solver.plan import Plan, make_plan
from napari_laglddmm.solver.plane import Plane
from napari_laglddmm.solver.preparation import prepare
from napari_laglddmm.solver.prepared import ROLES, PreparedPair
from napari_laglddmm.solver.result import Result, exceeds_budget
from napari_laglddmm.solver.state import SolverState
from napari_laglddmm.transforms.field_map import FieldMap
from napari_laglddmm.transforms.fields import jacobian_field
from napari_laglddmm.transforms.geometry import Geometry
from napari_laglddmm.transforms.history import History, extended
from napari_laglddmm.transforms.linear import in_words, matrix_of
from napari_laglddmm.transforms.maps import AffineMap, FlowMap, Map
from napari_laglddmm.transforms.transform import Transform
from napari_laglddmm.transforms.verdict import Verdict, uniform_verdict

_AT_REST = 1e-6
_BEFORE_BLOCKS = 0.99
_FLIPPED = "The template was flipped by hand at the start."
_UNFINISHED = {
    "unfinished": "Stopped early: this is the result so far. Let it finish to have it examined."
}


class Registration:
    """Iterating yields a result after each iteration.

    `warm` is the `alignment` and the `state` of an earlier run on the same inputs, to go on from.
    """

    def __init__(
        self,
        inputs: Inputs,
        settings: Settings,
        context: JobContext | None = None,
        warm: tuple[InitialAlignment, SolverState] | None = None,
    ) -> None:
        if refusal := conflict(inputs, settings):
            raise InputError(refusal)
        self._given, self._settings = inputs, settings
        self._context = context or JobContext()
        self._checkpoint = self._context.checkpoint
        self._template, self._reference = matched_images(inputs)
        self.alignment: InitialAlignment | None = warm[0] if warm else None
        self.state: SolverState | None = warm[1] if warm else None

    def __iter__(self) -> Iterator[Result]:
        began, start = time.perf_counter(), start_of(self._given, self._settings)
        pair = prepare(start.inputs, self._settings, self._checkpoint)
        is_raw = self.alignment is not None and not self.alignment.is_of_clean_pair
        clean = None if is_raw else cleaned(pair, self._settings)
        alignment = self.alignment or align_scene(pair, clean, self._settings, self._checkpoint)
        pair, clean = alignment.masked((alignment.is_of_clean_pair and clean) or pair), None
        part = pair.around_region()
        distances = choose_distances(pair, self._settings, alignment, self._checkpoint)
        if self.state is None and self._settings.motion == "deformable":
            alignment = tested_start(part, alignment, distances, self._checkpoint)
        self.alignment, plan = alignment, make_plan(part, self._settings, alignment, distances)
        fit, warm = RobustFit(part, plan, self._checkpoint), self.state.flow if self.state else None
        chosen = {"distance": distances[0], "levels": len(plan.levels)}
        planned = self._settings.model_copy(update=chosen)
        history: History = ()
        for state in fit.states(warm) if plan.bends else fit_matrix(pair, plan, self._checkpoint):
            if state.is_final and state.flow and start.is_bent and plan.adapts_alpha:
                sound = partial(self._has_no_folds, start, pair, state.matrix)
                if sound(None):  # Otherwise no smoothing could help.
                    state = within_bound(state, part, plan, self._checkpoint, sound)
            # The search and the choice of distance count toward the run's time.
            record = replace(state.record, seconds=time.perf_counter() - began)
            self.state, history = state, extended(history, record)
            result = self._result(pair, planned, state, history)
            if not state.is_final:
                yield _after(start, result)
        if self._settings.blockwise and exceeds_budget(result):
            yield _after(start, replace(result, progress=_BEFORE_BLOCKS))
            result = self._refined(result, start, pair, plan)
        notes = result.notes + fit.notes + _notes_on_region(pair, state)
        result = _after(start, replace(result, notes=notes))
        result = _with_jacobian_of_all(result) if start.maps or pair.within else result
        result = result if plan.bends else _with_motion_in_words(result)
        state = replace(state, record=result.history[-1])
        run = Measurements(pair, self._settings, alignment, fit.ladder, state, self._checkpoint)
        yield graded(result, run, lambda changed: not conflict(self._given, changed))

    def finish(self) -> Result:
        """Run to the end."""
        return deque(self, maxlen=1)[0]

    def _has_no_folds(
        self, start: Start, pair: PreparedPair, matrix: Array, flow: FlowMap | None
    ) -> bool:
        """A flow and a start that each keep their bound can together squeeze a voxel flat."""
        geometry = in_world(self._template, self._reference, pair.plane, matrix, flow)
        grid = grid_within_budget(geometry.target.grid, self._settings)
        return bool(jacobian_field(geometry.maps + start.maps, grid).whole().min() > 0)

    def _refined(self, result: Result, start: Start, pair: PreparedPair, plan: Plan) -> Result:
        moved = _with_template(result, matched_images(start.inputs)[0])
        fine = refine_in_blocks(
            moved, start.inputs, pair, plan.alignment.views, self._settings, self._context
        )
        return _with_template(fine, self._template)

    def _result(
        self, pair: PreparedPair, planned: Settings, state: SolverState, history: History
    ) -> Result:
        chosen = {
            "alpha": state.record.alpha,
            "time_steps": state.record.time_steps,
            "velocity_shrink": state.velocity_shrink,
        }
        geometry = in_world(self._template, self._reference, pair.plane, state.matrix, state.flow)
        transform = Transform(geometry, planned.model_copy(update=chosen), history)
        verdict = uniform_verdict("check", _UNFINISHED, geometry.target)
        images = self._template, self._reference
        return Result(
            transform, *images, pair.notes, state.progress, verdict, self._masks, self._is_reduced
        )

    @cached_property
    def _is_reduced(self) -> bool:
        return _exceeds_budget(self._reference, self._settings)

    @cached_property
    def _masks(self) -> tuple[Image | None, ...]:
        return _placed_masks(self._given, self._template, self._reference)


def finished_result(
    inputs: Inputs, transform: Transform, verdict: Verdict, notes: tuple[str, ...]
) -> Result:
    """Return a result that was saved without its images."""
    template, reference = matched_images(inputs)
    masks = _placed_masks(inputs, template, reference)
    is_reduced = _exceeds_budget(reference, transform.settings)
    return Result(transform, template, reference, notes, 1.0, verdict, masks, is_reduced)


def _exceeds_budget(reference: Image, settings: Settings) -> bool:
    grid = Space.of(reference).grid
    return grid_within_budget(grid, settings).shape != grid.shape


def _placed_masks(inputs: Inputs, *images: Image) -> tuple[Image | None, ...]:
    given = zip((inputs.template_mask, inputs.reference_mask), images, ROLES, strict=True)
    return tuple(None if mask is None else placed_mask(mask, i, role) for mask, i, role in given)


def in_world(
    template: Image, reference: Image, plane: Plane | None, matrix: Array, flow: FlowMap | None
) -> Geometry:
    """Return the solver's map, `flow` and then `matrix`, between the user's two images."""
    maps: tuple[Map, ...] = (AffineMap(plane.lift_matrix(matrix) if plane else matrix),)
    if flow is not None:
        maps = (plane.lift_flow(flow) if plane else flow, *maps)
    return Geometry(Space.of(template), Space.of(reference), maps, reference.unit or template.unit)


def _with_template(result: Result, template: Image) -> Result:
    geometry = replace(result.transform.geometry, source=Space.of(template))
    return replace(
        result, template=template, transform=replace(result.transform, geometry=geometry)
    )


def _after(start: Start, result: Result) -> Result:
    """Make the start a part of the map, so that the result takes the template as given."""
    if not start.maps:
        return result
    geometry = result.transform.geometry
    geometry = replace(geometry, maps=geometry.maps + start.maps)
    is_flipped = start.inputs.initial is None and start.maps[0].handedness < 0
    return replace(
        result,
        transform=replace(result.transform, geometry=geometry),
        notes=result.notes + (_FLIPPED,) * is_flipped,
    )


def _notes_on_region(pair: PreparedPair, state: SolverState) -> tuple[str, ...]:
    """Say where `within` left no room for what was asked."""
    region, points, notes = pair.within, pair.reference.landmarks, []
    if region and state.flow and np.abs(state.flow.velocity).max() < _AT_REST:
        notes.append("Nothing moved. Only what lies two voxels inside the within mask can.")
    if region and points is not None:
        is_inside = replace(region, weight=region.values).weight_in_world(points) > 0.5
        if outside := [str(number) for number in np.flatnonzero(~is_inside) + 1]:
            notes.append(f"Landmarks outside the within mask have no effect: {', '.join(outside)}.")
    return tuple(notes)


def _with_motion_in_words(result: Result) -> Result:
    geometry = result.transform.geometry
    return (
        result
        if matrix_of(geometry) is None
        else replace(result, notes=(in_words(geometry), *result.notes))
    )


def _with_jacobian_of_all(result: Result) -> Result:
    """Give the last record the whole map's Jacobian: the solver did not see the initial one's."""
    geometry, (*earlier, last) = result.transform.geometry, result.history
    grid = grid_within_budget(geometry.target.grid, result.settings)
    values = jacobian_field(geometry.maps, grid).whole()
    low, high, folds = float(values.min()), float(values.max()), int((values <= 0).sum())
    folds = max([folds, *(m.folds for m in geometry.maps if isinstance(m, FieldMap))])
    record = replace(last, jacobian_min=low, jacobian_max=high, folds=folds)
    return replace(result, transform=replace(result.transform, history=(*earlier, record)))
