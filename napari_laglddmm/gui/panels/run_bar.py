"""Register, and what a run reports. It never scrolls away."""

from functools import partial

from napari_laglddmm.gui.actions.controller import REGISTERING, Controller
from napari_laglddmm.gui.actions.live_run import register
from napari_laglddmm.gui.actions.series.running import register_job
from napari_laglddmm.gui.controls.basics import explain, plain_label, row, stack_in
from napari_laglddmm.gui.controls.panel import Panel
from napari_laglddmm.gui.controls.task_progress import TaskProgress


class RunBar(Panel):
    """The widget fills `headline` while the verdict is out of sight."""

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self.register_button = self.action(
            "Register",
            "Move what is moving onto what is fixed, starting afresh.",
            partial(register_job, controller),
        )
        self.register_button.setStyleSheet("font-weight: bold; padding: 5px;")
        self.pause_button = self.action(
            "Pause", "Hold the solver after this iteration, or let it go on.", self._toggle_pause
        )
        self.step_button = self.action("Step", "Take one iteration, and pause.", self.step)
        self.stop_button = self.action(
            "Stop", "End now, and keep the result so far.", partial(self._signal, stopped=True)
        )
        self._of_a_run = row(self.pause_button, self.step_button, self.stop_button)
        # Its room is kept, so that a second click on Register cannot land on Stop.
        policy = self._of_a_run.sizePolicy()
        policy.setRetainSizeWhenHidden(True)
        self._of_a_run.setSizePolicy(policy)
        self.progress = TaskProgress(controller)
        self.headline = explain(plain_label(), "The verdict. Scroll to it for its reasons.")
        self.headline.hide()
        buttons = row(self.register_button, self._of_a_run)
        stack_in(self, buttons, self.progress, self.headline, spacing=3)
        self.layout().setContentsMargins(0, 3, 0, 3)

    def refresh(self) -> None:
        task = self.controller.runner.task if self.controller.is_solving else None
        self.register_button.setEnabled(task is None)
        self._of_a_run.setVisible(task is not None)
        self.pause_button.setText("Resume" if task and task.paused else "Pause")
        self.step_button.setEnabled(task is None or task.kind == REGISTERING)
        self.stop_button.setEnabled(task is not None)
        self.progress.refresh()

    def step(self) -> None:
        """Take one iteration, the first if there is no run."""
        if not self.controller.is_solving:
            register(self.controller)
        self._signal(int(self.pause_button.text() == "Resume"), paused=True)

    def _signal(self, steps: int = 0, **flags: bool) -> None:
        if self.controller.is_solving and (task := self.controller.runner.task):
            task.signal(steps, **flags)
            self.refresh()

    def _toggle_pause(self) -> None:
        self._signal(paused=self.pause_button.text() == "Pause")
