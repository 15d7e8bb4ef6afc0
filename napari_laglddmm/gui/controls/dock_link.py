"""Ties a dock to its viewer's controller for as long as the dock is there."""

import weakref
from collections.abc import Callable
from functools import partial
from typing import Any

from qtpy.QtCore import QEvent, QObject, QTimer, Signal
from qtpy.QtWidgets import QWidget

from napari_laglddmm.gui.actions.controller import Controller

_POLL_MILLISECONDS = 10


class DockLink(QObject):
    """Polls the controller while it is busy, and passes its signals on as Qt's."""

    changed = Signal()
    ticked = Signal()
    run_shown = Signal(object)
    pair_taken = Signal()
    slid = Signal()
    """One of napari's sliders has moved."""
    removed = Signal()
    """The dock was taken out of the window."""

    def __init__(self, controller: Controller, widget: QWidget) -> None:
        super().__init__(widget)
        self._controller, self._widget = controller, widget
        self._window: Callable[[], QWidget | None] = lambda: None
        self._timer = QTimer(self)
        self._timer.setInterval(_POLL_MILLISECONDS)
        self._timer.timeout.connect(self._poll)
        links: list[tuple[Any, Any]] = [
            (controller.changed, self._on_changed),
            (controller.runner.ticked, self._on_ticked),
            (controller.chores.ticked, self._on_ticked),
            (controller.run_shown, self._on_run_shown),
            (controller.pair_taken, self._on_pair_taken),
            (controller.slid, self._on_slid),
        ]
        for signal, slot in links:
            signal.connect(slot)
        widget.destroyed.connect(partial(_disconnect, links))
        widget.installEventFilter(self)
        self._timer.start()

    def eventFilter(self, watched: Any, event: Any) -> bool:
        kind, kinds = event.type(), QEvent.Type
        if watched is self._widget and kind == kinds.ParentChange and watched.parent() is None:
            self.removed.emit()
        # A close may still be cancelled. One that is not hides the window, if that was shown.
        elif watched is (self._window() or self._widget) and (
            (kind == kinds.Hide and not event.spontaneous() and watched.isWindow())
            or (kind == kinds.Close and not watched.isVisible())
        ):
            self._controller.runner.abandon()
            self._controller.chores.abandon()
        return False

    def _poll(self) -> None:
        self._controller.poll()
        if not self._controller.is_busy:
            self._timer.stop()

    def _wake(self) -> None:
        if self._controller.is_busy and not self._timer.isActive():
            self._timer.start()
        window = self._widget
        while window.parentWidget() is not None:
            window = window.parentWidget()
        if window not in (self._widget, self._window()):
            self._window = weakref.ref(window)
            window.installEventFilter(self)

    def _on_changed(self) -> None:
        self._wake()
        self.changed.emit()

    def _on_ticked(self) -> None:
        self._wake()
        self.ticked.emit()

    def _on_pair_taken(self) -> None:
        self.pair_taken.emit()

    def _on_slid(self) -> None:
        self.slid.emit()

    def _on_run_shown(self, run: object) -> None:
        self.run_shown.emit(run)


def _disconnect(links: list[tuple[Any, Any]], *_: object) -> None:
    for signal, slot in links:
        signal.disconnect(slot)
