"""Landmarks and masks: chosen from the layers, opened, or drawn by hand."""

from functools import partial
from typing import Any

from napari.layers import Image as ImageLayer
from napari.layers import Labels, Points
from qtpy.QtGui import QColor, QIcon, QPixmap
from qtpy.QtWidgets import QCheckBox, QListWidget, QListWidgetItem

from napari_laglddmm.errors import InputError
from napari_laglddmm.gui.actions import files
from napari_laglddmm.gui.actions.controller import Controller
from napari_laglddmm.gui.actions.landmarks import COLOURS, LandmarkTool, residuals
from napari_laglddmm.gui.actions.masks import paint_mask
from napari_laglddmm.gui.controls import dialogs
from napari_laglddmm.gui.controls.basics import choices, explain, form, row, set_quietly, stack_in
from napari_laglddmm.gui.controls.layer_choice import LayerChoice
from napari_laglddmm.gui.controls.panel import Panel
from napari_laglddmm.gui.state.pair import ROLES
from napari_laglddmm.gui.state.request import landmark_pairs


class SteeringPanel(Panel):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self.tool = LandmarkTool(controller)
        self.landmarks_button = self.action(
            "Add landmark pairs",
            "Click matching points on the two images. Each pair registers again at once.",
            self._toggle_landmarks,
            is_toggle=True,
        )
        self.pairs = explain(QListWidget(), "How far each pair ends apart.")
        self.pairs.setFlow(QListWidget.Flow.LeftToRight)
        self.pairs.setWrapping(True)
        self.pairs.setFixedHeight(64)
        self._listed: object = None
        self.paint_button = self.action(
            "Paint a mask", "Make a mask layer, and take up the brush.", self._paint
        )
        self.paint_on = choices("The image to paint on.", [(f"on the {r}", r) for r in ROLES[::-1]])
        self.masks, self.leave_out, self.open_buttons, self.points = {}, {}, {}, {}
        mask_rows, point_rows = [], []
        for role in ROLES:
            tip = f"Match the {role} only where this layer is not zero."
            self.masks[role] = LayerChoice((Labels, ImageLayer), tip, is_optional=True)
            self.masks[role].chosen.connect(partial(self._on_choice, role, "mask"))
            self.open_buttons[role] = self.action(
                "Open…", "Open a mask.", partial(self._open, role)
            )
            self.leave_out[role] = explain(QCheckBox("Leave out"), "Match all but the mask.")
            self.leave_out[role].toggled.connect(partial(self._on_choice, role, "mask_leaves_out"))
            tip = f"Points in the {role}, in the same order as in the other image."
            self.points[role] = LayerChoice((Points,), tip, is_optional=True)
            self.points[role].chosen.connect(partial(self._on_choice, role, "landmarks"))
            mask_rows.append(
                (f"{role.capitalize()} mask", row(self.masks[role], self.open_buttons[role]))
            )
            mask_rows.append(("", self.leave_out[role]))
            point_rows.append((f"{role.capitalize()} points", self.points[role]))
        painting = row(self.paint_button, self.paint_on)
        stack_in(
            self,
            self.landmarks_button,
            self.pairs,
            painting,
            form(*mask_rows, *point_rows),
            spacing=4,
        )

    def refresh(self) -> None:
        state, viewer = self.state, self.controller.viewer
        is_open = state.tool == "landmarks"
        self.landmarks_button.setChecked(is_open)
        self.landmarks_button.setText("Done with landmarks" if is_open else "Add landmark pairs")
        self.landmarks_button.setEnabled(is_open or not self.controller.is_solving)
        self.paint_button.setEnabled(not self.controller.is_solving)
        for role, choice in zip(ROLES, state.pair.choices, strict=True):
            self.masks[role].offer(viewer, choice.mask)
            self.points[role].offer(viewer, choice.landmarks)
            set_quietly(self.leave_out[role], choice.mask_leaves_out)
            self.leave_out[role].setVisible(choice.mask is not None)
        if self._listed != (listed := (state.run, state.fingerprint)):
            self._listed = listed
            self._list_pairs()

    def take_up(self, tool: str) -> None:
        """Follow a remedy."""
        if tool == "landmarks":
            self.tool.open()
        else:
            paint_mask(self.controller, self.paint_on.currentData(), to_leave_out=True)

    def _list_pairs(self) -> None:
        run, pair = self.state.run, self.state.pair
        try:
            misses = (
                residuals(run, landmark_pairs(pair)).tolist() if run and pair.is_complete else []
            )
        except InputError:
            misses = []  # Register says what is wrong with the layers.
        self.pairs.clear()
        self.pairs.setVisible(len(misses) > 0)
        for index, miss in enumerate(misses):
            assert run is not None
            unit, dot = run.result.transform.geometry.unit or "px", QPixmap(10, 10)
            dot.fill(QColor(COLOURS[index % len(COLOURS)]))
            self.pairs.addItem(QListWidgetItem(QIcon(dot), f"{index + 1}: {miss:.3g} {unit}  "))

    def _toggle_landmarks(self) -> None:
        (self.tool.close if self.state.tool == "landmarks" else self.tool.open)()

    def _paint(self) -> None:
        paint_mask(self.controller, self.paint_on.currentData())

    def _open(self, role: str) -> None:
        if path := dialogs.ask_to_open(self, f"Open the {role}'s mask"):
            files.open_mask(self.controller, role, path)

    def _on_choice(self, role: str, name: str, value: Any) -> None:
        self.controller.choose(self.state.pair.with_choice(role, **{name: value}))
