"""The controls that never scroll away: what the canvas shows, and Register to Stop."""

from functools import partial

import numpy as np
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QPushButton

from napari_laglddmm.gui.actions import views
from napari_laglddmm.gui.actions.controller import REGISTERING, Controller
from napari_laglddmm.gui.actions.live_run import register
from napari_laglddmm.gui.canvas.scene import ALL_FOUR, BLINK, MARKS, SIDE_BY_SIDE, Shown
from napari_laglddmm.gui.canvas.styles import DOUBT_COLOURS, JACOBIAN_COLOURS, STRONGEST_JACOBIAN
from napari_laglddmm.gui.controls.basics import explain, plain_label, row, set_text, stack_in
from napari_laglddmm.gui.controls.legend import ColourBar
from napari_laglddmm.gui.controls.panel import Panel
from napari_laglddmm.gui.controls.task_progress import TaskProgress
from napari_laglddmm.solver.result import is_finished

_BLINK_MILLISECONDS = 800
_TIPS = {
    "Overlay": "The template in magenta over the reference in green. A match is grey.",
    "Checker": "Squares of each in turn. In a match, edges run on across them.",
    "Difference": "The template minus the reference. A match is an even grey.",
    BLINK: "The overlay before and after registration, in turn.",
    SIDE_BY_SIDE: "The template beside the reference, on one grey scale.",
    "Grid": "A regular grid, carried with the template.",
    "Arrows": "The velocity's mean over time.",
    "Jacobian": "Red where the template was compressed, blue where it grew.",
    "Doubt": "Where the verdict doubts the match.",
    ALL_FOUR: "The warped template, grid, velocity and Jacobian side by side.",
}
_KEYS = {
    "Overlay": "Magenta: template. Green: reference. Grey: alike.",
    "Difference": "Light: template brighter. Dark: reference brighter.",
}


class ViewBar(Panel):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self.buttons = {name: self._view_button(name) for name in _TIPS}
        self.key, steps = plain_label(), np.linspace(0, 1, 48)
        self.jacobian_bar = ColourBar(
            "Jacobian",
            JACOBIAN_COLOURS.map(STRONGEST_JACOBIAN ** (2 * steps - 2)),
            {0.0: "1/4, grown", 0.5: "1", 1.0: "compressed, 4"},
        )
        self.doubt_bar = ColourBar("Doubt", DOUBT_COLOURS.map(steps), {0.0: "none", 1.0: "high"})
        buttons = list(self.buttons.values())
        keys = self.key, self.jacobian_bar, self.doubt_bar
        stack_in(self, *keys, row(*buttons[:5]), row(*buttons[5:]), spacing=2)
        self._blinker = QTimer(self)
        self._blinker.setInterval(_BLINK_MILLISECONDS)
        self._blinker.timeout.connect(partial(controller.attempt, views.blink, controller))

    def refresh(self) -> None:
        state, scene = self.state, self.state.scene
        shown = Shown() if state.tool == "mask" else scene.shown
        picture, marks = shown.picture, shown.marks
        has_map = bool(
            state.run or state.shown_series or (self.controller.is_solving and scene.target)
        )
        for name, each in self.buttons.items():
            each.setChecked(name == picture or name in marks)
            needs_map = name in (*MARKS, BLINK, ALL_FOUR)
            has_room = state.tool != "landmarks" or name not in (SIDE_BY_SIDE, ALL_FOUR)
            each.setEnabled(has_room and (has_map or (state.pair.is_complete and not needs_map)))
        is_examined = state.run is not None and is_finished(state.run.result)
        self.buttons["Doubt"].setEnabled(is_examined or state.shown_series is not None)
        self.jacobian_bar.setVisible("Jacobian" in marks)
        self.doubt_bar.setVisible("Doubt" in marks)
        phase = "Before registration" if scene.is_before else "After registration"
        set_text(self.key, phase if picture == BLINK else _KEYS.get(str(picture), ""))
        if picture != BLINK:
            self._blinker.stop()
        elif not self._blinker.isActive():
            self._blinker.start()

    def _view_button(self, name: str) -> QPushButton:
        made = self.action(name, _TIPS[name], partial(self._on_click, name), is_toggle=True)
        made.setStyleSheet("padding: 3px 2px;")
        return made

    def _on_click(self, name: str) -> None:
        shown, is_on = self.state.scene.shown, self.buttons[name].isChecked()
        if name in MARKS:
            views.show(self.controller, shown.with_mark(name, is_on))
        else:
            views.show(self.controller, shown.with_picture(name if is_on else None))


class RunBar(Panel):
    """The widget places `headline` and `progress` above all buttons, so that those never move."""

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self.register_button = self.action(
            "Register",
            "Bend the template onto the reference, starting afresh.",
            partial(register, controller),
        )
        self.register_button.setStyleSheet("font-weight: bold;")
        self.pause_button = self.action(
            "Pause", "Hold the solver after this iteration, or let it go on.", self._toggle_pause
        )
        self.step_button = self.action("Step", "Take one iteration, and pause.", self._step)
        self.stop_button = self.action(
            "Stop", "End now, and keep the result so far.", partial(self._signal, stopped=True)
        )
        self.progress = TaskProgress(controller)
        self.headline = explain(plain_label(), "The verdict. Scroll up for its reasons.")
        self.headline.hide()
        stack_in(
            self, row(self.register_button, self.pause_button, self.step_button, self.stop_button)
        )

    def refresh(self) -> None:
        task = self.controller.runner.task if self.controller.is_solving else None
        self.register_button.setEnabled(task is None)
        self.pause_button.setEnabled(task is not None)
        self.pause_button.setText("Resume" if task and task.paused else "Pause")
        self.step_button.setEnabled(task is None or task.kind == REGISTERING)
        self.stop_button.setEnabled(task is not None)
        self.progress.refresh()

    def _signal(self, steps: int = 0, **flags: bool) -> None:
        if self.controller.is_solving and (task := self.controller.runner.task):
            task.signal(steps, **flags)
            self.refresh()

    def _toggle_pause(self) -> None:
        self._signal(paused=self.pause_button.text() == "Pause")

    def _step(self) -> None:
        if not self.controller.is_solving:
            register(self.controller)
        self._signal(int(self.pause_button.text() == "Resume"), paused=True)
