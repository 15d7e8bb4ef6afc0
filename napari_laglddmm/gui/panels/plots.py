"""The convergence plot and the alpha sweep's plot."""

import math
from typing import Any

import numpy as np
from qtpy.QtCore import Qt, Signal  # Before pyqtgraph, which then takes the same Qt binding.

# isort: split
import pyqtgraph

from napari_laglddmm.quality.figures import Figures
from napari_laglddmm.transforms.history import History

# These read on a dark theme and on a light one.
_INK, _LINE, _FOLDED = "#8a8f98", "#2f9bff", "#e5484d"


class _Plot(pyqtgraph.PlotWidget):
    def __init__(self, height: int) -> None:
        super().__init__(background=None, enableMenu=False)
        self.setFixedHeight(height)
        self.setStyleSheet("background: transparent; border: none;")
        self.setMouseEnabled(False, False)
        self.hideButtons()
        for side in ("left", "bottom"):
            self.getAxis(side).setPen(_INK)
            self.getAxis(side).setTextPen(_INK)


class ConvergencePlot(_Plot):
    """The objective at each iteration on a log scale, with a dashed line between levels."""

    def __init__(self) -> None:
        super().__init__(84)
        self.setToolTip(
            "<p>The objective at each iteration, on a log scale. Dashed lines part the levels.</p>"
        )
        self.getAxis("left").setStyle(showValues=False)
        self.setLabel("left", "objective")
        self.curve = self.plot(pen=pyqtgraph.mkPen(_LINE, width=1.5), antialias=True)
        self.boundaries = self.plot(pen=pyqtgraph.mkPen(_INK, style=Qt.PenStyle.DashLine))

    def show_history(self, history: History) -> None:
        values = np.log10(np.maximum([record.objective for record in history], 1e-12))
        levels = np.array([record.level for record in history])
        same = np.append(levels[1:] == levels[:-1], False)
        self.curve.setData(np.arange(len(values)), values, connect=same)
        edges = np.flatnonzero(~same[:-1]) + 0.5
        self.boundaries.setData(
            np.repeat(edges, 2), np.tile([values.min(), values.max()], len(edges)), connect="pairs"
        )


class SweepPlot(_Plot):
    """Mismatch against Jacobian range, a point for each alpha."""

    adopted = Signal(float)

    def __init__(self) -> None:
        super().__init__(190)
        self.setToolTip(
            "<p>Lower is a closer match, further left a gentler map. Red "
            "has folds. Click a point to take its alpha.</p>"
        )
        self.setLabel("left", "mismatch left (%)")
        self.setLabel("bottom", "Jacobian range (powers of 10)")
        for side in ("left", "bottom"):
            self.getAxis(side).enableAutoSIPrefix(False)
        self.getViewBox().setDefaultPadding(0.15)
        self.points = pyqtgraph.ScatterPlotItem(size=11, pen=None)
        self.points.sigClicked.connect(self._on_click)
        self.reset()

    def reset(self) -> None:
        self.points.clear()
        self.getPlotItem().clear()
        self.addItem(self.points)

    def add(self, figures: Figures) -> None:
        # A folded map has no finite range, so it is drawn as if it just reached 0.001.
        x = math.log10(max(figures.jacobian_max, 1e-3) / max(figures.jacobian_min, 1e-3))
        y = 100 * (1 - figures.mismatch_removed)
        self.points.addPoints(
            [{"pos": (x, y), "data": figures.alpha, "brush": _FOLDED if figures.folds else _LINE}]
        )
        label = pyqtgraph.TextItem(f"{figures.alpha:.2g}", _INK, anchor=(0.2, 1.1))
        label.setPos(x, y)
        self.addItem(label, ignoreBounds=True)

    def _on_click(self, _: Any, points: Any, *__: Any) -> None:
        self.adopted.emit(points[0].data())
