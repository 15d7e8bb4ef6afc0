"""The plots of convergence, of a series' motion and of the alpha sweep."""

import html
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from qtpy.QtCore import Qt, Signal  # Before pyqtgraph, which then takes the same Qt binding.

from napari_laglddmm.gui.state.past_runs import PastRun

# isort: split
import pyqtgraph

from napari_laglddmm.gui.controls.basics import RED, explain
from napari_laglddmm.numerics.compiled.kernels import Array

# These read on a dark theme and on a light one.
_INK, _LINE = "#8a8f98", "#2f9bff"
_REACH_PIXELS = 6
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

    clicked = Signal(int)

    def __init__(self, tip: str, least: float) -> None:
        """Values up to `least` count as no motion."""
        super().__init__(110, f"{tip} A red mark is a frame that is not good. Click to go there.")
        self._count, self._doubtful, self._least = 0, np.zeros(0, int), least
        self.now = pyqtgraph.InfiniteLine(pen=pyqtgraph.mkPen(_INK, style=Qt.PenStyle.DotLine))
        self.scene().sigMouseClicked.connect(self._on_click)

    def _on_click(self, event: Any) -> None:
        """In a long series a pixel is many frames, so a mark that is near takes the click."""
        box = self.getViewBox()
        frame = box.mapSceneToView(event.scenePos()).x()
        away = np.abs(self._doubtful - frame)
        if away.size and away.min() < _REACH_PIXELS * box.viewPixelSize()[0]:
            frame = self._doubtful[away.argmin()]
        self.clicked.emit(int(np.clip(round(frame), 0, self._count - 1)))

    def show_curves(self, curves: Mapping[str, Array], label: str, doubtful: Sequence[int]) -> None:
        """It is hidden if nothing moves, and nothing is marked."""
        self.getPlotItem().clear()
        self.addItem(self.now, ignoreBounds=True)
        values = np.array([*curves.values()])
        self._count, self._doubtful = values.shape[-1], np.array(doubtful, int)
        self.setVisible(bool(np.abs(values).max() > self._least or doubtful))
        self.setLabel("left", html.escape(label))
        key = ""
        for (name, curve), colour in zip(curves.items(), _AXES, strict=False):
            self.plot(curve, pen=colour)
            key += f'&emsp;<b style="color: {colour}">— {name.rpartition("_")[2]}</b>'
        self.setLabel("bottom", "frame" + key * (len(curves) > 1))
        if doubtful:
            floor = np.full(len(doubtful), values.min())
            self.plot(doubtful, floor, pen=None, symbol="t1", symbolPen=None, symbolBrush=RED)


class SweepPlot(_Plot):
    """The L-curve: mismatch against roughness, with a point for each alpha."""

    clicked = Signal(int)

    def __init__(self) -> None:
        super().__init__(
            190,
            "Lower is a closer match, further left a smoother map. The knee is a good alpha. Red "
            "has folds. Click a point to see its run.",
        )
        self.setLabel("left", "mismatch left (%)")
        self.setLabel("bottom", "roughness (1 at the least)")
        self.getViewBox().setDefaultPadding(0.18)
        self.points = pyqtgraph.ScatterPlotItem(pen=None)
        self.points.sigClicked.connect(self._on_click)
        self.labels: list[Any] = []
        self._shown: tuple[list[PastRun], int | None] | None = None
        self.getViewBox().sigTransformChanged.connect(self._thin_labels)

    def show_runs(self, runs: list[PastRun], current: int | None) -> None:
        if (runs, current) == self._shown:
            return
        self._shown, self.labels = (runs, current), []
        self.points.clear()
        self.getPlotItem().clear()
        # The regulariser without its weight, as a norm of the velocity.
        lasts = [run.result.history[-1] for run in runs]
        xs = np.sqrt([last.regularization / (last.alpha or 1) for last in lasts])
        xs /= min(xs[xs > 0], default=1)
        ys = [100 * (1 - run.figures.mismatch_removed) for run in runs]
        self.plot(xs, ys, pen=_INK)
        self.addItem(self.points)
        # Where labels collide, that of the run that is shown stays, and then those of the ends.
        for index in sorted(range(len(runs)), key=lambda i: (i != current, 0 < i < len(runs) - 1)):
            figures = runs[index].figures
            label = pyqtgraph.TextItem(
                f"{float(f'{figures.alpha:.2g}'):g}", _INK, anchor=(0.2, 1.1)
            )
            label.setPos(xs[index], ys[index])
            self.addItem(label, ignoreBounds=True)
            self.labels.append(label)
        for index, run in enumerate(runs):
            look = {
                "brush": RED if run.figures.folds else _LINE,
                "size": 15 if index == current else 9,
            }
            self.points.addPoints([{"pos": (xs[index], ys[index]), "data": index, **look}])
        self._thin_labels()

    def _thin_labels(self, *_: object) -> None:
        taken: list[Any] = []
        for label in self.labels:
            corner = self.getViewBox().mapViewToScene(label.pos())
            box = label.textItem.boundingRect().adjusted(2, 3, -2, -3)
            box.translate(corner.x() - 0.2 * box.width(), corner.y())
            is_free = not any(box.intersects(each) for each in taken)
            label.setVisible(is_free)
            taken += [box] * is_free

    def _on_click(self, _: Any, points: Any, *__: Any) -> None:
        self.clicked.emit(int(points[0].data()))
