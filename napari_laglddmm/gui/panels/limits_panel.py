"""What may move: the kind of motion, its axis, parts that stay rigid, and a region to correct."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from napari.layers import Image as ImageLayer
from napari.layers import Labels
from qtpy.QtWidgets import QWidget

from napari_laglddmm.gui.actions import files
from napari_laglddmm.gui.actions.controller import Controller
from napari_laglddmm.gui.controls import dialogs
from napari_laglddmm.gui.controls.basics import explain, form, row, stack_in
from napari_laglddmm.gui.controls.layer_choice import LayerChoice
from napari_laglddmm.gui.controls.panel import Panel

_ROWS = {
    "template": ("Keep rigid", "A mask on the template. Each connected piece keeps its shape."),
    "reference": ("Only within", "A mask on the reference. Outside it, the start stays as it is."),
}


class LimitsPanel(Panel):
    """`settings` are the titles and controls of the limits that are settings."""

    def __init__(self, controller: Controller, settings: Sequence[tuple[str, QWidget]]) -> None:
        super().__init__(controller)
        self.masks, rows = {}, list(settings)
        for role, (title, tip) in _ROWS.items():
            self.masks[role] = LayerChoice((Labels, ImageLayer), tip, is_optional=True)
            self.masks[role].chosen.connect(partial(self._on_mask, role))
            browse = self.action("Open…", "Open a mask.", partial(self._open, role))
            rows.append((title, explain(row(self.masks[role], browse), tip)))
        stack_in(self, form(*rows))

    def refresh(self) -> None:
        for role, box in self.masks.items():
            box.offer(self.controller.viewer, self.state.pair.choice(role).limit)

    def _open(self, role: str) -> None:
        if path := dialogs.ask_to_open(self, f"Open a mask on the {role}"):
            files.open_file(self.controller, path, "labels", partial(self._on_mask, role), role)

    def _on_mask(self, role: str, layer: Any) -> None:
        self.controller.choose(self.state.pair.with_choice(role, limit=layer))
