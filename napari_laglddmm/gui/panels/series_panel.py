"""Registering every frame of a layer."""

from typing import Any

from napari.layers import Image as ImageLayer
from qtpy.QtWidgets import QCheckBox, QComboBox, QSpinBox, QWidget

from napari_laglddmm.errors import InputError
from napari_laglddmm.gui.layers.outputs import OutputLayers
from napari_laglddmm.gui.layers.placement import (
    OUTPUT,
    LayerData,
    Placement,
    image_of,
    layer_data,
    look_of,
)
from napari_laglddmm.gui.panels.controls import button, explain, form, narrow, stack_in
from napari_laglddmm.gui.panels.inputs_form import InputsForm
from napari_laglddmm.gui.panels.progress_panel import ProgressPanel
from napari_laglddmm.gui.panels.settings_form import SettingsForm
from napari_laglddmm.gui.state.background import BackgroundTask
from napari_laglddmm.gui.state.controller import RegistrationController
from napari_laglddmm.jobs.series import SeriesResult, register_frames, series_summary
from napari_laglddmm.solver.models import model_of


class SeriesPanel(QWidget):
    def __init__(
        self,
        controller: RegistrationController,
        inputs: InputsForm,
        settings: SettingsForm,
        progress: ProgressPanel,
    ) -> None:
        super().__init__()
        self._controller, self._inputs = controller, inputs
        self._settings, self._progress = settings, progress
        self.reference = explain(QSpinBox(), "The frame that stays where it is.")
        self.reference.setMaximum(10**6)
        self.mode = explain(
            narrow(QComboBox()),
            "Frame to frame suits a series in which only nearby frames are alike.",
        )
        self.mode.addItem("each to the reference", "fixed")
        self.mode.addItem("frame to frame", "chain")
        self.carry = explain(
            QCheckBox("Carry layers of the same shape"), "Move the other channels in the same way."
        )
        self.start_button = button(
            "Register series",
            "Register all the frames of the template layer, along its first axis.",
            lambda: progress.attempt(self._start),
        )
        choices = form(("Reference frame", self.reference), ("Mode", self.mode))
        stack_in(self, choices, self.carry, self.start_button)

    def _start(self) -> None:
        layer = self._inputs.template.image.layer
        if layer is None or layer.ndim < 3:
            raise InputError("Choose a layer with frames as the template.")
        ndim = min(self._inputs.ndim(), layer.ndim - 1)
        placement = Placement.of(layer, ndim)
        others = [
            other
            for other in self._controller.viewer.layers
            if self.carry.isChecked()
            and isinstance(other, ImageLayer)
            and other is not layer
            and OUTPUT not in other.metadata
            and other.data.shape == layer.data.shape
        ]
        sources = [
            (each.name, image_of(each, placement), look_of(each)) for each in (layer, *others)
        ]
        stack = sources[0][1]
        channel = self._inputs.template.frames[1].value() if len(stack.stack_axes) > 1 else None
        settings = self._settings.settings()
        choices = (self.reference.value(), self.mode.currentData(), channel, settings)

        def run(task: BackgroundTask) -> None:
            registered = register_frames(stack, *choices, task.context)
            task.status = "Warping the frames"
            for name, image, look in sources:
                series = SeriesResult(registered.transforms, image)
                total = {key: value for key, value in look.items() if key != "contrast_limits"}
                task.deliver(
                    self._put, layer_data(series.warped, f"{name} registered", placement), look
                )
                if model_of(settings).keeps_total:
                    summed = layer_data(series.sum, f"{name} corrected sum", placement)
                    task.deliver(self._put, summed, total)
            task.deliver(self._progress.say, series_summary(registered))

        self._controller.runner.start(run)

    def _put(self, data: LayerData, style: dict[str, Any]) -> None:
        outputs: OutputLayers = self._controller.live.outputs
        outputs.remove(data[1]["name"])
        outputs.put(data[1]["name"], data, style)
