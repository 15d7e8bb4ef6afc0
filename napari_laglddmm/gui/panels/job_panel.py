"""The first question, and in an empty viewer the demos."""

from qtpy.QtWidgets import QTabBar
from superqt.utils import signals_blocked

from napari_laglddmm.gui.actions import teaching
from napari_laglddmm.gui.actions.controller import Controller
from napari_laglddmm.gui.actions.keeping.project_opening import open_project
from napari_laglddmm.gui.controls import dialogs
from napari_laglddmm.gui.controls.basics import (
    choices,
    explain,
    plain_label,
    row,
    select,
    set_text,
    stack_in,
)
from napari_laglddmm.gui.controls.panel import Panel
from napari_laglddmm.gui.state.default_pair import is_input_image
from napari_laglddmm.gui.state.lessons import LESSONS
from napari_laglddmm.gui.state.series import Job

JOBS: dict[Job, str] = {
    "pair": "Two images",
    "series": "A time series",
    "sections": "Sections, rounds",
}


class JobPanel(Panel):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self.tabs = explain(QTabBar(), "What do you want to register?")
        for title in JOBS.values():
            self.tabs.addTab(title)
        self.tabs.setUsesScrollButtons(False)
        self.tabs.setDrawBase(False)
        self.tabs.currentChanged.connect(self._on_job)
        self.demos = choices(
            "Sample images, each with settings that show something.",
            [(lesson.title, key) for key, lesson in LESSONS.items()],
        )
        self.demos.setPlaceholderText("Try a demo…")
        self.demos.setMaxVisibleItems(len(LESSONS))
        self.demos.activated.connect(self._on_demo)
        tip = "Go on with saved work: its images, masks, settings and results."
        self._welcome = row(self.demos, self.action("Open a project…", tip, self._open_project))
        self.hint = plain_label()
        stack_in(self, self.tabs, self._welcome, self.hint, spacing=4)

    def refresh(self) -> None:
        state, layers = self.state, self.controller.viewer.layers
        with signals_blocked(self.tabs):
            self.tabs.setCurrentIndex(list(JOBS).index(state.job))
        self.setEnabled(not self.controller.is_solving)
        self._welcome.setVisible(bool(state.lesson) or not any(map(is_input_image, layers)))
        select(self.demos, next((k for k, each in LESSONS.items() if each is state.lesson), None))
        set_text(self.hint, state.lesson.watch if state.lesson else "", "font-style: italic;")

    def _on_job(self, index: int) -> None:
        self.state.is_job_chosen = True
        self.controller.attempt(self.controller.choose_job, list(JOBS)[index])

    def _on_demo(self, index: int) -> None:
        lesson = LESSONS[self.demos.itemData(index)]
        self.controller.attempt(teaching.load_lesson, self.controller, lesson)

    def _open_project(self) -> None:
        if path := dialogs.ask_for_project(self):
            open_project(self.controller, path)
