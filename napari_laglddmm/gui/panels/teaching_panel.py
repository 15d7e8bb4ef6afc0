"""For showing how it works: lessons, past iterations, the flow in time, and the paths of points."""

from functools import partial

from napari.layers import Points
from qtpy.QtCore import Qt, QTimer
from qtpy.QtWidgets import QSlider
from superqt.utils import signals_blocked

from napari_laglddmm.gui.actions import teaching
from napari_laglddmm.gui.actions.controller import Controller
from napari_laglddmm.gui.controls.basics import (
    choices,
    column,
    explain,
    form,
    plain_label,
    row,
    set_text,
    stack_in,
)
from napari_laglddmm.gui.controls.layer_choice import LayerChoice
from napari_laglddmm.gui.controls.panel import Panel
from napari_laglddmm.gui.state.lessons import LESSONS, Lesson
from napari_laglddmm.solver.result import stage_name

_STEP_MILLISECONDS = 120
_REST_MILLISECONDS = 900


class TeachingPanel(Panel):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self.demos = choices(
            "Sample images, each with settings that show something.",
            [(lesson.title, key) for key, lesson in LESSONS.items()],
        )
        self.demos.setMaxVisibleItems(len(LESSONS))
        self.load_button = self.action(
            "Load", "Open this demo in place of the last one.", self._load
        )
        self.flow_button = self.action(
            "Play the flow", "Play the motion from t = 0 to 1, or pause it.", self._toggle_flow
        )
        self.end_button = self.action(
            "End the flow", "Go back to the result.", partial(teaching.end_flow, controller)
        )
        self.scrubber = explain(
            QSlider(Qt.Orientation.Horizontal), "Go back through the iterations and levels."
        )
        self.scrubber.valueChanged.connect(partial(controller.attempt, teaching.scrub, controller))
        self.position = plain_label()
        self.points = LayerChoice((Points,), "Points placed on the template.", is_optional=True)
        self.paths_button = self.action(
            "Show paths", "Draw the way that each of these points travels.", self._show_paths
        )
        self._after_a_run = column(
            row(self.flow_button, self.end_button),
            form(
                ("Iteration", self.scrubber),
                ("", self.position),
                ("Points", row(self.points, self.paths_button)),
            ),
        )
        self._loading = row(self.demos, self.load_button)
        stack_in(self, self._loading, self._after_a_run, spacing=4)
        self._lesson: Lesson | None = None
        self._player = QTimer(self)
        self._player.timeout.connect(partial(controller.attempt, self._advance))

    def refresh(self) -> None:
        state, is_solving = self.state, self.controller.is_solving
        if state.lesson and state.lesson is not self._lesson:
            self.demos.setCurrentIndex(list(LESSONS.values()).index(state.lesson))
        self._lesson = state.lesson
        self._loading.setEnabled(not is_solving)
        self._after_a_run.setEnabled(state.run is not None and not is_solving)
        self.points.offer(self.controller.viewer, self.points.layer)
        with signals_blocked(self.scrubber):
            self.scrubber.setMaximum(max(len(state.timeline) - 1, 0))
            self.scrubber.setValue(state.iteration)
        set_text(
            self.position, stage_name(state.timeline[state.iteration]) if state.timeline else ""
        )
        self.end_button.setVisible(bool(state.scene.flow))
        if is_solving or not (state.scene.flow or self.controller.runner.task):
            self._player.stop()
        self.flow_button.setText("Pause the flow" if self._player.isActive() else "Play the flow")

    def _load(self) -> None:
        teaching.load_lesson(self.controller, LESSONS[self.demos.currentData()])

    def _toggle_flow(self) -> None:
        if self._player.isActive():
            self._player.stop()
        else:
            if not self.state.scene.flow:
                teaching.begin_flow(self.controller)
            self._player.start(_STEP_MILLISECONDS)
        self.refresh()

    def _advance(self) -> None:
        if self.state.scene.flow and not self.controller.runner.task:
            is_at_an_end = teaching.advance_flow(self.controller) in (0, 1)
            self._player.setInterval(_REST_MILLISECONDS if is_at_an_end else _STEP_MILLISECONDS)

    def _show_paths(self) -> None:
        teaching.show_paths(self.controller, self.points.layer)
