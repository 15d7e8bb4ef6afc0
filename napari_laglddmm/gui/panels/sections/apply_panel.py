"""Carrying any layer through the result, or through a saved transform."""

from functools import partial
from pathlib import Path
from typing import Any

from napari.layers import Image as ImageLayer
from qtpy.QtWidgets import QCheckBox, QComboBox, QDoubleSpinBox

from napari_laglddmm.errors import InputError
from napari_laglddmm.gui.actions import files
from napari_laglddmm.gui.actions.controller import Controller
from napari_laglddmm.gui.actions.results.apply import carry, seems_to_hold_labels
from napari_laglddmm.gui.actions.series.stacks import carry_selected
from napari_laglddmm.gui.controls import dialogs
from napari_laglddmm.gui.controls.basics import choices, explain, form, row, show_row, stack_in
from napari_laglddmm.gui.controls.layer_choice import LayerChoice
from napari_laglddmm.gui.controls.number_boxes import IndexBox
from napari_laglddmm.gui.controls.panel import Panel
from napari_laglddmm.gui.layers.moving import KINDS
from napari_laglddmm.gui.state.derived import Link, Recipe
from napari_laglddmm.jobs.series.result import SeriesResult, load_series
from napari_laglddmm.transforms.transform import Transform, load_transform
from napari_laglddmm.transforms.transform_file import holds_series


class ApplyPanel(Panel):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self._files: list[Transform | SeriesResult] = []
        self.source = choices("The result that is shown, or a file.", [("The result", None)])
        self.then = choices(
            "A second transform, after the first. The layer is resampled only once.",
            [("nothing", None), ("The result", None)],
        )
        self.like = LayerChoice(
            (ImageLayer,),
            "The layer whose grid the copy takes. With none, the transform's own.",
            is_optional=True,
        )
        self.layer = LayerChoice(KINDS, "The layer to move. It stays as it is; a copy is added.")
        self.layer.chosen.connect(self._on_layer)
        self.as_labels = explain(
            QCheckBox("Treat as labels"), "Keep the layer's values as ids, and mix none of them."
        )
        self.inverse, self.then_inverse = (
            explain(QCheckBox("Inverse: fixed to moving"), "Go through this transform backwards.")
            for _ in range(2)
        )
        self.interpolation = choices(
            "For images. Cubic is sharper.", [("linear", "linear"), ("cubic", "cubic")]
        )
        self.model = choices(
            "For images: keep the values, or the total.",
            [("as registered", None), ("intensity", "intensity"), ("mass", "mass")],
        )
        self.time = explain(QDoubleSpinBox(), "How far to go: 0 is the start, 1 the whole way.")
        self.time.setRange(0, 1)
        self.time.setSingleStep(0.1)
        self.time.setValue(1)
        self.apply_button = self.action("Apply", "Add the moved layer.", self._apply)
        self.open_button = self.action("Open…", "Open an image, labels or a mask.", self._open)
        tip = "Load a transform or a series of ours, or a transform of ITK's or ANTs'."
        first, second = (
            self.action("Open…", tip, partial(self._browse, each))
            for each in (self.source, self.then)
        )
        fields = form(
            ("Layer", row(self.layer, self.open_button)),
            ("", self.as_labels),
            ("Transform", row(self.source, first)),
            ("", self.inverse),
            ("Then", row(self.then, second)),
            ("", self.then_inverse),
            ("Grid of", self.like),
            ("Interpolation", self.interpolation),
            ("Keep", self.model),
            ("Time", self.time),
        )
        self.then.currentIndexChanged.connect(lambda _: self.refresh())
        self.carried_to = choices(
            "Which frames get a copy.", [("all frames", True), ("one", False)]
        )
        self.carried_frame = IndexBox()
        copy = self.action(
            "Carry shapes to",
            "Copy the selected Shapes or Points layer, drawn on the given frames, to others.",
            self._carry_shapes,
        )
        self.carried_to.currentIndexChanged.connect(lambda _: self.refresh())
        self._between_frames = row(copy, self.carried_to, self.carried_frame)
        stack_in(self, fields, self.apply_button, self._between_frames, spacing=4)

    def refresh(self) -> None:
        self.layer.offer(self.controller.viewer, self.layer.layer)
        self.like.offer(self.controller.viewer, self.like.layer)
        self.as_labels.setEnabled(isinstance(self.layer.layer, ImageLayer))
        show_row(self.then_inverse, self.then.currentIndex() > 0)
        self._between_frames.setVisible(self.state.shown_series is not None)
        if past := self.state.shown_series:
            count, box = len(past.result.transforms), self.carried_frame
            box.show_axis("", count, past.inputs.names, min(box.value(), count - 1))
            box.setVisible(not self.carried_to.currentData())

    def load(self, path: Path, choice: QComboBox | None = None) -> None:
        """Add a saved transform to the choices, and choose it."""
        self._files.append((load_series if holds_series(path) else load_transform)(path))
        for each in (self.source, self.then):
            each.addItem(path.name, len(self._files) - 1)
        choice = self.source if choice is None else choice
        choice.setCurrentIndex(choice.count() - 1)

    def _browse(self, choice: QComboBox) -> None:
        if path := dialogs.ask_for_transform(self):
            self.load(path, choice)

    def _open(self) -> None:
        if path := dialogs.ask_to_open(self, "Open a file to move"):
            files.open_file(self.controller, path, None, self._take)

    def _take(self, layer: Any) -> None:
        self.layer.offer(self.controller.viewer, layer)
        self._on_layer(layer)

    def _on_layer(self, layer: Any) -> None:
        self.as_labels.setChecked(seems_to_hold_labels(layer))
        self.refresh()

    def _link(self, choice: QComboBox, inverse: QCheckBox) -> Link:
        number = choice.currentData()
        return Link(None if number is None else self._files[int(number)], inverse.isChecked())

    def _apply(self) -> None:
        links = [self._link(self.source, self.inverse)]
        links += [self._link(self.then, self.then_inverse)] * (self.then.currentIndex() > 0)
        if self.layer.layer is None:
            raise InputError("Choose a layer to move.")
        ways = (
            self.interpolation.currentData(),
            self.model.currentData(),
            self.as_labels.isChecked(),
        )
        recipe = Recipe(self.layer.layer, tuple(links), self.like.layer, *ways, self.time.value())
        self.controller.say("")
        carry(self.controller, recipe, self.state.result)

    def _carry_shapes(self) -> None:
        if past := self.state.shown_series:
            frame = None if self.carried_to.currentData() else self.carried_frame.value()
            carry_selected(self.controller, past, frame)
