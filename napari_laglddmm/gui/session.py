"""What the Registration widget does, apart from how it looks."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

from qtpy.QtCore import QObject, Signal
from qtpy.QtWidgets import QWidget

from napari_laglddmm.api import Transform
from napari_laglddmm.gui.frames import LIVE_CELLS, Frame, Stage
from napari_laglddmm.gui.live_layers import ROLES, LiveLayers
from napari_laglddmm.gui.runs import Request, RunEntry, Timeline, with_run, without_pictures
from napari_laglddmm.gui.tasks import Runner, Task
from napari_laglddmm.numerics.errors import Cancelled
from napari_laglddmm.registration.image import grid_of
from napari_laglddmm.registration.measures import Figures, measure
from napari_laglddmm.registration.result import Result, stage_name
from napari_laglddmm.registration.run import Run
from napari_laglddmm.registration.solver import State

# On large images the solver gets this many seconds for each one spent on a frame.
_SOLVING_PER_DRAWING = 20.0
_REPAINT_SECONDS = 0.05
_FRAME_SECONDS = 0.14
# A change of these makes an earlier velocity meaningless.
_COLD_SETTINGS = ("model", "prealign", "padding", "memory_gb")

LAST_RUN: "WeakKeyDictionary[Any, RunEntry]" = WeakKeyDictionary()
"""The run that each viewer shows, by its list of layers, for the Apply widget."""


@dataclass(frozen=True)
class _Warmth:
    request: Request
    state: State

    def suits(self, request: Request) -> bool:
        before, now = self.request.settings, request.settings
        return request.key == self.request.key and all(
            getattr(before, name) == getattr(now, name) for name in _COLD_SETTINGS
        )


class Session(QObject):
    """Runs registrations in the background, draws them, and remembers them."""

    framed = Signal(object)
    """A result of the running registration was drawn."""
    shown = Signal(object)
    """A whole run was drawn: a new one, or one restored."""

    def __init__(self, viewer: Any, widget: QWidget) -> None:
        super().__init__(widget)
        self.viewer = viewer
        self.runner = Runner(widget)
        self.live = LiveLayers(viewer)
        self.runs: list[RunEntry] = []
        self.entry: RunEntry | None = None
        self.timeline: list[Result[Any]] = []
        self._warmth: _Warmth | None = None
        self._count = 0

    def register(self, request: Request, warm: bool = False) -> None:
        """Start a run. A warm one goes on from the last velocity, where that still applies."""
        self._aim(request)
        self.runner.start(partial(self._solve, request, warm))

    def restore(self, entry: RunEntry) -> None:
        """Draw an earlier run again."""
        self._aim(entry.request)

        def redraw(task: Task) -> None:
            result = without_pictures(entry.result)
            frame = Stage(result.template, result.reference).final(result, self.live.view)
            timeline = self.timeline if entry is self.entry else [entry.result]
            self._deliver(task, frame, partial(self._show, entry, timeline))

        self.runner.start(redraw)

    def scrub(self, index: int) -> None:
        """Draw one of the iterations of the run that is shown."""
        if self.live.frame is None:
            return
        stage, result = self.live.frame.stage, without_pictures(self.timeline[index])
        make = stage.final if index == len(self.timeline) - 1 else stage.preview
        self.runner.start(
            lambda task: task.deliver(partial(self.live.draw, make(result, self.live.view)))
        )

    def sweep(
        self, request: Request, alphas: list[float], found: Callable[[Figures], None]
    ) -> None:
        """Register at each alpha, cold, so that Register repeats the one that is adopted."""

        def try_each(task: Task) -> None:
            for done, alpha in enumerate(alphas):
                task.status = f"Alpha {alpha:.3g}, {done + 1} of {len(alphas)}"
                for result in Run(
                    request.inputs, request.settings.replace(alpha=alpha), Transform, task.work
                ):
                    task.progress = (done + result.progress) / len(alphas)
                    task.wait_while_paused()
                task.deliver(partial(found, measure(result)))

        self.runner.start(try_each)

    def _aim(self, request: Request) -> None:
        self.live.aim(
            request.placement, grid_of(request.inputs.reference), f"{request.template_name} warped"
        )

    def _solve(self, request: Request, warm: bool, task: Task) -> None:
        start = (
            self._warmth.state if warm and self._warmth and self._warmth.suits(request) else None
        )
        run = Run(request.inputs, request.settings, Transform, task.work, start)
        timeline, stage, next_frame = Timeline(), None, 0.0
        is_large = grid_of(request.inputs.reference).size > LIVE_CELLS
        task.status = "Reading the images"
        try:
            for result in run:
                timeline.add(result)
                if run.state and run.state.flow:
                    self._warmth = _Warmth(request, run.state)
                task.status, task.progress = (
                    stage_name(result) + " (warm)" * bool(start),
                    result.progress,
                )
                stage = stage or Stage(result.template, result.reference)
                if result.progress < 1 and (
                    result.stop_reason
                    or task.paused
                    or (task.ready and time.perf_counter() >= next_frame)
                ):
                    began = time.perf_counter()
                    frame = stage.preview(result, self.live.view)
                    cost = time.perf_counter() - began + task.drawing_seconds + _REPAINT_SECONDS
                    self._deliver(task, frame)
                    next_frame = began + (
                        _SOLVING_PER_DRAWING * cost if is_large else _FRAME_SECONDS
                    )
                task.wait_while_paused()
        except Cancelled:
            if task.abandoned or stage is None:
                raise
        assert stage is not None
        task.status = "Drawing the result"
        result = without_pictures(timeline.results[-1])
        frame, figures = stage.final(result, self.live.view), measure(result)
        self._deliver(
            task,
            frame,
            partial(self._finish, request, result, figures, start is not None, timeline.results),
        )

    def _deliver(self, task: Task, frame: Frame, then: Callable[[], None] = lambda: None) -> None:
        """Have a frame drawn. New layers and large ones go one at a time, to avoid a stall."""
        large = ROLES[:2] if frame.small.data.size > LIVE_CELLS else ()
        singly = [role for role in ROLES if role in large or self.live.outputs.is_due(role)]
        for role in singly:
            task.deliver(partial(self.live.draw, frame, [role]))

        def finish() -> None:
            self.live.draw(frame, [role for role in (*ROLES, "comparison") if role not in singly])
            self.framed.emit(frame.result)
            then()

        task.deliver(finish)

    def _finish(
        self,
        request: Request,
        result: Result[Any],
        figures: Figures,
        warm: bool,
        timeline: list[Result[Any]],
    ) -> None:
        self._count += 1
        entry = RunEntry(self._count, request, without_pictures(result), figures, warm)
        self.runs = with_run(self.runs, entry)
        self._show(entry, timeline)

    def _show(self, entry: RunEntry, timeline: list[Result[Any]]) -> None:
        self.entry, self.timeline = entry, timeline
        LAST_RUN[self.viewer.layers] = entry
        self.shown.emit(entry)
