"""What a running task reports, and what went wrong."""

from collections.abc import Callable

from qtpy.QtWidgets import QProgressBar, QWidget

from napari_laglddmm.gui.panels.controls import plain_label, stack_in
from napari_laglddmm.gui.state.background import TaskRunner, describe

COMPILING = "Compiling the solver for this computer. This takes some seconds, and only once."


class ProgressPanel(QWidget):
    """A bar while a task runs, and a message when none does."""

    def __init__(self, runner: TaskRunner) -> None:
        super().__init__()
        self._runner = runner
        self.bar, self.status, self.message = QProgressBar(), plain_label(), plain_label()
        stack_in(self, self.bar, self.status, self.message, spacing=2)
        for widget in (self.bar, self.status, self.message):
            widget.hide()
        runner.ticked.connect(self._refresh)
        runner.failed.connect(self.warn)

    def say(self, text: str, alarming: bool = False) -> None:
        self.message.setStyleSheet("color: #e5484d;" if alarming else "")
        self.message.setText(text)
        self.message.setVisible(bool(text))

    def warn(self, text: str) -> None:
        self.say(text, alarming=True)

    def attempt(self, action: Callable[[], object]) -> None:
        """Do something in the GUI thread, and show any error here."""
        try:
            action()
        except Exception as error:
            self.warn(describe(error))

    def _refresh(self) -> None:
        task = self._runner.task
        self.bar.setVisible(task is not None)
        self.status.setVisible(task is not None)
        if task is not None:
            # Left on, setValue would repaint the window at once, and again with the frame.
            self.bar.setUpdatesEnabled(False)
            self.bar.setValue(round(100 * task.progress))
            self.bar.setUpdatesEnabled(True)
            self.status.setText(
                COMPILING if task.compiling else f"{task.status}{', paused' if task.paused else ''}"
            )
