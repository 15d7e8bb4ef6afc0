"""The plots of convergence, of a series' motion and of the alpha sweep."""

import html
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from qtpy.QtCore import Qt, Signal  # Before pyqtgraph, which then takes the same Qt binding.

# isort: split
import pyqtgraph

from napari_laglddmm.gui.controls.basics import RED, explain
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.quality.figures import Figures

# These read on a dark theme and on a light one.
_INK, _LINE = "#8a8f98", "#2f9bff"
_AXES = (_LINE, "#e08a00", "#2ca05a")


class _Plot(pyqtgraph.PlotWidget):
    def __init__(self, height: int, tip: str) -> None:
        super().__init__(background=None, enableMenu=False)
        explain(self, tip)
        self.setFixedHeight(height)
        self.setStyleSheet("background: transparent; border: none;")
        self.setMouseEnabled(False, False)
        self.hideButtons()
        for side in ("left", "bottom"):
            self.getAxis(side).setPen(_INK)
            self.getAxis(side).setTextPen(_INK)
            self.getAxis(side).enableAutoSIPrefix(False)


class ConvergencePlot(_Plot):
    """The share of the mismatch that is left, with a dashed line between levels."""

    def __init__(self) -> None:
        super().__init__(
            96,
            "The mismatch that is left at each iteration, always measured on the same small "
            "copies of the images. Dashed lines part the levels.",
        )
        self.setLabel("left", "mismatch")
        self.getAxis("left").setTicks([[(0, "0"), (0.5, "50%"), (1, "100%")]])
        self.getAxis("bottom").setStyle(maxTickLevel=0)
        self.curve = self.plot(pen=pyqtgraph.mkPen(_LINE, width=1.5), antialias=True)
        self.boundaries = self.plot(pen=pyqtgraph.mkPen(_INK, style=Qt.PenStyle.DashLine))
        self._shown: Sequence[tuple[int, int, float]] = ()

    def show_curve(self, curve: Sequence[tuple[int, int, float]]) -> None:
        """Take each point's iteration, level and share."""
        self.setVisible(bool(curve))
        if curve and curve is not self._shown:
            iterations, levels, shares = np.transpose(curve)
            edges, top = iterations[:-1][np.diff(levels) > 0] + 0.5, max(shares.max(), 1)
            self.curve.setData(iterations, shares)
            self.boundaries.setData(
                np.repeat(edges, 2), np.tile([0, top], len(edges)), connect="pairs"
            )
            self.setYRange(0, top, padding=0.12)
        self._shown = curve


class MotionPlot(_Plot):
    """A series' shifts or angles, frame by frame, with a mark under each frame that is not good."""

    def __init__(self, tip: str) -> None:
        super().__init__(110, f"{tip} A red mark is a frame that is not graded good.")

    def show_curves(self, curves: Mapping[str, Array], label: str, doubtful: Sequence[int]) -> None:
        """It is hidden if nothing moves."""
        self.getPlotItem().clear()
        values = np.array([*curves.values()])
        self.setVisible(bool(values.size and np.abs(values).max() > 1e-6))
        self.setLabel("left", html.escape(label))
        key = ""
        for (name, curve), colour in zip(curves.items(), _AXES, strict=False):
            self.plot(curve, pen=colour)
            key += f'&emsp;<b style="color: {colour}">— {name.rpartition("_")[2]}</b>'
        self.setLabel("bottom", "frame" + key * (len(curves) > 1))
        if values.size and doubtful:
            floor = np.full(len(doubtful), values.min())
            self.plot(doubtful, floor, pen=None, symbol="t1", symbolPen=None, symbolBrush=RED)


class SweepPlot(_Plot):
    """Mismatch against Jacobian range, a point for each alpha."""

    clicked = Signal(int)

    def __init__(self) -> None:
        super().__init__(
            150,
            "Lower is a closer match, further left a gentler map. Red "
            "has folds. Click a point to see its run.",
        )
        self.setLabel("left", "mismatch left (%)")
        self.setLabel("bottom", "Jacobian range (powers of 10)")
        self.getViewBox().setDefaultPadding(0.15)
        self.points = pyqtgraph.ScatterPlotItem(pen=None)
        self.points.sigClicked.connect(self._on_click)
        self._shown: tuple[list[Figures], int | None] | None = None

    def show_runs(self, runs: list[Figures], current: int | None) -> None:
        if (runs, current) == self._shown:
            return
        self._shown = runs, current
        self.points.clear()
        self.getPlotItem().clear()
        self.addItem(self.points)
        for index, figures in enumerate(runs):
            # A folded map has no finite range, so it is drawn as if it just reached 0.001.
            x = math.log10(max(figures.jacobian_max, 1e-3) / max(figures.jacobian_min, 1e-3))
            y = 100 * (1 - figures.mismatch_removed)
            colour, size = RED if figures.folds else _LINE, 17 if index == current else 9
            self.points.addPoints([{"pos": (x, y), "data": index, "brush": colour, "size": size}])
            if index in (0, current, len(runs) - 1):
                label = pyqtgraph.TextItem(
                    f"{float(f'{figures.alpha:.2g}'):g}", _INK, anchor=(0.2, 1.2)
                )
                label.setPos(x, y)
                self.addItem(label, ignoreBounds=True)

    def _on_click(self, _: Any, points: Any, *__: Any) -> None:
        self.clicked.emit(int(points[0].data()))
