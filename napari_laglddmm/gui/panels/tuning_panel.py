"""Tuning by eye: live updates, the table of runs, and the alpha sweep."""

from collections.abc import Callable

from qtpy.QtCore import QTimer
from qtpy.QtWidgets import (
    QAbstractItemView,
    QCheckBox,
    QHeaderView,
    QTableWidget,
    QTableWidgetItem,
    QWidget,
)

from napari_laglddmm.gui.panels.controls import button, explain, row, stack_in
from napari_laglddmm.gui.panels.plots import SweepPlot
from napari_laglddmm.gui.panels.progress_panel import ProgressPanel
from napari_laglddmm.gui.panels.settings_form import SettingsForm
from napari_laglddmm.gui.state.controller import RegistrationController
from napari_laglddmm.gui.state.past_runs import PastRun, RegistrationRequest
from napari_laglddmm.settings import Settings

_COLUMNS = ("Run", "Alpha", "Removed", "Jacobian", "Folds", "Time", "Settings")
_SWEEP_FACTORS = (100, 30, 10, 3, 1, 0.3, 0.1)
# Long enough to take a dragged slider's ticks as one change.
_SETTLE_MILLISECONDS = 40


class TuningPanel(QWidget):
    def __init__(
        self,
        controller: RegistrationController,
        form: SettingsForm,
        progress: ProgressPanel,
        request: Callable[[], RegistrationRequest],
    ) -> None:
        super().__init__()
        self._controller, self._form = controller, form
        self._progress, self._request = progress, request
        self.follow = explain(
            QCheckBox("Update as I change"),
            "Restart from the current result whenever a setting changes. Such warm "
            "results depend on the way there; Register always starts afresh.",
        )
        self.sweep_button = button(
            "Sweep alpha",
            "Try alphas around the current one, and plot match against distortion.",
            lambda: progress.attempt(self._sweep),
        )
        self.sweep_plot = SweepPlot()
        self.table = QTableWidget(0, len(_COLUMNS))
        explain(self.table, "Select a run to bring back its layers and its settings.")
        self.table.setHorizontalHeaderLabels(_COLUMNS)
        self.table.horizontalHeader().setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
        self.table.verticalHeader().hide()
        self.table.verticalHeader().setDefaultSectionSize(22)
        self.table.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.table.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        self.table.setEditTriggers(QAbstractItemView.EditTrigger.NoEditTriggers)
        self.table.setFixedHeight(130)
        stack_in(self, row(self.follow, self.sweep_button), self.sweep_plot, self.table)
        self.sweep_plot.hide()

        self._settle = QTimer(self)
        self._settle.setSingleShot(True)
        self._settle.setInterval(_SETTLE_MILLISECONDS)
        self._settle.timeout.connect(self._restart)
        form.changed.connect(self._on_change)
        controller.run_shown.connect(self._fill_table)
        self.table.itemSelectionChanged.connect(self._restore)
        self.sweep_plot.adopted.connect(form.alpha.set_value)

    def _on_change(self) -> None:
        if self.follow.isChecked():
            self._settle.start()

    def _restart(self) -> None:
        self._progress.attempt(lambda: self._controller.register(self._request(), warm=True))

    def _sweep(self) -> None:
        request, number = self._request(), self._form.alpha.number
        alphas = [
            min(max(float(f"{number.value() * factor:.2g}"), number.minimum()), number.maximum())
            for factor in _SWEEP_FACTORS
        ]
        self.sweep_plot.reset()
        self.sweep_plot.show()
        self._controller.sweep(
            request, list(map(self._form.with_alpha, alphas)), self.sweep_plot.add
        )

    def _fill_table(self, shown: PastRun) -> None:
        self.table.blockSignals(True)
        self.table.setRowCount(len(self._controller.runs))
        for line, entry in enumerate(reversed(self._controller.runs)):
            for column, text in enumerate(_cells(entry)):
                self.table.setItem(line, column, QTableWidgetItem(text))
            if entry is shown:
                self.table.selectRow(line)
        self.table.blockSignals(False)

    def _restore(self) -> None:
        for index in self.table.selectionModel().selectedRows():
            entry = self._controller.runs[-1 - index.row()]
            self._form.load(entry.request.settings, entry.request.preset)
            self._controller.restore(entry)


def changed_settings(request: RegistrationRequest) -> dict[str, object]:
    """Return the settings that differ from the request's preset."""
    preset = Settings.from_preset(request.preset).model_dump()
    return {name: value for name, value in request.settings if value != preset[name]}


def _cells(entry: PastRun) -> list[str]:
    figures, request = entry.figures, entry.request
    changes = [
        f"{name}={value}" for name, value in changed_settings(request).items() if name != "alpha"
    ]
    return [
        f"{entry.number}{' warm' * entry.warm}{' stopped' * (entry.result.progress < 1)}",
        f"{figures.alpha:.3g}",
        f"{figures.mismatch_removed:.1%}",
        f"{figures.jacobian_min:.2g} to {figures.jacobian_max:.3g}",
        str(figures.folds),
        f"{figures.seconds:.1f} s",
        (
            f"{', '.join([request.preset, *changes])}; "
            f"{request.template_name} to {request.reference_name}"
        ),
    ]
