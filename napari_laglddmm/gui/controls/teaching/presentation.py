"""The view for a projector: the canvas alone, with thick marks, a caption and keys."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

from qtpy.QtCore import QObject, Qt, QTimer
from qtpy.QtGui import QKeySequence, QShortcut
from qtpy.QtWidgets import QDockWidget, QMenuBar, QStatusBar, QWidget

from napari_laglddmm.errors import InputError
from napari_laglddmm.gui.actions import teaching, views
from napari_laglddmm.gui.actions.controller import Controller
from napari_laglddmm.gui.actions.series.running import register_job
from napari_laglddmm.gui.canvas.scene import ALL_FOUR
from napari_laglddmm.gui.controls.teaching.player import Player

_KEYS = "Enter: register\nSpace: play\nI: iterations\nArrows: step\nA: all four\nEsc: leave"
_BOLDNESS, _LAYOUT_MILLISECONDS = 2.0, 100
_CAPTION = {"visible": True, "font_size": 17, "position": "top_left", "color": None, "text": ""}


class Presentation(QObject):
    """All that it changes in the window is put back when it ends."""

    def __init__(self, controller: Controller, player: Player, panel: QWidget) -> None:
        super().__init__(panel)
        self._controller, self._player, self._panel = controller, player, panel
        self._undo: ExitStack | None = None
        self._shows_keys = True

    @property
    def is_on(self) -> bool:
        return self._undo is not None

    def begin(self) -> None:
        controller, window = self._controller, self._panel.window()
        if self.is_on:
            return
        docks = [
            each for each in window.findChildren(QDockWidget) if each.isAncestorOf(self._panel)
        ]
        if not docks:
            raise InputError("Put this dock back into napari's window first.")
        self._undo = undo = ExitStack()
        for kind in (QDockWidget, QMenuBar, QStatusBar):
            for part in window.findChildren(
                kind, options=Qt.FindChildOption.FindDirectChildrenOnly
            ):
                if not part.isHidden():
                    part.hide()
                    undo.callback(part.show)
        overlay = controller.viewer.canvas.overlays.text
        for name, value in _CAPTION.items():
            undo.callback(setattr, overlay, name, getattr(overlay, name))
            setattr(overlay, name, value)
        for key, action in self._actions().items():
            shortcut = QShortcut(QKeySequence(key), window)
            shortcut.activated.connect(partial(self._on_key, action))
            undo.callback(shortcut.deleteLater)
            undo.callback(shortcut.setEnabled, False)
        for signal in (
            controller.changed,
            controller.frame_drawn,
            controller.viewer.dims.events.point,
        ):
            signal.connect(self._caption)
            undo.callback(signal.disconnect, self._caption)
        window.setFocus()  # A slider's number box would take the keys.
        self._shows_keys = True
        controller.say("")
        self._restyle(_BOLDNESS)

    def end(self) -> None:
        if undo := self._undo:
            self._undo = None
            undo.close()
            self._restyle(1.0)

    def _actions(self) -> dict[str, Callable[[], object]]:
        player = self._player
        return {
            "Esc": self.end,
            "Return": self._register,
            "Space": partial(player.toggle, True),
            "I": partial(player.toggle, False),
            "A": self._toggle_four,
            **dict.fromkeys(("Right", "PgDown"), partial(player.step, 1)),
            **dict.fromkeys(("Left", "PgUp"), partial(player.step, -1)),
            "Up": partial(player.step, 1, True),
            "Down": partial(player.step, -1, True),
        }

    def _on_key(self, action: Callable[[], object]) -> None:
        """The list of keys may cover the picture, so it goes with the first of them."""
        self._shows_keys = False
        self._controller.attempt(action)

    def _register(self) -> None:
        """During a run, the same key stops it."""
        if self._controller.is_solving and (task := self._controller.runner.task):
            task.signal(stopped=True)
        else:
            register_job(self._controller)

    def _toggle_four(self) -> None:
        scene = self._controller.state.scene
        if scene.frame and scene.frame.result:
            picture = None if scene.shown.picture == ALL_FOUR else ALL_FOUR
            views.show(self._controller, scene.shown.with_picture(picture))

    def _restyle(self, boldness: float) -> None:
        self._controller.stage.draw(boldness=boldness)
        # The canvas has its new size only once the window is laid out.
        QTimer.singleShot(_LAYOUT_MILLISECONDS, self._fit)

    def _fit(self) -> None:
        if self._controller.state.scene.target:
            self._controller.stage.canvas.fit_camera()
        else:
            self._controller.look_at_reference()

    def _caption(self, _: object = None) -> None:
        controller = self._controller
        text, is_error = controller.state.message
        caption = text if is_error else teaching.caption(controller).replace(", ", "\n")
        keys = _KEYS * self._shows_keys
        controller.viewer.canvas.overlays.text.text = f"{caption}\n\n{keys}".strip()
