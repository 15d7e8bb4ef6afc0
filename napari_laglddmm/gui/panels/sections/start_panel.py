"""Where the template starts, and a second pair of layers to match."""

from dataclasses import replace
from functools import partial
from typing import Any

from napari.layers import Image as ImageLayer
from napari.layers import Labels
from qtpy.QtWidgets import QDoubleSpinBox

from napari_laglddmm.gui.actions import files, views
from napari_laglddmm.gui.actions.controller import Controller
from napari_laglddmm.gui.controls import dialogs
from napari_laglddmm.gui.controls.basics import (
    explain,
    form,
    plain_label,
    row,
    set_quietly,
    stack_in,
)
from napari_laglddmm.gui.controls.layer_choice import LayerChoice
from napari_laglddmm.gui.controls.panel import Panel
from napari_laglddmm.gui.state.pair import ROLES, SIDES, Initial
from napari_laglddmm.transforms.transform import load_transform


class StartPanel(Panel):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self.start = explain(plain_label(), "The next result includes this transform.")
        self.result_button = self.action(
            "The result", "Go on from the result that is shown.", self._from_result
        )
        self.file_button = self.action(
            "Open…", "Start from a transform file of ours, ITK's or ANTs'.", self._from_file
        )
        self.clear_button = self.action(
            "Clear",
            "Start from the template as it lies.",
            partial(views.start_from, controller, None),
        )
        self._by_hand = row(
            self.action(
                "Rotate 90°",
                "Start from the template rotated clockwise. Your layer stays as it is.",
                partial(views.rotate, controller, False),
            ),
            self.action(
                "Flip",
                "Start from the template's mirror image. Your layer stays as it is.",
                partial(views.rotate, controller, True),
            ),
        )
        self.extras, rows = {}, []
        for role in ROLES:
            tip = f"Another stain or contrast, or labels, that lies on the {role}."
            self.extras[role] = LayerChoice((ImageLayer, Labels), tip, is_optional=True)
            self.extras[role].chosen.connect(partial(self._on_extra, role))
            browse = self.action("Open…", "Open an image or labels.", partial(self._open, role))
            rows.append((f"Extra {SIDES[role]}", explain(row(self.extras[role], browse), tip)))
        self.weight = explain(QDoubleSpinBox(), "At 1 the extra pair pulls as it would alone.")
        self.weight.setRange(0, 1000)
        self.weight.setSingleStep(0.5)
        self.weight.setKeyboardTracking(False)
        self.weight.valueChanged.connect(self._on_weight)
        buttons = row(self.result_button, self.file_button, self.clear_button)
        starts = ("Start from", self.start), ("", buttons), ("", self._by_hand)
        stack_in(self, form(*starts, *rows, ("Extra weight", self.weight)))

    def refresh(self) -> None:
        pair = self.state.pair
        may_change = pair.is_complete and not self.controller.is_solving
        self.start.setText(pair.initial.name if pair.initial else "the template as it lies")
        self.result_button.setEnabled(may_change and self.state.run is not None)
        self.file_button.setEnabled(may_change)
        self._by_hand.setEnabled(may_change)
        self.clear_button.setEnabled(may_change and pair.initial is not None)
        for role in ROLES:
            self.extras[role].offer(self.controller.viewer, pair.choice(role).extra)
        set_quietly(self.weight, pair.extra_weight)

    def _from_result(self) -> None:
        if run := self.state.run:
            initial = Initial(f"run {run.number}", run.result.transform)
            views.start_from(self.controller, initial)

    def _from_file(self) -> None:
        if path := dialogs.ask_for_transform(self):
            views.start_from(self.controller, Initial(path.name, load_transform(path), path))

    def _open(self, role: str) -> None:
        if path := dialogs.ask_to_open(self, f"Open the extra {role}"):
            files.open_file(self.controller, path, None, partial(self._on_extra, role), role)

    def _on_extra(self, role: str, layer: Any) -> None:
        self.controller.choose(self.state.pair.with_choice(role, extra=layer))

    def _on_weight(self, weight: float) -> None:
        self.controller.choose(replace(self.state.pair, extra_weight=weight))
