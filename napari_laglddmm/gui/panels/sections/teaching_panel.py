"""For showing how it works: the projector's view, the flow, past iterations, and paths."""

from collections.abc import Callable
from functools import partial

from napari.layers import Points
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QSlider
from superqt.utils import signals_blocked

from napari_laglddmm.gui.actions import teaching
from napari_laglddmm.gui.actions.controller import Controller
from napari_laglddmm.gui.controls.basics import (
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
from napari_laglddmm.gui.controls.teaching.player import Player
from napari_laglddmm.gui.controls.teaching.presentation import Presentation
from napari_laglddmm.solver.result import stage_name


class TeachingPanel(Panel):
    """`step` takes one iteration of the solver."""

    def __init__(self, controller: Controller, step: Callable[[], None]) -> None:
        super().__init__(controller)
        self.player = Player(controller, self)
        self.presentation = Presentation(controller, self.player, self)
        tip = "Give the canvas the whole window, with thick marks. Esc brings the rest back."
        present = self.action("Present", tip, self.presentation.begin)
        self._stepwise = self.action("Register step by step", "Start a run, and hold it.", step)
        self.flow_button, self.iterations_button = (
            self.action("", f"Play {what}, or pause.", partial(self.player.toggle, of_flow))
            for of_flow, what in ((True, "the motion from t = 0 to 1"), (False, "the run again"))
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
            row(self.flow_button, self.end_button, self.iterations_button),
            form(
                ("Iteration", self.scrubber),
                ("", self.position),
                ("Points", row(self.points, self.paths_button)),
            ),
        )
        stack_in(self, row(present, self._stepwise), self._after_a_run, spacing=4)

    def refresh(self) -> None:
        state, is_solving = self.state, self.controller.is_solving
        for each in (self._stepwise, self._after_a_run):
            each.setVisible(state.job == "pair")
        self._stepwise.setEnabled(not is_solving)
        self._after_a_run.setEnabled(state.run is not None and not is_solving)
        self.points.offer(self.controller.viewer, self.points.layer)
        with signals_blocked(self.scrubber):
            self.scrubber.setMaximum(max(len(state.timeline) - 1, 0))
            self.scrubber.setValue(state.iteration)
        set_text(
            self.position, stage_name(state.timeline[state.iteration]) if state.timeline else ""
        )
        self.player.stop_if_idle()
        verbs = ["Pause" if self.player.is_playing(each) else "Play" for each in (True, False)]
        self.flow_button.setText(f"{verbs[0]} the flow")
        self.iterations_button.setText(f"{verbs[1]} the iterations")
        self.iterations_button.setEnabled(len(state.timeline) > 1)
        self.iterations_button.setVisible(not state.scene.flow)
        self.end_button.setVisible(bool(state.scene.flow))

    def _show_paths(self) -> None:
        teaching.show_paths(self.controller, self.points.layer)
