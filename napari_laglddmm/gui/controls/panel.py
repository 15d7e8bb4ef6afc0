"""What all panels share."""

from collections.abc import Callable
from functools import partial

from qtpy.QtWidgets import QPushButton, QWidget

from napari_laglddmm.gui.actions.controller import Controller
from napari_laglddmm.gui.controls.basics import button


class Panel(QWidget):
    def __init__(self, controller: Controller) -> None:
        super().__init__()
        self.controller, self.state = controller, controller.state

    def refresh(self) -> None:
        """Show the state."""
        raise NotImplementedError

    def action(
        self, text: str, tip: str, method: Callable[[], object], is_toggle: bool = False
    ) -> QPushButton:
        """Return a button whose errors are shown in the dock."""
        return button(text, tip, partial(self.controller.attempt, method), is_toggle)
