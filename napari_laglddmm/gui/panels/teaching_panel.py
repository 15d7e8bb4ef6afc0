"""For showing how it works: demos, scrubbing, the flow in time, and the paths of points."""

from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
from napari.layers import Points
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QComboBox, QSlider, QWidget

from napari_laglddmm.errors import InputError
from napari_laglddmm.gui.contributions import sample_layers
from napari_laglddmm.gui.layers.frames import Frame
from napari_laglddmm.gui.layers.placement import SAMPLE, LayerData, Placement, layer_data
from napari_laglddmm.gui.panels.controls import (
    LayerChoice,
    button,
    explain,
    form,
    narrow,
    plain_label,
    row,
    stack_in,
)
from napari_laglddmm.gui.panels.progress_panel import ProgressPanel
from napari_laglddmm.gui.state.background import BackgroundTask
from napari_laglddmm.gui.state.controller import RegistrationController
from napari_laglddmm.gui.state.past_runs import PastRun
from napari_laglddmm.images.image import with_data
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.threads import single_threaded
from napari_laglddmm.numerics.grids import apply_affine
from napari_laglddmm.samples import SAMPLES
from napari_laglddmm.solver.models import model_of
from napari_laglddmm.solver.result import stage_name

TIMES = np.linspace(0, 1, 21)


class TeachingPanel(QWidget):
    def __init__(self, controller: RegistrationController, progress: ProgressPanel) -> None:
        super().__init__()
        self._controller, self._viewer = controller, controller.viewer
        self.demos = explain(narrow(QComboBox()), "Sample images, each with settings that suit it.")
        for key, sample in SAMPLES.items():
            self.demos.addItem(sample.title, key)
        self.load_button = button("Load", "Open this demo in place of the last one.", self._load)
        self.scrubber = explain(
            QSlider(Qt.Orientation.Horizontal), "Go back through the iterations and levels."
        )
        self.position = plain_label()
        self.flow_button = button(
            "Play the flow",
            "Add the motion from t = 0 to 1 as a stack on napari's slider. "
            "Click again to remove it.",
            self._toggle_flow,
        )
        self.points = LayerChoice(
            self._viewer, (Points,), "Points placed on the template.", optional=True
        )
        self.paths_button = button(
            "Show paths",
            "Draw the way that each of these points travels.",
            lambda: progress.attempt(self._show_paths),
        )
        self._after_a_run = form(
            ("Iteration", self.scrubber),
            ("", self.position),
            ("Points", row(self.points, self.paths_button)),
            ("", self.flow_button),
        )
        self._after_a_run.setEnabled(False)
        stack_in(self, row(self.demos, self.load_button), self._after_a_run)
        self.scrubber.valueChanged.connect(self._scrub)
        controller.run_shown.connect(self._on_shown)
        controller.frame_drawn.connect(self._on_framed)

    def _load(self) -> None:
        key = self.demos.currentData()

        def fetch(task: BackgroundTask) -> None:
            task.status = "Loading the demo"
            task.deliver(self._replace_demo, sample_layers(key))

        self._controller.runner.start(fetch)

    def _replace_demo(self, layers: list[LayerData]) -> None:
        self._controller.live.clear()
        self._after_a_run.setEnabled(False)
        for layer in [layer for layer in self._viewer.layers if SAMPLE in layer.metadata]:
            self._viewer.layers.remove(layer)
        for data, attributes, _ in layers:
            self._viewer.add_image(data, **attributes)
        self._viewer.reset_view()

    def _on_framed(self, _: Any) -> None:
        self._after_a_run.setEnabled(False)
        for role in ("flow", "paths"):
            self._controller.live.outputs.remove(role)

    def _on_shown(self, _: PastRun) -> None:
        last = len(self._controller.timeline) - 1
        self.scrubber.blockSignals(True)
        self.scrubber.setRange(0, last)
        self.scrubber.setValue(last)
        self.scrubber.blockSignals(False)
        self._name_position(last)
        self._after_a_run.setEnabled(True)

    def _scrub(self, index: int) -> None:
        self._name_position(index)
        self._controller.scrub(index)

    def _name_position(self, index: int) -> None:
        result = self._controller.timeline[index]
        self.position.setText(stage_name(result))

    def _toggle_flow(self) -> None:
        live = self._controller.live
        was_shown = live.outputs.get("flow") is not None
        live.outputs.remove("flow")
        if was_shown or live.frame is None:
            return
        frame = live.frame
        first = _at_time(frame, 0.0)
        pictures = [dask.delayed(partial(_at_time, frame, float(t)), pure=False)() for t in TIMES]
        steps = [da.from_delayed(picture, first.shape, first.dtype) for picture in pictures]
        stack = with_data(
            frame.small, da.stack(steps), affine=frame.previews.grid.to_world, stack_axes="t"
        )
        warped = live.outputs.get("warped")
        limits = tuple(warped.contrast_limits) if warped else frame.previews.template_limits
        style = {"contrast_limits": limits, "blending": "translucent_no_depth"}
        live.outputs.put("flow", layer_data(stack, "flow, t = 0 to 1", live.placement), style)
        axis = self._viewer.dims.ndim - frame.previews.grid.ndim - 1
        self._viewer.dims.set_point(axis, 0)

    def _show_paths(self) -> None:
        layer, entry, live = self.points.layer, self._controller.entry, self._controller.live
        if entry is None or live.frame is None:
            return
        ndim = live.frame.previews.grid.ndim
        if layer is None or not len(layer.data) or layer.ndim < ndim:
            raise InputError(
                "Add a Points layer, click some points on the template, and choose that layer here."
            )
        starts = apply_affine(
            Placement.of(layer, ndim, entry.request.template_placement).affine,
            layer.data[:, -ndim:],
        )
        transform, placement = live.frame.result.transform, live.placement.for_points()
        width = float(live.frame.previews.grid.extent.max()) / 200

        def trace(task: BackgroundTask) -> None:
            path = placement.to_data(
                np.stack([transform.at(t).apply_points(starts) for t in TIMES])
            )
            segments = np.stack([path[:-1], np.diff(path, axis=0)], -2).reshape(-1, 2, ndim)
            style = {
                "edge_color": "#ff3df2",
                "edge_width": width,
                "vector_style": "line",
                "opacity": 1.0,
            }
            live.outputs.renew()
            paths = (segments, {**placement.attributes(), "name": "paths"}, "vectors")
            task.deliver(live.outputs.put, "paths", paths, style)

        self._controller.runner.start(trace)


def _at_time(frame: Frame, time: float) -> Array:
    with single_threaded():
        geometry = frame.result.transform.at(time).geometry
        return np.asarray(frame.previews.warp(geometry, model_of(frame.result.settings))[0].data)
