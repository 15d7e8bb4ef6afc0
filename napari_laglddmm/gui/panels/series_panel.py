"""The choice of a stack of frames, sections or rounds, and of what stays fixed."""

from functools import partial
from typing import Any

from napari.layers import Image as ImageLayer
from qtpy.QtWidgets import QCheckBox

from napari_laglddmm.gui.actions.controller import Controller
from napari_laglddmm.gui.actions.series import stacks
from napari_laglddmm.gui.controls import dialogs
from napari_laglddmm.gui.controls.basics import (
    choices,
    explain,
    form,
    offer,
    row,
    select,
    set_quietly,
    show_row,
    stack_in,
)
from napari_laglddmm.gui.controls.layer_choice import LayerChoice
from napari_laglddmm.gui.controls.number_boxes import IndexBox, NumberBox
from napari_laglddmm.gui.controls.panel import Panel
from napari_laglddmm.gui.layers.placement import shape_of, stack_axes_of, unit_name
from napari_laglddmm.gui.state.default_pair import is_input_image
from napari_laglddmm.gui.state.pair import leading_axes
from napari_laglddmm.gui.state.series import WAYS, thickness_of

_NOUNS = {"sections": "Section", "rounds": "Round"}


class SeriesPanel(Panel):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self.layer = LayerChoice((ImageLayer,), "The stack, with its frames along the first axis.")
        self.layer.chosen.connect(partial(self._on_change, "layer"))
        tip = "Open one file of frames, or select a file for each. They may differ in size."
        self.open_button = self.action("Open…", tip, self._open)
        self.stack_button = self.action(
            "Stack the selected layers",
            "Make one stack of the images selected in the layer list, from the bottom up.",
            partial(stacks.stack_selected, controller),
        )
        self.mode = choices(
            "Frame to frame suits a series in which only nearby frames are alike. Movie is for "
            "many frames of one scene that shakes and bends a little. Serial sections undoes what "
            "cutting did to each. Rounds are stains of one section, and are saved as one image.",
            [],
        )
        self.mode.activated.connect(lambda _: self._on_change("way", self.mode.currentData()))
        self.fixed = choices(
            "What the frames are brought onto. The mean of them all suits dim frames.",
            [("one of them", "frame"), ("their mean", "mean")],
        )
        self.reference, self.channel = IndexBox(), IndexBox()
        self.fixed.currentIndexChanged.connect(self._on_reference)
        self.reference.valueChanged.connect(self._on_reference)
        explain(self.channel, "The channel that is matched. The others move along.")
        self.channel.valueChanged.connect(partial(self._on_change, "channel"))
        self.is_2d = explain(QCheckBox("The second axis is channels"), "Otherwise it is depth.")
        self.is_2d.toggled.connect(partial(self._on_change, "is_2d"))
        self.carry = explain(
            QCheckBox("Carry layers of its shape"), "Move other channels in the same way."
        )
        self.carry.toggled.connect(partial(self._on_change, "carries"))
        self.thickness = explain(
            NumberBox(1e-9, 1e9),
            "The distance from one section to the next. It is the stack's first spacing, and can "
            "be set here if the stack was opened or made here.",
        )
        self.thickness.valueChanged.connect(
            partial(controller.attempt, stacks.set_thickness, controller)
        )
        self._layer_row = row(self.layer, self.open_button)
        fields = form(
            ("Sections (moving)", self._layer_row),
            ("", self.stack_button),
            ("", self.is_2d),
            ("Match on", self.channel),
            ("", self.carry),
            ("Mode", self.mode),
            ("Reference (fixed)", self.fixed),
            ("", self.reference),
            ("Thickness", self.thickness),
        )
        stack_in(self, fields)

    def refresh(self) -> None:
        state, viewer = self.state, self.controller.viewer
        self.setVisible(state.job != "pair")
        stack, layer, noun = state.stack, state.stack.layer, _NOUNS.get(state.stack.way, "Frame")
        self.layer.offer(viewer, layer)
        show_row(self._layer_row, True, f"{noun}s (moving)")
        offer(self.mode, [(title, way) for way, title in WAYS[state.job].items()], stack.way)
        frames, *channels = leading_axes(layer, stack.ndim) or [("", 1, ())]
        is_mean = stack.reference == "mean"
        select(self.fixed, "mean" if is_mean else "frame")
        self.reference.show_axis(noun, *frames[1:], 0 if is_mean else int(stack.reference))
        show_row(self.reference, not is_mean)
        self.channel.show_axis("Channel", *(channels or [("", 1, ())])[0][1:], stack.channel)
        show_row(self.channel, self.channel.maximum() > 0)
        is_plain_4d = (
            layer and layer.ndim == 4 and not stack_axes_of(shape_of(layer), layer.metadata)
        )
        set_quietly(self.is_2d, stack.is_2d)
        show_row(self.is_2d, bool(is_plain_4d) and stack.way != "sections")
        others = [each for each in viewer.layers if is_input_image(each) and each is not layer]
        show_row(self.stack_button, len(others) > 1)
        set_quietly(self.carry, stack.carries)
        show_row(self.carry, bool(layer) and any(shape_of(e) == shape_of(layer) for e in others))
        show_row(self.thickness, bool(layer) and stack.way == "sections")
        if layer and stack.way == "sections":
            self.thickness.setEnabled(stacks.takes_thickness(layer))
            if self.thickness.value() != thickness_of(layer):
                set_quietly(self.thickness, thickness_of(layer))
            unit = unit_name(layer.units[-1]) or "units"
            show_row(self.thickness, True, f"Thickness ({unit})")

    def _open(self) -> None:
        if paths := dialogs.ask_to_open_several(self, "Open a stack, or a file for each frame"):
            self.state.is_job_chosen = True
            stacks.open_frames(self.controller, paths)

    def _on_change(self, name: str, value: Any) -> None:
        self.controller.choose_stack(**{name: value})

    def _on_reference(self, _: int) -> None:
        is_mean = self.fixed.currentData() == "mean"
        self._on_change("reference", "mean" if is_mean else self.reference.value())
