"""A pair's convergence, or a series' motion over time."""

from napari_laglddmm.gui.actions.controller import Controller
from napari_laglddmm.gui.actions.results.navigation import show_frame
from napari_laglddmm.gui.controls.basics import stack_in
from napari_laglddmm.gui.controls.panel import Panel
from napari_laglddmm.gui.controls.plots import ConvergencePlot, MotionPlot
from napari_laglddmm.gui.layers.slices import frame_in_view
from napari_laglddmm.gui.state.series import PastSeries


class PlotsPanel(Panel):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self.convergence = ConvergencePlot()
        self.shifts = MotionPlot("How far the scene has moved in each frame.", 0)
        self.angles = MotionPlot("How far the scene has rotated in each frame.", 1e-3)
        self._plotted: PastSeries | None = None
        for plot in (self.shifts, self.angles):
            plot.clicked.connect(self._on_frame)
            plot.hide()
        stack_in(self, self.convergence, self.shifts, self.angles, spacing=4)

    def refresh(self) -> None:
        past = self.state.shown_series
        self.convergence.show_curve(self.state.curve)
        if past is None:
            self.shifts.hide()
            self.angles.hide()
        elif past is not self._plotted:
            motion, doubtful = past.motion, past.doubtful
            self.shifts.show_curves(motion.shifts, f"shift ({motion.unit})", doubtful)
            self.angles.show_curves(motion.angles, "angle (°)", [])
        self._plotted = past
        self.follow_slider()

    def follow_slider(self) -> None:
        past = self.state.shown_series
        # The sliders change before we hear that a layer has gone.
        if past and past.layer in self.controller.viewer.layers:
            for plot in (self.shifts, self.angles):
                plot.now.setValue(frame_in_view(self.controller.viewer, past.layer))

    def _on_frame(self, frame: int) -> None:
        if past := self.state.shown_series:
            self.controller.attempt(show_frame, self.controller, past, frame)
