"""One registration, drawn as it goes."""

import time
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from napari_laglddmm.errors import Cancelled
from napari_laglddmm.gui.actions.controller import REGISTERING, Controller
from napari_laglddmm.gui.canvas.comparisons import comparison
from napari_laglddmm.gui.canvas.frames import LIVE_CELLS, Frame, PreviewImages
from napari_laglddmm.gui.canvas.scene import (
    CALM,
    LIVE_MARKS,
    NO_EXTRAS,
    SIDE_BY_SIDE,
    THE_MATCH,
    Shown,
    Tile,
)
from napari_laglddmm.gui.layers.outputs import OPAQUE
from napari_laglddmm.gui.state.background import BackgroundTask
from napari_laglddmm.gui.state.past_runs import PastRun, Timeline, without_pictures
from napari_laglddmm.gui.state.request import Request
from napari_laglddmm.gui.state.store import Message
from napari_laglddmm.jobs.registration import Registration
from napari_laglddmm.numerics.compiled.threads import single_threaded
from napari_laglddmm.numerics.regularizers import INCOMPRESSIBLE
from napari_laglddmm.quality.figures import measure
from napari_laglddmm.quality.gauge import MismatchGauge
from napari_laglddmm.solver.alignment.initial import InitialAlignment
from napari_laglddmm.solver.result import Result, is_finished, stage_name
from napari_laglddmm.solver.state import SolverState
from napari_laglddmm.transforms.maps import FlowMap

# On large images the solver gets this many seconds for each one spent on a frame.
_SOLVING_PER_DRAWING = 20.0
_SOLVING_PER_GAUGING = 20.0
_REPAINT_SECONDS = 0.05
_FRAME_SECONDS = 0.17
_EXACT_STEPS = 64
# A change of these makes an earlier velocity meaningless.
_COLD_SETTINGS = (
    "model",
    "prealign",
    "mirror",
    "scheme",
    "padding",
    "memory_gb",
    "motion",
    "along",
)
_IN_MOTION = Shown(None, frozenset({"Grid", "Arrows"}))


@dataclass(frozen=True)
class _WarmStart:
    request: Request
    state: tuple[InitialAlignment, SolverState]

    def suits(self, request: Request) -> bool:
        starts = [
            [
                each.pair.key,
                each.pair.rotation,
                each.pair.initial,
                [choice.limit for choice in each.pair.choices],
                each.settings.regularizer == INCOMPRESSIBLE,
                each.inputs.template.affine.tolist(),
                each.inputs.reference.affine.tolist(),
                *(getattr(each.settings, name) for name in _COLD_SETTINGS),
            ]
            for each in (self.request, request)
        ]
        return starts[0] == starts[1]


def register(controller: Controller, warm: bool = False) -> None:
    """Start a run. A warm one goes on from the last velocity, where that still applies."""
    run = _LiveRun(controller, controller.request(), warm)
    controller.solve(run.solve, REGISTERING)


def clear_for_run(controller: Controller, request: Request) -> dict[str, Any]:
    """Put our layers on top, and return the scene's changes that remove the last run's extras."""
    state = controller.state
    controller.stage.begin(request.pair, OPAQUE)
    controller.stage.canvas.aim(request.target)
    state.message, state.tool = Message(), "landmarks" if state.tool == "landmarks" else None
    tiles = state.scene.tiles if state.tool else ()
    return {"target": request.target, "tiles": tiles, **NO_EXTRAS}


def final_view(controller: Controller) -> Shown:
    """A demo ends on what it teaches, and the user's own pair on the match."""
    lesson = controller.state.lesson
    if lesson is None or lesson.ends_on in ("exact flow", "chain beside"):
        return THE_MATCH
    marks = Shown(None, LIVE_MARKS)
    return marks if lesson.ends_on == "marks" else marks.with_picture(SIDE_BY_SIDE)


