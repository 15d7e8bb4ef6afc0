"""Plays the flow from t = 0 to 1, a run's iterations, or a series' frames."""

from functools import partial

from qtpy.QtCore import QObject, QTimer

from napari_laglddmm.gui.actions import teaching
from napari_laglddmm.gui.actions.controller import Controller
from napari_laglddmm.gui.actions.teaching import REST_MILLISECONDS, STEP_MILLISECONDS


class Player(QObject):
    def __init__(self, controller: Controller, parent: QObject) -> None:
        super().__init__(parent)
        self._controller, self._state, self._of_flow = controller, controller.state, True
        self._timer = QTimer(self)
        self._timer.timeout.connect(partial(controller.attempt, self._advance))

    def is_playing(self, of_flow: bool) -> bool:
        return bool(self._timer.isActive()) and self._of_flow == of_flow

    def toggle(self, of_flow: bool) -> None:
        if self.is_playing(of_flow):
            self._timer.stop()
        elif not self._controller.is_solving:
            if of_flow and self._state.job == "pair" and not self._state.scene.flow:
                teaching.begin_flow(self._controller)
            self._of_flow = of_flow
            self._timer.start(STEP_MILLISECONDS)
        self._controller.update()

    def step(self, steps: int, by_levels: bool = False) -> None:
        """Stop, and go on by hand: in time if the flow is shown, or else through the run."""
        state = self._state
        self._timer.stop()
        if state.job != "pair":
            teaching.advance_frame(self._controller, steps)
        elif state.scene.flow and not by_levels:
            teaching.advance_flow(self._controller, steps)
        elif state.timeline:
            ends = [i for i, each in enumerate(state.timeline) if each.stop_reason or not by_levels]
            self._go_on(sorted({0, *ends, len(state.timeline) - 1})[::steps], steps)

    def stop_if_idle(self) -> None:
        """Stop once there is nothing left to play."""
        state, controller = self._state, self._controller
        has_steps = (
            state.scene.flow or controller.runner.task if self._of_flow else state.timeline[1:]
        )
        has_frames = state.job != "pair" and state.stack.layer
        if controller.is_solving or not (has_steps or has_frames):
            self._timer.stop()

    def _go_on(self, iterations: list[int], direction: int) -> bool:
        """Draw the next of these, or after the last the first. Tell whether it is at an end."""
        ahead = (i for i in iterations if direction * (i - self._state.iteration) > 0)
        teaching.scrub(self._controller, following := next(ahead, iterations[0]))
        return following in (iterations[0], iterations[-1])

    def _advance(self) -> None:
        if self._state.job != "pair" and not self._controller.runner.task:
            teaching.advance_frame(self._controller, 1)
            return
        if self._controller.runner.task or (self._of_flow and not self._state.scene.flow):
            return
        if self._of_flow:
            is_at_an_end = teaching.advance_flow(self._controller) in (0, 1)
        else:
            is_at_an_end = self._go_on(teaching.iterations_to_play(self._state.timeline), 1)
        self._timer.setInterval(REST_MILLISECONDS if is_at_an_end else STEP_MILLISECONDS)
