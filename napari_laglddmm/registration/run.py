"""One registration, from a user's inputs to results in their world space."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from typing import Generic

import numpy as np

from napari_laglddmm.numerics.jacobian import determinants
from napari_laglddmm.numerics.resampling import blur
from napari_laglddmm.registration.blockwise import refined
from napari_laglddmm.registration.bounds import JacobianBound
from napari_laglddmm.registration.history import Record, extended
from napari_laglddmm.registration.maps import AffineMap, FlowMap, Map, trace_cells
from napari_laglddmm.registration.pair import Inputs, Pair, matched_images, prepare
from napari_laglddmm.registration.result import Result, T, exceeds_budget
from napari_laglddmm.registration.settings import Settings, distance_name
from napari_laglddmm.registration.solver import State, solve
from napari_laglddmm.registration.transform import Geometry, Space
from napari_laglddmm.registration.work import Work

_BEFORE_BLOCKS = 0.99


class Run(Generic[T]):
    """Iterating yields a result after each iteration.

    `warm` is the `state` of an earlier run on the same inputs, to go on from.
    """

    def __init__(
        self,
        inputs: Inputs,
        settings: Settings,
        transform_class: type[T],
        work: Work | None = None,
        warm: State | None = None,
    ) -> None:
        self._inputs, self._settings, self._transform_class = inputs, settings, transform_class
        self._work = work or Work()
        self._checkpoint = self._work.checkpoint
        self._template, self._reference = matched_images(inputs)
        self.state = warm

    def __iter__(self) -> Iterator[Result[T]]:
        pair = prepare(self._inputs, self._settings, self._checkpoint)
        history: tuple[Record, ...] = ()
        for state in solve(pair, self._settings, self._checkpoint, self.state):
            if state.progress == 1:
                state = self._checked_on_every_voxel(pair, state)
            self.state, history = state, extended(history, state.record)
            result = self._result(pair, state, history)
            if state.progress == 1 and self._settings.blockwise and exceeds_budget(result):
                yield replace(result, progress=_BEFORE_BLOCKS)
                result = refined(result, self._inputs, pair, self._settings, self._work)
            yield result

    def finish(self) -> Result[T]:
        """Run to the end."""
        return deque(self, maxlen=1)[0]

    def _checked_on_every_voxel(self, pair: Pair, state: State) -> State:
        """Hold the bound on the reference's own voxels, where the last level was coarser."""
        grid, flow = pair.reference.grid, state.flow
        if flow is None or state.record.shape == grid.shape:
            return state
        volume = float(np.linalg.det(state.matrix))
        bound = JacobianBound(self._settings.jacobian_bound, volume)
        while True:
            self._checkpoint()
            found = determinants(trace_cells([flow], grid, grid.to_index), grid.shape)
            if self._settings.alpha != "auto" or bound.holds(found):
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

    def _result(self, pair: Pair, state: State, history: tuple[Record, ...]) -> Result[T]:
        plane, record = pair.plane, state.record
        maps: tuple[Map, ...] = (
            AffineMap(plane.lift_matrix(state.matrix) if plane else state.matrix),
        )
        if state.flow is not None:
            maps = (plane.lift_flow(state.flow) if plane else state.flow, *maps)
        chosen = {
            "alpha": record.alpha,
            "time_steps": record.time_steps,
            "distance": distance_name(self._settings),
            "levels": state.level_count,
        }
        unit = self._reference.unit or self._template.unit
        geometry = Geometry(Space.of(self._template), Space.of(self._reference), maps, unit)
        transform = self._transform_class(
            geometry, self._settings.model_copy(update=chosen), history
        )
        notes = pair.notes
        if record.folds:
            notes += (
                f"The map folds at {record.folds:,} voxels: there it turns space inside out and "
                "cannot be undone. Raise alpha or the time steps, or leave both on auto.",
            )
        return Result(transform, self._template, self._reference, notes, state.progress)