class _LiveRun:
    def __init__(self, controller: Controller, request: Request, warm: bool) -> None:
        self._controller, self._request, state = controller, request, controller.state
        earlier = controller.warm_start if warm else None
        self._start = earlier.state if earlier and earlier.suits(request) else None
        self._changes = clear_for_run(controller, request)
        self._lesson, self._final_view = state.lesson, final_view(controller)
        self._follows = state.run.number if state.run else None
        self._keeps_view = bool(state.tool or (warm and state.run))
        if controller.viewer.dims.ndisplay == 3:
            self._changes["shown"], controller.stage.shown_in_2d = CALM, self._final_view
        elif not (self._keeps_view or state.is_view_chosen):
            self._changes["shown"] = Shown(None, LIVE_MARKS) if state.lesson else _IN_MOTION
        self._timeline, self._curve = Timeline(), list[tuple[int, int, float]]()
        self._is_large = request.target.grid.size > LIVE_CELLS
        self._gauge: MismatchGauge | None = None
        self._next_frame = self._next_gauging = 0.0

    def solve(self, task: BackgroundTask) -> None:
        request, previews = self._request, None
        run = Registration(request.inputs, request.settings, task.context, self._start)
        task.status = "Reading the images"
        try:
            for result in run:
                self._timeline.add(result)
                if run.alignment and run.state and run.state.flow:
                    self._controller.warm_start = _WarmStart(request, (run.alignment, run.state))
                task.status = stage_name(result) + " (warm)" * bool(self._start)
                task.progress = result.progress
                previews = previews or PreviewImages(request.inputs)
                now, is_held = time.perf_counter(), result.stop_reason or task.paused
                is_due = task.ready and now >= self._next_frame
                # Handing small pieces to other threads takes longer than doing them.
                with nullcontext() if self._is_large else single_threaded():
                    if is_held or (is_due and not self._is_large and now >= self._next_gauging):
                        self._measure(result)
                    if (is_held or is_due) and not is_finished(result):
                        self._preview(task, previews, result)
                task.wait_while_paused()
        except Cancelled:
            if task.abandoned or previews is None:
                raise
        assert previews is not None
        self._finish(task, previews)

    def _measure(self, result: Result) -> None:
        if self._gauge is None:
            self._gauge, self._curve = MismatchGauge(result), [(0, result.level, 1.0)]
        began = time.perf_counter()
        self._curve.append((len(result.history), result.level, self._gauge.share_left(result)))
        self._next_gauging = began + _SOLVING_PER_GAUGING * (time.perf_counter() - began)

    def _preview(self, task: BackgroundTask, previews: PreviewImages, result: Result) -> None:
        began = time.perf_counter()
        frame = previews.preview(result)
        self._controller.stage.canvas.prepare(
            replace(self._controller.state.scene, frame=frame, **self._changes)
        )
        cost = time.perf_counter() - began + task.drawing_seconds + _REPAINT_SECONDS
        is_first = self._next_frame == 0
        task.deliver(self._draw, frame, tuple(self._curve))
        if is_first:  # With the solver at work beside it, adding a layer would stall the window.
            task.deliver(lambda: None)
        self._next_frame = began + (
            _SOLVING_PER_DRAWING * cost if self._is_large else _FRAME_SECONDS
        )

    def _draw(self, frame: Frame, curve: tuple[tuple[int, int, float], ...]) -> bool:
        controller, changes, self._changes = self._controller, self._changes, {}
        if controller.stage.draw(True, frame=frame, **changes):
            return True
        assert frame.result is not None
        if controller.state.pair.is_part_of(self._request.pair):
            controller.state.curve, controller.state.chosen = curve, frame.result.settings
        controller.frame_drawn.emit(frame.result)
        return False

    def _finish(self, task: BackgroundTask, previews: PreviewImages) -> None:
        if not (last := self._timeline.results[-1]).stop_reason:  # Stopped between two gaugings.
            self._measure(last)
        controller, curve = self._controller, tuple(self._curve)
        task.status = "Drawing the result"
        result = without_pictures(self._timeline.results[-1])
        frame, figures = previews.final(result), measure(result)
        changes: dict[str, Any] = {}
        if not (
            self._keeps_view or controller.state.is_view_chosen or controller.stage.shown_in_2d
        ):
            changes["shown"] = self._final_view
        if self._lesson and self._lesson.ends_on == "exact flow" and not controller.state.tool:
            changes["tiles"] = _beside_exact_flow(frame, result)
        controller.stage.canvas.prepare(
            replace(controller.state.scene, frame=frame, **{**self._changes, **changes})
        )
        task.deliver(lambda: self._changes.update(changes))
        task.deliver(self._draw, frame, curve)
        number, is_warm = next(controller.run_numbers), bool(self._start)
        run = PastRun(self._request, without_pictures(result), figures, curve, is_warm, number)
        run = replace(run, follows=self._follows)
        task.deliver(partial(controller.add_run, run, timeline=self._timeline.results))


def _beside_exact_flow(frame: Frame, result: Result) -> tuple[Tile, ...]:
    """Show where the velocity truly leads, beside where the solver's steps took it."""
    maps = tuple(
        replace(part, steps=max(part.steps, _EXACT_STEPS)) if isinstance(part, FlowMap) else part
        for part in frame.geometry.maps
    )
    exact = frame.previews.quick(replace(frame.geometry, maps=maps), frame.model, result)
    steps = int(result.settings.time_steps)
    return (
        Tile(f"As solved, in {steps} time step{'s' * (steps > 1)}", (0, 0)),
        Tile("Exact flow: the same velocity", (0, 1), comparison(exact, "Overlay")),
    )
