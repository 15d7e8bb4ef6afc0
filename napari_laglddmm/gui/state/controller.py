"""What the Registration widget does, apart from how it looks."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

from qtpy.QtCore import QObject, Signal
from qtpy.QtWidgets import QWidget

from napari_laglddmm.errors import Cancelled
from napari_laglddmm.gui.layers.frames import LIVE_CELLS, Frame, PreviewImages
from napari_laglddmm.gui.layers.live_layers import LIVE_ROLES, LiveLayers
from napari_laglddmm.gui.state.background import BackgroundTask, TaskRunner
from napari_laglddmm.gui.state.past_runs import (
    PastRun,
    RegistrationRequest,
    Timeline,
    with_run,
    without_pictures,
)
from napari_laglddmm.images.image import grid_of
from napari_laglddmm.jobs.registration import Registration
from napari_laglddmm.quality.figures import Figures, measure
from napari_laglddmm.settings import Settings
from napari_laglddmm.solver.multilevel import SolverState
from napari_laglddmm.solver.result import Result, stage_name
from napari_laglddmm.solver.survey.first_look import Survey

# On large images the solver gets this many seconds for each one spent on a frame.
_SOLVING_PER_DRAWING = 20.0
_REPAINT_SECONDS = 0.05
_FRAME_SECONDS = 0.14
# A change of these makes an earlier velocity meaningless.
_COLD_SETTINGS = ("model", "prealign", "mirror", "scheme", "padding", "memory_gb")

LAST_RUN: "WeakKeyDictionary[Any, PastRun]" = WeakKeyDictionary()
"""The run that each viewer shows, by its list of layers, for the Apply widget."""


@dataclass(frozen=True)
class _WarmStart:
    request: RegistrationRequest
    state: tuple[Survey, SolverState]

    def suits(self, request: RegistrationRequest) -> bool:
        before, now = self.request.settings, request.settings
        return request.key == self.request.key and all(
            getattr(before, name) == getattr(now, name) for name in _COLD_SETTINGS
        )


class RegistrationController(QObject):
    """Runs registrations in the background, draws them, and remembers them."""

    frame_drawn = Signal(object)
    """A result of the running registration was drawn."""
    run_shown = Signal(object)
    """A whole run was drawn: a new one, or one restored."""

    def __init__(self, viewer: Any, widget: QWidget) -> None:
        super().__init__(widget)
        self.viewer = viewer
        self.runner = TaskRunner(widget)
        self.live = LiveLayers(viewer)
        self.runs: list[PastRun] = []
        self.entry: PastRun | None = None
        self.timeline: list[Result] = []
        self._warm_start: _WarmStart | None = None
        self._count = 0

    def register(self, request: RegistrationRequest, warm: bool = False) -> None:
        """Start a run. A warm one goes on from the last velocity, where that still applies."""
        self._aim(request)
        self.runner.start(partial(self._solve, request, warm))

    def restore(self, entry: PastRun) -> None:
        """Draw an earlier run again."""
        self._aim(entry.request)

        def redraw(task: BackgroundTask) -> None:
            result = without_pictures(entry.result)
            frame = PreviewImages(result.template, result.reference).final(result, self.live.view)
            timeline = self.timeline if entry is self.entry else [entry.result]
            self._deliver(task, frame, partial(self._show, entry, timeline))

        self.runner.start(redraw)

    def scrub(self, index: int) -> None:
        """Draw one of the iterations of the run that is shown."""
        if self.live.frame is None:
            return
        previews, result = self.live.frame.previews, without_pictures(self.timeline[index])
        make = previews.final if index == len(self.timeline) - 1 else previews.preview
        self.runner.start(lambda task: task.deliver(self.live.draw, make(result, self.live.view)))

    def sweep(
        self, request: RegistrationRequest, trials: list[Settings], found: Callable[[Figures], None]
    ) -> None:
        """Try each of the settings, cold, so that Register repeats the one that is adopted."""

        def try_each(task: BackgroundTask) -> None:
            for done, settings in enumerate(trials):
                task.status = f"Alpha {settings.alpha:.3g}, {done + 1} of {len(trials)}"
                for result in Registration(request.inputs, settings, task.context):
                    task.progress = (done + result.progress) / len(trials)
                    task.wait_while_paused()
                task.deliver(found, measure(result))

        self.runner.start(try_each)

    def _aim(self, request: RegistrationRequest) -> None:
        self.live.aim(
            request.reference_placement,
            grid_of(request.inputs.reference),
            f"{request.template_name} warped",
        )

    def _solve(self, request: RegistrationRequest, warm: bool, task: BackgroundTask) -> None:
        earlier = self._warm_start if warm else None
        start = earlier.state if earlier and earlier.suits(request) else None
        run = Registration(request.inputs, request.settings, task.context, start)
        timeline, previews, next_frame = Timeline(), None, 0.0
        is_large = grid_of(request.inputs.reference).size > LIVE_CELLS
        task.status = "Reading the images"
        try:
            for result in run:
                timeline.add(result)
                if run.survey and run.state and run.state.flow:
                    self._warm_start = _WarmStart(request, (run.survey, run.state))
                task.status, task.progress = (
                    stage_name(result) + " (warm)" * bool(start),
                    result.progress,
                )
                previews = previews or PreviewImages(result.template, result.reference)
                if result.progress < 1 and (
                    result.stop_reason
                    or task.paused
                    or (task.ready and time.perf_counter() >= next_frame)
                ):
                    began = time.perf_counter()
                    frame = previews.preview(result, self.live.view)
                    cost = time.perf_counter() - began + task.drawing_seconds + _REPAINT_SECONDS
                    self._deliver(task, frame)
                    next_frame = began + (
                        _SOLVING_PER_DRAWING * cost if is_large else _FRAME_SECONDS
                    )
                task.wait_while_paused()
        except Cancelled:
            if task.abandoned or previews is None:
                raise
        assert previews is not None
        task.status = "Drawing the result"
        result = without_pictures(timeline.results[-1])
        frame, figures = previews.final(result, self.live.view), measure(result)
        finish = partial(self._finish, request, result, figures, bool(start), timeline.results)
        self._deliver(task, frame, finish)

    def _deliver(
        self, task: BackgroundTask, frame: Frame, then: Callable[[], None] = lambda: None
    ) -> None:
        """Have a frame drawn. New layers and large ones go one at a time, to avoid a stall."""
        large = LIVE_ROLES[:2] if frame.small.data.size > LIVE_CELLS else ()
        singly = [role for role in LIVE_ROLES if role in large or self.live.outputs.is_due(role)]
        for role in singly:
            task.deliver(self.live.draw, frame, [role])

        def finish() -> None:
            self.live.draw(
                frame, [role for role in (*LIVE_ROLES, "comparison") if role not in singly]
            )
            self.frame_drawn.emit(frame.result)
            then()

        task.deliver(finish)

    def _finish(
        self,
        request: RegistrationRequest,
        result: Result,
        figures: Figures,
        warm: bool,
        timeline: list[Result],
    ) -> None:
        self._count += 1
        entry = PastRun(self._count, request, without_pictures(result), figures, warm)
        self.runs = with_run(self.runs, entry)
        self._show(entry, timeline)

    def _show(self, entry: PastRun, timeline: list[Result]) -> None:
        self.entry, self.timeline = entry, timeline
        LAST_RUN[self.viewer.layers] = entry
        self.run_shown.emit(entry)
