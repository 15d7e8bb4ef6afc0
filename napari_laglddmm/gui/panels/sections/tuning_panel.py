"""Tuning by eye: the alpha sweep, and the table of this pair's runs."""

from functools import partial

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QAbstractItemView, QHeaderView, QSlider, QTableWidget, QTableWidgetItem
from superqt.utils import signals_blocked

from napari_laglddmm.gui.actions.controller import Controller
from napari_laglddmm.gui.actions.sweep import sweep
from napari_laglddmm.gui.actions.views import show_beside
from napari_laglddmm.gui.controls.basics import choices, column, explain, form, offer, stack_in
from napari_laglddmm.gui.controls.panel import Panel
from napari_laglddmm.gui.controls.plots import SweepPlot
from napari_laglddmm.gui.state.past_runs import PastRun, caption_of
from napari_laglddmm.gui.state.settings_choice import differences
from napari_laglddmm.settings import options
from napari_laglddmm.solver.result import is_finished

_COLUMNS = ("Run", "Verdict", "Alpha", "Mismatch left", "Jacobian", "Folds", "Time", "Settings")


class TuningPanel(Panel):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self.sweep_button = self.action(
            "Sweep alpha",
            "Try alphas around the current one, and plot match against distortion.",
            partial(sweep, controller),
        )
        self.slider = explain(QSlider(Qt.Orientation.Horizontal), "Show each run of the sweep.")
        self.slider.setPageStep(1)
        self.plot = SweepPlot()
        self._sweep = column(form(("Soft to stiff", self.slider)), self.plot)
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
        self._listed: list[int] = []
        self.rival = choices("Show another run beside this one, in the same way.", [])
        self.rival.activated.connect(self._on_rival)
        self._beside = form(("Beside it", self.rival))
        stack_in(self, self.sweep_button, self._sweep, self.table, self._beside, spacing=4)
        self.table.itemSelectionChanged.connect(self._on_row)
        self.slider.valueChanged.connect(self._on_sweep)
        self.plot.clicked.connect(self._on_sweep)

    def refresh(self) -> None:
        state, runs, swept = self.state, self.state.runs[::-1], self.state.sweep
        self.setEnabled(not self.controller.is_solving)
        current = swept.index(state.run) if state.run in swept else None
        self._sweep.setVisible(bool(swept))
        self.plot.show_runs(swept, current)
        with signals_blocked(self.slider):
            self.slider.setMaximum(max(len(swept) - 1, 0))
            if current is not None and not self.controller.runner.task:
                self.slider.setValue(current)
        self.table.setVisible(bool(runs))
        others = [("nothing", 0), *((caption_of(run), run.number) for run in runs)]
        offer(self.rival, others, state.scene.rival.number if state.scene.rival else 0)
        self._beside.setVisible(len(runs) > 1)
        with signals_blocked(self.table):
            if self._listed != (numbers := [run.number for run in runs]):
                self._listed = numbers
                self._fill_table(runs)
            if state.run not in runs:
                self.table.clearSelection()
            elif not self.controller.runner.task:
                self.table.selectRow(runs.index(state.run))

    def _fill_table(self, runs: list[PastRun]) -> None:
        self.table.setRowCount(0)
        self.table.setRowCount(len(runs))
        for line, run in enumerate(runs):
            for place, text in enumerate(_cells(run)):
                self.table.setItem(line, place, QTableWidgetItem(text))

    def _on_row(self) -> None:
        for index in self.table.selectionModel().selectedRows():
            self.controller.attempt(self.controller.restore, self.state.runs[-1 - index.row()])

    def _on_rival(self, index: int) -> None:
        other = next((e for e in self.state.runs if e.number == self.rival.itemData(index)), None)
        self.controller.attempt(show_beside, self.controller, other)

    def _on_sweep(self, index: int) -> None:
        self.controller.attempt(self.controller.restore, self.state.sweep[index])


def _cells(run: PastRun) -> list[str]:
    figures, request = run.figures, run.request
    changed = differences(dict(request.settings), request.preset)
    changes = [f"{options()[n].title} {value}" for n, value in changed.items() if n != "alpha"]
    return [
        f"{run.number}{' warm' * run.is_warm}{' stopped' * (not is_finished(run.result))}",
        figures.grade,
        f"{figures.alpha:.3g}",
        f"{1 - figures.mismatch_removed:.1%}",
        f"{figures.jacobian_min:.2g} to {figures.jacobian_max:.3g}",
        str(figures.folds),
        f"{figures.seconds:.1f} s",
        ", ".join([request.preset, *changes]),
    ]
