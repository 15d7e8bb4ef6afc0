"""Carrying any layer through the result, or through a saved transform."""

from functools import partial
from pathlib import Path
from typing import Any

from napari.layers import Image as ImageLayer
from qtpy.QtWidgets import QCheckBox, QComboBox, QDoubleSpinBox

from napari_laglddmm.errors import InputError
from napari_laglddmm.gui.actions import files
from napari_laglddmm.gui.actions.apply import apply_to_layer, seems_to_hold_labels
from napari_laglddmm.gui.actions.controller import Controller
from napari_laglddmm.gui.controls import dialogs
from napari_laglddmm.gui.controls.basics import choices, explain, form, row, stack_in
from napari_laglddmm.gui.controls.layer_choice import LayerChoice
from napari_laglddmm.gui.controls.panel import Panel
from napari_laglddmm.gui.layers.moving import KINDS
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
        self.inverse = explain(
            QCheckBox("Inverse: reference to template"), "For a layer that lies on the reference."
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
            ("Then", row(self.then, second)),
            ("", self.inverse),
            ("Grid of", self.like),
            ("Interpolation", self.interpolation),
            ("Keep", self.model),
            ("Time", self.time),
        )
        stack_in(self, fields, self.apply_button, spacing=4)

    def refresh(self) -> None:
        self.layer.offer(self.controller.viewer, self.layer.layer)
        self.like.offer(self.controller.viewer, self.like.layer)
        self.as_labels.setEnabled(isinstance(self.layer.layer, ImageLayer))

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

    def _chosen(self, choice: QComboBox) -> Transform | SeriesResult:
        if choice.currentData() is not None:
            return self._files[int(choice.currentData())]
        if past := self.state.shown_series:
            return past.result
        if self.state.run is None:
            raise InputError(
                "There is no result yet. Register two images or a series, or open a file."
            )
        return self.state.run.result.transform

    def _apply(self) -> None:
        transform, time = self._chosen(self.source), self.time.value()
        later = self._chosen(self.then) if self.then.currentIndex() else None
        if isinstance(transform, Transform) and not isinstance(later, SeriesResult):
            transform = transform.then(later) if later else transform
            transform = transform.inverse if self.inverse.isChecked() else transform
            transform = transform.at(time) if time < 1 else transform
        elif later or time < 1 or self.like.layer is not None:
            raise InputError('A series is applied alone. Reset "Then", "Grid of" and "Time".')
        elif self.inverse.isChecked():
            transform = transform.inverse
        if self.layer.layer is None:
            raise InputError("Choose a layer to move.")
        ways = (
            self.interpolation.currentData(),
            self.model.currentData(),
            self.as_labels.isChecked(),
        )
        apply_to_layer(self.controller, transform, self.layer.layer, self.like.layer, *ways)
