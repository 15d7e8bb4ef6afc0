"""Background work: one task at a time, and only the newest may draw.

A task never touches Qt. It leaves one action in a slot, which a timer in the GUI thread empties.
So nothing can queue up, and nothing arrives after the window has gone.
"""

import gc
import logging
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from numba.core import event as numba_event
from psygnal import Signal

from napari_laglddmm.errors import Cancelled, InputError
from napari_laglddmm.gui.state.wording import in_plain_words
from napari_laglddmm.io.files import one_line
from napari_laglddmm.job_context import JobContext
from napari_laglddmm.numerics.compiled.threads import private_pool, single_threaded

Action = Callable[[], object]
WARMING_UP = "warm-up"
"""The kind of task that gives way to any other."""
_JOIN_SECONDS = 2.0
_SWITCH_SECONDS = 1e-4
# Any change repaints the whole window, so progress is shown with a frame, or else this often.
_TICK_SECONDS = 1.0
_log = logging.getLogger(__name__)


class BackgroundTask(numba_event.Listener):
    """A function on a thread of its own. It starts once `previous` has ended."""

    def __init__(
        self,
        function: Callable[["BackgroundTask"], None],
        kind: str,
        previous: "BackgroundTask | None",
    ) -> None:
        self.kind, self.status, self.progress = kind, "Starting", 0.0
        self.error: str | None = None
        self._compilations = 0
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
    def is_compiling(self) -> bool:
        previous = self._previous
        return self._compilations > 0 or (previous is not None and previous.is_compiling)

    @property
    def ready(self) -> bool:
        """Whether the GUI has carried out the last action."""
        return self._slot is None

    def checkpoint(self) -> None:
        if self.stopped or self.abandoned:
            raise Cancelled

    def deliver(self, action: Callable[..., object], *arguments: Any) -> None:
        """Wait until the GUI is ready, and leave it an action, to repeat while it returns True."""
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

    def pausing_checkpoint(self) -> None:
        self.wait_while_paused()
        self.checkpoint()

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
        began, has_more = time.perf_counter(), False
        try:
            with single_threaded():
                has_more = self._slot() is True
        finally:
            self._slot = self._slot if has_more else None
            self.drawing_seconds = time.perf_counter() - began
            self.signal()

    def on_start(self, event: Any) -> None:
        self._compilations += 1
        # The next task waits for this one, and may have no use for the kernel.
        if self.abandoned and self._compilations == 1 and threading.current_thread() is self.thread:
            raise Cancelled

    def on_end(self, event: Any) -> None:
        self._compilations -= 1

    def _count(self, done: int, total: int) -> None:
        self.status, self.progress = f"{done} of {total} done", done / max(total, 1)

    def _run(self) -> None:
        function, self._function = self._function, None
        if self._previous:
            self._previous.thread.join()
            self._previous = None
        try:
            with (
                _interpreter.shared(),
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


class _Interpreter:
    """Two settings of Python's own, changed while any task runs.

    The solver needs the GIL after each of many short kernels, so the wait for it is shortened. And
    a full garbage collection stalls the window, so it leaves out the objects that exist already.
    """

    def __init__(self) -> None:
        self._lock, self._tasks = threading.Lock(), 0
        self._interval, self._may_freeze = 0.0, False

    @contextmanager
    def shared(self) -> Iterator[None]:
        with self._lock:
            self._tasks += 1
            if self._tasks == 1:
                self._interval, self._may_freeze = (
                    sys.getswitchinterval(),
                    not gc.get_freeze_count(),
                )
                sys.setswitchinterval(min(self._interval, _SWITCH_SECONDS))
                if self._may_freeze:
                    gc.freeze()
        try:
            yield
        finally:
            with self._lock:
                self._tasks -= 1
                if not self._tasks:
                    sys.setswitchinterval(self._interval)
                    if self._may_freeze:
                        gc.unfreeze()


_interpreter = _Interpreter()


def describe(error: Exception) -> str:
    """Return what to tell the user. A fault of ours is also logged with its traceback."""
    if isinstance(error, MemoryError):
        return (
            "Out of memory. Lower the memory budget under More settings, or close other programs."
        )
    if isinstance(error, InputError | OSError):
        return in_plain_words(" ".join(str(error).split()) or one_line(error))
    _log.error("The task failed", exc_info=error)
    return f"{type(error).__name__}: {one_line(error)}"


class TaskRunner:
    """Runs tasks in turn. The GUI thread calls `poll` for as long as there is one."""

    ticked = Signal()
    ended = Signal(BackgroundTask)

    def __init__(self) -> None:
        self.task: BackgroundTask | None = None
        self._waiting: deque[tuple[Callable[[BackgroundTask], None], str]] = deque()
        self._drawing, self._next_tick = False, 0.0

    def start(self, function: Callable[[BackgroundTask], None], kind: str = "") -> None:
        """Abandon the task that runs, if any, and start another."""
        if self.task:
            self.task.signal(abandoned=True)
        self.task = BackgroundTask(function, kind, self.task)
        self.task.thread.start()
        self.ticked.emit()

    def add(self, function: Callable[[BackgroundTask], None], kind: str = "") -> None:
        """Start a task once the others have ended."""
        if self.task and self.task.kind != WARMING_UP:
            self._waiting.append((function, kind))
        else:
            self.start(function, kind)

    def abandon(self, wait: bool = True) -> None:
        self._waiting.clear()
        if self.task:
            self.task.signal(abandoned=True)
            self.task.thread.join(_JOIN_SECONDS if wait else 0)

    def poll(self) -> None:
        task = self.task
        # napari may process events while it adds a layer.
        if task is None or self._drawing:
            return
        has_ended, now = not task.thread.is_alive(), time.perf_counter()
        if task.ready and not has_ended and now < self._next_tick:
            return
        self._next_tick, self._drawing = now + _TICK_SECONDS, True
        try:
            if not task.abandoned:
                task.carry_out()
        except Exception as error:
            task.error = describe(error)
            task.signal(abandoned=True)
        finally:
            self._drawing = False
        if has_ended and (task.ready or task.abandoned) and task is self.task:
            self.task = None
            self.ended.emit(task)
            if self._waiting:
                self.start(*self._waiting.popleft())
        self.ticked.emit()
