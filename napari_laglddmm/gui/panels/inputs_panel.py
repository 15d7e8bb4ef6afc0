"""The choice of the two images and their frames, and of how the template starts."""

from dataclasses import replace
from functools import partial
from typing import Any

from napari.layers import Image as ImageLayer
from qtpy.QtWidgets import QCheckBox, QSpinBox
from superqt.utils import signals_blocked

from napari_laglddmm.gui.actions import files, views
from napari_laglddmm.gui.actions.controller import Controller
from napari_laglddmm.gui.controls import dialogs
from napari_laglddmm.gui.controls.basics import explain, form, row, set_quietly, stack_in
from napari_laglddmm.gui.controls.layer_choice import LayerChoice
from napari_laglddmm.gui.controls.panel import Panel
from napari_laglddmm.gui.state.pair import MOST_STACK_AXES, ROLES

_TIPS = {
    "template": "The moving image: the one that is bent.",
    "reference": "The fixed image: the one that stays where it is.",
}


class InputsPanel(Panel):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self.images = {role: LayerChoice((ImageLayer,), _TIPS[role]) for role in ROLES}
        self.frames = {role: self._frame_boxes(role) for role in ROLES}
        tip = "Open a file with its spacing: NIfTI, NRRD, MHA, TIFF, DICOM and more."
        self.open_buttons = {r: self.action("Open…", tip, partial(self._open, r)) for r in ROLES}
        self.swap_button = self.action(
            "Swap", "Exchange the template and the reference.", self._swap
        )
        self.rotate_button = self.action(
            "Rotate 90°",
            "Start from the template rotated clockwise. Your layer stays as it is.",
            partial(views.rotate, controller, False),
        )
        self.flip_button = self.action(
            "Flip",
            "Start from the template's mirror image. Your layer stays as it is.",
            partial(views.rotate, controller, True),
        )
        self.is_2d = explain(
            QCheckBox("2D"),
            "Take the first axis of a 3D layer as frames or channels, not as depth.",
        )
        self.is_2d.toggled.connect(self._on_2d)
        rows = []
        for role in ROLES:
            self.images[role].chosen.connect(partial(self._on_image, role))
            line = row(self.images[role], *self.frames[role], self.open_buttons[role])
            rows.append((role.capitalize(), explain(line, _TIPS[role])))
        tools = row(self.swap_button, self.rotate_button, self.flip_button, self.is_2d)
        stack_in(self, form(*rows, ("", tools)))

    def refresh(self) -> None:
        pair = self.state.pair
        for role in ROLES:
            choice, counts = pair.choice(role), pair.frame_counts(role)
            self.images[role].offer(self.controller.viewer, choice.image)
            for axis, box in enumerate(self.frames[role]):
                with signals_blocked(box):
                    box.setMaximum(counts[axis] - 1 if axis < len(counts) else 0)
                    box.setValue(choice.frames[axis])
                box.setVisible(box.maximum() > 0)
        set_quietly(self.is_2d, pair.is_2d)
        self.is_2d.setVisible(pair.is_2d or pair.ndim == 3)
        for each in (self.swap_button, self.rotate_button, self.flip_button):
            each.setEnabled(pair.is_complete and not self.controller.is_solving)

    def _frame_boxes(self, role: str) -> list[QSpinBox]:
        tip = f"Which frame or channel of the {role} to use."
        boxes = [explain(QSpinBox(), tip) for _ in range(MOST_STACK_AXES)]
        for box in boxes:
            box.setKeyboardTracking(False)
            box.setStyleSheet("min-width: 44px; padding: 1px 4px;")
            box.valueChanged.connect(partial(self._on_frames, role))
        return boxes

    def _open(self, role: str) -> None:
        if path := dialogs.ask_to_open(self, f"Open the {role}"):
            files.open_image(self.controller, role, path)

    def _swap(self) -> None:
        self.controller.choose(self.state.pair.swapped())

    def _on_image(self, role: str, layer: Any) -> None:
        self.controller.choose(self.state.pair.with_image(role, layer))

    def _on_frames(self, role: str, _: int) -> None:
        frames = tuple(box.value() for box in self.frames[role])
        self.controller.choose(self.state.pair.with_choice(role, frames=frames))

    def _on_2d(self, is_2d: bool) -> None:
        self.controller.choose(replace(self.state.pair, is_2d=is_2d, rotation=None, initial=None))
