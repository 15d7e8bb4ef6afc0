"""The Registration dock widget: it lays out the panels, and refreshes them."""

from functools import partial
from typing import Any

from qtpy.QtCore import QSize, QTimer
from qtpy.QtWidgets import QWidget

from napari_laglddmm.gui.actions.controller import controller_of
from napari_laglddmm.gui.actions.views import uncover_pair
from napari_laglddmm.gui.actions.warm_up import warm_up
from napari_laglddmm.gui.controls.basics import Section, column, set_text, stack_in
from napari_laglddmm.gui.controls.dock_link import DockLink
from napari_laglddmm.gui.controls.panel import Panel
from napari_laglddmm.gui.controls.scroller import Scroller
from napari_laglddmm.gui.panels.apply_panel import ApplyPanel
from napari_laglddmm.gui.panels.export_panel import ExportPanel
from napari_laglddmm.gui.panels.inputs_panel import InputsPanel
from napari_laglddmm.gui.panels.limits_panel import LimitsPanel
from napari_laglddmm.gui.panels.run_bar import RunBar, ViewBar
from napari_laglddmm.gui.panels.series_panel import SeriesPanel
from napari_laglddmm.gui.panels.settings_panel import SettingsPanel
from napari_laglddmm.gui.panels.start_panel import StartPanel
from napari_laglddmm.gui.panels.steering_panel import SteeringPanel
from napari_laglddmm.gui.panels.teaching_panel import TeachingPanel
from napari_laglddmm.gui.panels.tuning_panel import TuningPanel
from napari_laglddmm.gui.panels.verdict_panel import VerdictPanel
from napari_laglddmm.gui.state.past_runs import PastRun

_STEERING = "Landmarks and masks"


class RegistrationWidget(QWidget):
    """Registers two layers, and shows it happening."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        self.controller = controller = controller_of(napari_viewer)
        self.inputs, self.settings = InputsPanel(controller), SettingsPanel(controller)
        self.verdict = VerdictPanel(controller, self._take_up)
        self.steering, self.tuning = SteeringPanel(controller), TuningPanel(controller)
        self.apply, self.export = ApplyPanel(controller), ExportPanel(controller)
        self.teaching, self.series = TeachingPanel(controller), SeriesPanel(controller)
        self.start = StartPanel(controller)
        self.limits = LimitsPanel(controller, self.settings.limits)
        self.views, self.run_bar = ViewBar(controller), RunBar(controller)
        self.sections = {
            title: Section(title, content)
            for title, content in {
                "What may move": self.limits,
                _STEERING: self.steering,
                "Start and extra pair": self.start,
                "Apply to…": self.apply,
                "Save and export": self.export,
                "Tune": self.tuning,
                "Series and sections": self.series,
                "Demos and teaching": self.teaching,
                "More settings": self.settings.others,
            }.items()
        }
        self.scroller = Scroller(self.inputs, self.settings, self.verdict, *self.sections.values())
        pinned = column(self.run_bar.headline, self.run_bar.progress, self.views, self.run_bar)
        pinned.layout().setContentsMargins(4, 0, 4, 2)
        stack_in(self, self.scroller, pinned, spacing=4)
        self.setMinimumWidth(360)
        self._panels = self.findChildren(Panel)
        for section in self.sections.values():
            section.opened.connect(self.scroller.reveal)

        self._after_layout = QTimer(self)
        self._after_layout.setSingleShot(True)
        self._after_layout.timeout.connect(self._repeat_headline)
        self.scroller.verticalScrollBar().valueChanged.connect(self._repeat_headline)
        link = DockLink(controller, self)
        link.changed.connect(self._refresh)
        link.ticked.connect(self._refresh_progress)
        link.run_shown.connect(self._on_run_shown)
        link.pair_taken.connect(partial(controller.attempt, uncover_pair, controller))
        link.removed.connect(self._on_removed)
        self._refresh()
        warm_up(controller)

    def sizeHint(self) -> QSize:
        return QSize(372, 640)

    def _refresh(self) -> None:
        for panel in self._panels:
            panel.refresh()
        self._after_layout.start(0)

    def _refresh_progress(self) -> None:
        for panel in (self.run_bar, self.verdict, self.settings):
            panel.refresh()

    def _repeat_headline(self, *_: object) -> None:
        """A verdict that is scrolled out of sight is shown above Register."""
        headline = self.verdict.headline
        is_missed = headline.isVisible() and headline.visibleRegion().isEmpty()
        is_due = is_missed and not self.controller.is_solving
        set_text(self.run_bar.headline, headline.text() * is_due, headline.styleSheet())

    def _on_run_shown(self, run: PastRun) -> None:
        if self.controller.state.tool == "landmarks":
            self.scroller.reveal(self.steering.pairs)
        elif run.figures.grade != "good" and not (run.is_warm or run.sweep):
            self.scroller.reveal(self.verdict.verdict)

    def _take_up(self, tool: str) -> None:
        self.steering.take_up(tool)
        self.sections[_STEERING].header.setChecked(True)

    def _on_removed(self) -> None:
        self.controller.runner.abandon()
        self.steering.tool.close()
