"""The Apply transform dock widget."""

from typing import Any

from qtpy.QtWidgets import QWidget

from napari_laglddmm.gui.actions.controller import controller_of
from napari_laglddmm.gui.controls.basics import stack_in
from napari_laglddmm.gui.controls.dock_link import DockLink
from napari_laglddmm.gui.controls.scroller import Scroller
from napari_laglddmm.gui.controls.task_progress import TaskProgress
from napari_laglddmm.gui.panels.sections.apply_panel import ApplyPanel


class ApplyWidget(QWidget):
    """Carries any layer through the last result, or through a saved transform."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        self.controller = controller_of(napari_viewer)
        self.panel, self.progress = ApplyPanel(self.controller), TaskProgress(self.controller)
        stack_in(self, Scroller(self.panel, self.progress))
        self.setMinimumWidth(320)
        link = DockLink(self.controller, self)
        link.changed.connect(self._refresh)
        link.ticked.connect(self._refresh)
        self._refresh()
        self.panel.layer.setCurrentIndex(self.panel.layer.count() - 1)

    def _refresh(self) -> None:
        self.panel.refresh()
        self.progress.refresh()
