"""The Registration dock widget: it lays out the panels and starts and stops runs."""

from functools import partial
from typing import Any

from qtpy.QtCore import QSize, Qt
from qtpy.QtWidgets import QFrame, QScrollArea, QWidget

from napari_laglddmm.gui.contributions import read_layers
from napari_laglddmm.gui.layers.comparisons import COMPARISONS
from napari_laglddmm.gui.panels.controls import (
    Section,
    ask_to_open,
    button,
    column,
    form,
    plain_label,
    row,
    stack_in,
    unwrapped,
)
from napari_laglddmm.gui.panels.export_panel import ExportPanel
from napari_laglddmm.gui.panels.inputs_form import InputsForm
from napari_laglddmm.gui.panels.plots import ConvergencePlot
from napari_laglddmm.gui.panels.progress_panel import ProgressPanel
from napari_laglddmm.gui.panels.series_panel import SeriesPanel
from napari_laglddmm.gui.panels.settings_form import SettingsForm
from napari_laglddmm.gui.panels.teaching_panel import TeachingPanel
from napari_laglddmm.gui.panels.tuning_panel import TuningPanel
from napari_laglddmm.gui.state.background import BackgroundTask
from napari_laglddmm.gui.state.controller import RegistrationController
from napari_laglddmm.gui.state.past_runs import PastRun, RegistrationRequest
from napari_laglddmm.io.images import READABLE
from napari_laglddmm.samples import SAMPLES
from napari_laglddmm.settings import Settings
from napari_laglddmm.solver.result import Result

_FIRST_VIEW = ("model", "regularizer", "alpha", "time_intervals", "time_steps")
_MATCHING = ("distance", "prealign", "mirror", "jacobian_bound", "landmark_weight", "levels")


