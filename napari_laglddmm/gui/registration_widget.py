"""The Registration dock widget: it lays out the panels, and refreshes them."""

from functools import partial
from typing import Any

from qtpy.QtCore import QSize, QTimer
from qtpy.QtWidgets import QWidget

from napari_laglddmm.gui.actions.controller import controller_of
from napari_laglddmm.gui.actions.results.apply import follow_result
from napari_laglddmm.gui.actions.results.measuring import follow_run
from napari_laglddmm.gui.actions.views import uncover_pair
from napari_laglddmm.gui.actions.warm_up import warm_up
from napari_laglddmm.gui.controls.basics import Section, align_labels, set_text, stack_in
from napari_laglddmm.gui.controls.dock_link import DockLink
from napari_laglddmm.gui.controls.panel import Panel
from napari_laglddmm.gui.controls.scroller import Scroller
from napari_laglddmm.gui.panels.inputs_panel import InputsPanel
from napari_laglddmm.gui.panels.job_panel import JobPanel
from napari_laglddmm.gui.panels.plots_panel import PlotsPanel
from napari_laglddmm.gui.panels.run_bar import RunBar
from napari_laglddmm.gui.panels.sections.apply_panel import ApplyPanel
from napari_laglddmm.gui.panels.sections.export_panel import ExportPanel
from napari_laglddmm.gui.panels.sections.guide_panel import GuidePanel
from napari_laglddmm.gui.panels.sections.measure_panel import MeasurePanel
from napari_laglddmm.gui.panels.sections.teaching_panel import TeachingPanel
from napari_laglddmm.gui.panels.sections.tuning_panel import TuningPanel
from napari_laglddmm.gui.panels.series_panel import SeriesPanel
from napari_laglddmm.gui.panels.settings_panel import SettingsPanel
from napari_laglddmm.gui.panels.verdict_panel import VerdictPanel
from napari_laglddmm.gui.panels.view_bar import ViewBar
from napari_laglddmm.gui.state.past_runs import PastRun

_GUIDE, _MEASURE, _APPLY = "Guide and correct", "Measure", "Apply to other layers"
_TUNE, _TEACH, _SAVE, _MORE = "Tune and compare", "Teach", "Save and export", "More settings"


class RegistrationWidget(QWidget):
    """Registers two layers, or the frames of one, and shows it happening."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        self.controller = controller = controller_of(napari_viewer)
        self.job, self.settings = JobPanel(controller), SettingsPanel(controller)
        self.inputs, self.series = InputsPanel(controller), SeriesPanel(controller)
        self.run_bar, self.verdict = RunBar(controller), VerdictPanel(controller, self._take_up)
        self.views, self.plots = ViewBar(controller), PlotsPanel(controller)
        self.guide, self.measure = GuidePanel(controller), MeasurePanel(controller)
        self.apply, self.export = ApplyPanel(controller), ExportPanel(controller)
        self.tuning = TuningPanel(controller)
        self.teaching = TeachingPanel(controller, self.run_bar.step)
        self.sections = {
            title: Section(title, content)
            for title, content in {
                _GUIDE: self.guide,
                _MEASURE: self.measure,
                _APPLY: self.apply,
                _TUNE: self.tuning,
                _TEACH: self.teaching,
                _SAVE: self.export,
                _MORE: self.settings.others,
            }.items()
        }
        asked = self.job, self.inputs, self.series, self.settings
        answered = self.verdict, self.views, self.plots, *self.sections.values()
        self.scroller = Scroller(*asked, self.run_bar, *answered, sticky=self.run_bar)
        stack_in(self, self.scroller)
        self.setMinimumWidth(360)
        self._panels = self.findChildren(Panel)
        for section in self.sections.values():
            section.opened.connect(self.scroller.reveal)
        self.measure.view.appeared.connect(self._reveal_table)

        self._after_layout = QTimer(self)
        self._after_layout.setSingleShot(True)
        self._after_layout.timeout.connect(self._repeat_headline)
        self.scroller.verticalScrollBar().valueChanged.connect(self._repeat_headline)
        link = DockLink(controller, self)
        link.changed.connect(self._refresh)
        link.ticked.connect(self._refresh_progress)
        link.slid.connect(self.plots.follow_slider)
        link.run_shown.connect(self._on_run_shown)
        link.pair_taken.connect(partial(controller.attempt, uncover_pair, controller))
        link.removed.connect(self._on_removed)
        self._refresh()
        warm_up(controller)

    def sizeHint(self) -> QSize:
        return QSize(372, 640)

    def showEvent(self, event: Any) -> None:
        align_labels(self.inputs, self.series, self.settings)  # Only now are the fonts napari's.
        super().showEvent(event)

    def _refresh(self) -> None:
        state = self.controller.state
        for panel in self._panels:
            panel.refresh()
        is_pair, has_images = state.job == "pair", bool(state.pair.layers or state.stack.layer)
        for title, is_needed in {
            _GUIDE: has_images,
            _MEASURE: state.run is not None,
            _APPLY: state.result is not None,
            _TUNE: is_pair and bool(state.runs),
            _TEACH: bool(state.result or state.lesson or (is_pair and state.runs)),
            _SAVE: has_images,
        }.items():
            self.sections[title].setVisible(is_needed)
        changes = self.settings.hidden_changes
        self.sections[_MORE].set_note(f"{changes} changed" if changes else "")
        self._after_layout.start(0)

    def _refresh_progress(self) -> None:
        for panel in (self.run_bar, self.verdict, self.settings, self.plots):
            panel.refresh()

    def _repeat_headline(self, *_: object) -> None:
        """A verdict that is scrolled out of sight is shown under Register."""
        headline = self.verdict.headline
        is_missed = headline.isVisible() and self.scroller.is_stuck
        is_due = is_missed and not self.controller.is_solving
        text = headline.text() + " It is out of date." * self.verdict.outdated.isVisible()
        set_text(self.run_bar.headline, text * is_due, headline.styleSheet())

    def _on_run_shown(self, run: PastRun) -> None:
        for follow in (follow_result, follow_run):
            self.controller.attempt(follow, self.controller)
        if self.controller.state.tool == "landmarks":
            self.scroller.reveal(self.guide.pairs)
        elif (run.figures.grade != "good" or run.request.inputs.within) and not (
            run.is_warm or run.sweep
        ):
            self.scroller.reveal(self.verdict)

    def _reveal_table(self, _: object) -> None:
        if self.measure.isVisible() and not self.measure.visibleRegion().isEmpty():
            self.scroller.reveal(self.measure)

    def _take_up(self, tool: str) -> None:
        self.guide.take_up(tool)
        self.sections[_GUIDE].header.setChecked(True)

    def _on_removed(self) -> None:
        self.controller.runner.abandon()
        self.guide.tool.close()
        self.teaching.presentation.end()
