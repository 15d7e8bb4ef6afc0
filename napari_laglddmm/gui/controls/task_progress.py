"""What the running task reports, and the last message."""

from qtpy.QtWidgets import QProgressBar, QWidget

from napari_laglddmm.gui.actions.controller import Controller
from napari_laglddmm.gui.controls.basics import RED, plain_label, set_text, stack_in
from napari_laglddmm.gui.state.background import WARMING_UP

COMPILING = "Compiling the solver for this computer. This takes some seconds, and only once."


class TaskProgress(QWidget):
    def __init__(self, controller: Controller) -> None:
        super().__init__()
        self._controller = controller
        self.bar, self.status, self.message = QProgressBar(), plain_label(), plain_label()
        self.bar.setTextVisible(False)
        self.bar.setFixedHeight(6)
        stack_in(self, self.message, self.status, self.bar, spacing=2)

    def refresh(self) -> None:
        controller = self._controller
        solver, chore = controller.runner.task, controller.chores.task
        task = solver if controller.is_solving else chore or solver
        if task and task.kind == WARMING_UP:
            task = None
        text, is_error = controller.state.message
        set_text(self.message, text, f"color: {RED};" * is_error)
        status = f"{task.status}{', paused' * task.paused}" if task else ""
        set_text(self.status, COMPILING if task and task.is_compiling else status)
        self.bar.setVisible(task is not None)
        self.setVisible(bool(text or task))
        if task and self.bar.value() != round(100 * task.progress):
            # Left on, setValue would repaint the window at once, and again with the frame.
            self.bar.setUpdatesEnabled(False)
            self.bar.setValue(round(100 * task.progress))
            self.bar.setUpdatesEnabled(True)