class RegistrationWidget(QWidget):
    """Registers two layers, and shows it happening."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        self.viewer = unwrapped(napari_viewer)
        self.controller = RegistrationController(self.viewer, self)
        self.inputs = InputsForm(self.viewer, self)
        self.form = SettingsForm(self)
        self.progress = ProgressPanel(self.controller.runner)
        self.hint = plain_label()
        self.plot = ConvergencePlot()
        self.tuning = TuningPanel(self.controller, self.form, self.progress, self.request)
        self.teaching = TeachingPanel(self.controller, self.progress)
        self.series = SeriesPanel(self.controller, self.inputs, self.form, self.progress)
        self.export = ExportPanel(self.controller, self.form, self.progress, self.request)

        self.open_button = button(
            "Open file…",
            "Open an image with its spacing: NIfTI, NRRD, MHA, TIFF, DICOM and more.",
            self._open,
        )
        self.register_button = button(
            "Register", "Bend the template onto the reference, starting afresh.", self.register
        )
        self.register_button.setStyleSheet("font-weight: bold;")
        self.pause_button = button(
            "Pause", "Hold the solver after this iteration, or let it go on.", self._toggle_pause
        )
        self.step_button = button("Step", "Take one iteration, and pause.", self._step)
        self.stop_button = button(
            "Stop", "End now, and keep the result so far.", partial(self._signal, stopped=True)
        )
        self.views = {
            name: button(name, tip, partial(self._compare, name))
            for name, (_, tip) in COMPARISONS.items()
        }
        for view in self.views.values():
            view.setCheckable(True)
        self._after_a_frame = column(self.plot, row(*self.views.values()))
        self._lay_out()

        self.controller.runner.ticked.connect(self._enable_buttons)
        self.controller.frame_drawn.connect(self._on_framed)
        self.controller.run_shown.connect(self._on_shown)
        self.inputs.sample_chosen.connect(self._adopt_sample)
        self.inputs.template.image.changed.connect(self.hint.hide)
        self._enable_buttons()
        self.inputs.choose_from_present()

    def sizeHint(self) -> QSize:
        return QSize(372, 640)

    def request(self) -> RegistrationRequest:
        """Return what the form asks for now."""
        return self.inputs.request(self.form.settings(), self.form.preset.value)

    def register(self) -> None:
        """Start a cold run."""
        self.progress.say("")
        self.progress.attempt(lambda: self.controller.register(self.request()))

    def _lay_out(self) -> None:
        template, reference, rows = self.inputs.template, self.inputs.reference, self.form.rows
        files = row(
            self.open_button,
            button("Swap", "Exchange the template and the reference.", self.inputs.swap),
        )
        first_view = form(
            ("Template (moving)", template.row),
            ("Reference (fixed)", reference.row),
            ("", files),
            *rows(_FIRST_VIEW[0]),
            ("Preset", self.form.preset.native),
            *rows(*_FIRST_VIEW[1:]),
        )
        matching = form(
            *rows(*_MATCHING),
            ("Template mask", template.mask),
            ("Reference mask", reference.mask),
            ("Template points", template.landmarks),
            ("Reference points", reference.landmarks),
            ("", self.inputs.slices),
        )
        solver = form(
            *rows(*(name for name in self.form.controls if name not in _FIRST_VIEW + _MATCHING))
        )
        self.groups = {
            title: Section(title, content)
            for title, content in {
                "Matching, masks and landmarks": matching,
                "Tune": self.tuning,
                "Demos and teaching": self.teaching,
                "Time series": self.series,
                "Save and export": self.export,
                "Solver": solver,
            }.items()
        }
        buttons = row(self.register_button, self.pause_button, self.step_button, self.stop_button)
        content = column(
            first_view,
            buttons,
            self.hint,
            self.progress,
            self._after_a_frame,
            *self.groups.values(),
        )
        content.layout().addStretch()
        content.layout().setContentsMargins(4, 2, 4, 2)
        self.scroller = QScrollArea()
        self.scroller.setWidget(content)
        self.scroller.setWidgetResizable(True)
        self.scroller.setFrameShape(QFrame.Shape.NoFrame)
        self.scroller.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        stack_in(self, self.scroller)
        self.setMinimumWidth(360)
        self.hint.hide()
        self._after_a_frame.hide()

    def _open(self) -> None:
        patterns = " ".join(f"*{extension}" for extension in (*READABLE, ".dcm"))
        if path := ask_to_open(self, "Open an image", f"Images ({patterns} zarr.json .zattrs)"):
            source = path.parent if path.name in ("zarr.json", ".zattrs") else path

            def read(task: BackgroundTask) -> None:
                task.status = f"Reading {source.name}"
                for data, attributes, _ in read_layers(str(source)):
                    task.deliver(partial(self.viewer.add_image, data, **attributes))

            self.controller.runner.start(read)

    def _signal(self, steps: int = 0, **flags: bool) -> None:
        if task := self.controller.runner.task:
            task.signal(steps, **flags)
            self._enable_buttons()

    def _toggle_pause(self) -> None:
        self._signal(paused=self.pause_button.text() == "Pause")

    def _step(self) -> None:
        if self.controller.runner.task is None:
            self.register()
        self._signal(int(self.pause_button.text() == "Resume"), paused=True)

    def _enable_buttons(self) -> None:
        task = self.controller.runner.task
        self.register_button.setEnabled(task is None)
        self.pause_button.setEnabled(task is not None)
        self.pause_button.setText("Resume" if task and task.paused else "Pause")
        self.stop_button.setEnabled(task is not None)
        for panel in (self.export, self.series):
            panel.setEnabled(task is None)

    def _compare(self, name: str) -> None:
        for other, view in self.views.items():
            view.setChecked(other == name and view.isChecked())
        self.progress.attempt(
            partial(self.controller.live.compare, name if self.views[name].isChecked() else None)
        )
        if name == "Side by side":
            self.viewer.reset_view()

    def _on_framed(self, result: Result) -> None:
        self.progress.say("")
        self._after_a_frame.show()
        self.plot.show_history(result.history)
        if self.form.alpha.auto.isChecked():
            self.form.show_chosen(result.settings)

    def _on_shown(self, entry: PastRun) -> None:
        figures = entry.figures
        warm = "\nWarm start: click Register for a result that repeats exactly." * entry.warm
        chosen = f"{figures.choices()}; ended: {figures.stop_reason}."
        is_alarming = figures.grade == "failed" or figures.folds > 0
        self.progress.say(f"{figures.summary()}\n{chosen}{warm}", alarming=is_alarming)

    def _adopt_sample(self, key: str) -> None:
        self.form.load(Settings(**SAMPLES[key].settings))
        self.teaching.demos.setCurrentIndex(list(SAMPLES).index(key))
        self.progress.say("")
        self._after_a_frame.hide()
        self.hint.setText(SAMPLES[key].watch)
        self.hint.show()
