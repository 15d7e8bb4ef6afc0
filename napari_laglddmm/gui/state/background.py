"""Background work for a widget: one task at a time, and only the newest may draw.

A task never touches Qt. It leaves one action in a slot, which a timer in the GUI thread empties.
So nothing can queue up, and nothing arrives after the window has gone.
"""

import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from numba.core import event as numba_event
from qtpy.QtCore import QEvent, QObject, QTimer, Signal
from qtpy.QtWidgets import QWidget

from napari_laglddmm.errors import Cancelled, InputError
from napari_laglddmm.io.files import one_line
from napari_laglddmm.job_context import JobContext
from napari_laglddmm.numerics.compiled.threads import private_pool, single_threaded

Action = Callable[[], object]
_POLL_MILLISECONDS = 10
_JOIN_SECONDS = 2.0
_SWITCH_SECONDS = 1e-4
# Any change repaints the whole window, so progress is shown with a frame, or else this often.
_TICK_SECONDS = 1.0
_log = logging.getLogger(__name__)


class BackgroundTask(numba_event.Listener):
    """A function on a thread of its own. It starts once `previous` has ended."""

    def __init__(
        self, function: Callable[["BackgroundTask"], None], previous: "BackgroundTask | None"
    ) -> None:
        self.status, self.progress = "Starting", 0.0
        self.error: str | None = None
        self.compiling = 0
        self.drawing_seconds = 0.0
        self.abandoned = self.stopped = self.paused = False
        self._steps = 0
        self._slot: Action | None = None
        self._changed = threading.Condition()
        self._function: Callable[[BackgroundTask], None] | None = function
        self._previous = previous
        self.thread = threading.Thread(target=self._run, name="laglddmm-task", daemon=True)

    @property
    def context(self) -> JobContext:
        return JobContext(self.checkpoint, self._count)

    @property
    def ready(self) -> bool:
        """Whether the GUI has carried out the last action."""
        return self._slot is None

    def checkpoint(self) -> None:
        if self.stopped or self.abandoned:
            raise Cancelled

    def deliver(self, action: Callable[..., object], *arguments: Any) -> None:
        """Wait until the GUI is ready, and leave it an action."""
        with self._changed:
            self._changed.wait_for(lambda: self.ready or self.abandoned)
            if self.abandoned:
                raise Cancelled
            self._slot = partial(action, *arguments)

    def wait_while_paused(self) -> None:
        with self._changed:
            self._changed.wait_for(
                lambda: not self.paused or self._steps or self.stopped or self.abandoned
            )
            self._steps = max(self._steps - 1, 0)

    def signal(self, steps: int = 0, **flags: bool) -> None:
        """From the GUI: set `paused`, `stopped` or `abandoned`, or allow `steps` while paused."""
        with self._changed:
            for name, value in flags.items():
                setattr(self, name, value)
            self._steps += steps
            self._changed.notify_all()

    def carry_out(self) -> None:
        """From the GUI: run the waiting action, if there is one."""
        if self._slot is None:
            return
        began = time.perf_counter()
        try:
            with single_threaded():
                self._slot()
        finally:
            self._slot, self.drawing_seconds = None, time.perf_counter() - began
            self.signal()

    def on_start(self, event: Any) -> None:
        self.compiling += 1

    def on_end(self, event: Any) -> None:
        self.compiling -= 1

    def _count(self, done: int, total: int) -> None:
        self.status, self.progress = f"Part {done} of {total}", done / max(total, 1)

    def _run(self) -> None:
        function, self._function = self._function, None
        if self._previous:
            self._previous.thread.join()
            self._previous = None
        try:
            with (
                _quick_handover(),
                private_pool(),
                numba_event.install_listener("numba:compile", self),
            ):
                assert function is not None
                self.checkpoint()
                function(self)
        except Cancelled:
            pass
        except Exception as error:
            self.error = describe(error)


@contextmanager
def _quick_handover() -> Iterator[None]:
    """Shorten the wait for the GIL, which the solver needs after each of many short kernels."""
    before = sys.getswitchinterval()
    sys.setswitchinterval(min(before, _SWITCH_SECONDS))
    try:
        yield
    finally:
        sys.setswitchinterval(max(before, sys.getswitchinterval()))


def describe(error: Exception) -> str:
    """Return what to tell the user. A fault of ours is also logged with its traceback."""
    if isinstance(error, MemoryError):
        return "Out of memory. Lower the memory budget under Solver, or close other programs."
    if isinstance(error, InputError | OSError):
        return one_line(error)
    _log.error("The task failed", exc_info=error)
    return f"{type(error).__name__}: {one_line(error)}"


class _Current:
    """The newest task. It is not a Qt object, so it can still be reached as the widget dies."""

    task: BackgroundTask | None = None

    def abandon(self, *_: object) -> None:
        if self.task:
            self.task.signal(abandoned=True)
            self.task.thread.join(_JOIN_SECONDS)


class TaskRunner(QObject):
    """Runs a widget's tasks, and ends them when its dock is removed or its window closes."""

    ticked = Signal()
    failed = Signal(str)

    def __init__(self, widget: QWidget) -> None:
        super().__init__(widget)
        self._current = _Current()
        self._timer = QTimer(self)
        self._timer.setInterval(_POLL_MILLISECONDS)
        self._timer.timeout.connect(self._poll)
        self._drawing, self._next_tick = False, 0.0
        widget.installEventFilter(self)
        widget.destroyed.connect(self._current.abandon)

    @property
    def task(self) -> BackgroundTask | None:
        return self._current.task

    def start(self, function: Callable[[BackgroundTask], None]) -> None:
        """Abandon the task that runs, if any, and start another."""
        if self.task:
            self.task.signal(abandoned=True)
        self._current.task = task = BackgroundTask(function, self.task)
        self.parent().window().installEventFilter(self)
        task.thread.start()
        self._timer.start()
        self.ticked.emit()

    def eventFilter(self, watched: Any, event: Any) -> bool:
        if event.type() == QEvent.Type.Close or (
            event.type() == QEvent.Type.ParentChange and watched.parent() is None
        ):
            self._current.abandon()
        return False

    def _poll(self) -> None:
        task = self.task
        # napari may process events while it adds a layer.
        if task is None or self._drawing:
            return
        ended = not task.thread.is_alive()
        now = time.perf_counter()
        if task.ready and not ended and now < self._next_tick:
            return
        self._next_tick = now + _TICK_SECONDS
        self._drawing = True
        try:
            if not task.abandoned:
                task.carry_out()
        except Exception as error:
            task.error = describe(error)
            task.signal(abandoned=True)
        finally:
            self._drawing = False
        if ended and task is self.task:
            self._current.task = None
            self._timer.stop()
            if task.error:
                self.failed.emit(task.error)
        self.ticked.emit()
