"""Registering every frame of a layer."""

from qtpy.QtWidgets import QCheckBox, QSpinBox

from napari_laglddmm.gui.actions import files
from napari_laglddmm.gui.actions.controller import Controller
from napari_laglddmm.gui.actions.series import register_series
from napari_laglddmm.gui.controls import dialogs
from napari_laglddmm.gui.controls.basics import choices, explain, form, row, stack_in
from napari_laglddmm.gui.controls.panel import Panel
from napari_laglddmm.jobs.series.result import save_transforms

_MEAN = -1


class SeriesPanel(Panel):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self.reference = explain(
            QSpinBox(),
            "The frame that stays where it is. Below 0 is the series' own mean, for dim frames.",
        )
        self.reference.setMinimum(_MEAN)
        self.reference.setSpecialValueText("mean")
        self.reference.valueChanged.connect(lambda _: self.refresh())
        self.mode = choices(
            "Frame to frame suits a series in which only nearby frames are alike.",
            [("each to the reference", "fixed"), ("frame to frame", "chain")],
        )
        self.carry = explain(
            QCheckBox("Carry layers of the same shape"), "Move the other channels in the same way."
        )
        self.start_button = self.action(
            "Register series",
            "Register all the frames of the template layer, along its first axis.",
            self._start,
        )
        self.save_button = self.action(
            "Save transforms…", "Write a .laglddmm file for each frame into a folder.", self._save
        )
        fields = form(("Reference frame", self.reference), ("Mode", self.mode))
        stack_in(self, row(self.start_button, self.save_button), fields, self.carry, spacing=4)

    def refresh(self) -> None:
        layer = self.state.pair.template.image
        self.reference.setMaximum(int(layer.level_shapes[0][0]) - 1 if layer else 0)
        self.mode.setEnabled(self.reference.value() != _MEAN)
        self.start_button.setEnabled(not self.controller.is_solving)
        self.save_button.setEnabled(self.state.series is not None)

    def _start(self) -> None:
        frame, carry = self.reference.value(), self.carry.isChecked()
        if frame == _MEAN:
            register_series(self.controller, "mean", "fixed", carry)
        else:
            register_series(self.controller, frame, self.mode.currentData(), carry)

    def _save(self) -> None:
        series = self.state.series
        folder = dialogs.ask_for_folder(self, "Save the transforms", "frame_*.laglddmm")
        if series and folder:
            files.save(self.controller, folder, lambda _: save_transforms(series, folder))
