"""The choice of the two images, and of their frames and channels."""

from dataclasses import replace
from functools import partial
from typing import Any

from napari.layers import Image as ImageLayer
from qtpy.QtWidgets import QCheckBox

from napari_laglddmm.gui.actions import files
from napari_laglddmm.gui.actions.controller import Controller
from napari_laglddmm.gui.controls import dialogs
from napari_laglddmm.gui.controls.basics import (
    explain,
    form,
    plain_label,
    row,
    set_quietly,
    set_text,
    show_row,
    stack_in,
)
from napari_laglddmm.gui.controls.layer_choice import LayerChoice
from napari_laglddmm.gui.controls.number_boxes import IndexBox
from napari_laglddmm.gui.controls.panel import Panel
from napari_laglddmm.gui.layers.placement import shape_of, stack_axes_of
from napari_laglddmm.gui.state.pair import MOST_STACK_AXES, ROLES, TITLES, leading_axes

_TIPS = {"template": "The image that is moved.", "reference": "The image that stays where it is."}


class InputsPanel(Panel):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self.images = {role: LayerChoice((ImageLayer,), _TIPS[role]) for role in ROLES}
        self.frames = {role: [IndexBox() for _ in range(MOST_STACK_AXES)] for role in ROLES}
        tip = "Open a file with its spacing: NIfTI, NRRD, MHA, TIFF, DICOM and more."
        self.open_buttons = {r: self.action("Open…", tip, partial(self._open, r)) for r in ROLES}
        self.swap_button = self.action(
            "Swap", "Exchange the moving and the fixed image.", self._swap
        )
        self.is_2d = explain(
            QCheckBox("2D frames"),
            "Take the third axis from the end as frames or channels, not as depth.",
        )
        self.is_2d.toggled.connect(self._on_2d)
        rows, self._frame_rows = list[tuple[str | None, Any]](), {}
        for role in ROLES:
            self.images[role].chosen.connect(partial(self._on_image, role))
            for box in self.frames[role]:
                box.valueChanged.connect(partial(self._on_frames, role))
            line = explain(row(self.images[role], self.open_buttons[role]), _TIPS[role])
            self._frame_rows[role] = explain(row(*self.frames[role]), "Which of these to use.")
            rows += [(TITLES[role], line), (None, self._frame_rows[role])]
        self._tools = row(self.swap_button, self.is_2d)
        self.guides = explain(plain_label(), 'Change these under "Guide and correct".')
        stack_in(self, form(*rows, ("", self._tools)), self.guides, spacing=4)

    def refresh(self) -> None:
        pair = self.state.pair
        self.setVisible(self.state.job == "pair")
        for role in ROLES:
            choice = pair.choice(role)
            axes = leading_axes(choice.image, pair.ndim)
            self.images[role].offer(self.controller.viewer, choice.image)
            for number, box in enumerate(self.frames[role]):
                noun, count, names = axes[number] if number < len(axes) else ("", 1, ())
                box.show_axis(noun, count, names, choice.frames[number])
                box.setVisible(count > 1)
            show_row(self._frame_rows[role], any(count > 1 for _, count, _ in axes))
        images = [each.image for each in pair.choices if each.image]
        are_named = all(stack_axes_of(shape_of(each), each.metadata) for each in images)
        set_quietly(self.is_2d, pair.is_2d)
        self.is_2d.setVisible(pair.is_2d or (pair.ndim == 3 and not are_named))
        show_row(self._tools, bool(images))
        self.swap_button.setEnabled(not self.controller.is_solving)
        guides = ", ".join(pair.guides())
        set_text(self.guides, guides and f"With {guides}.")

    def _open(self, role: str) -> None:
        if path := dialogs.ask_to_open(self, f"Open the {TITLES[role].lower()}"):
            self.state.is_job_chosen = True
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
