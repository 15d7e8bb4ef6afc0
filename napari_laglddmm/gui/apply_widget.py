"""The Apply transform dock widget."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Image as ImageLayer
from qtpy.QtWidgets import QCheckBox, QComboBox, QDoubleSpinBox, QVBoxLayout, QWidget

from napari_laglddmm.errors import InputError
from napari_laglddmm.gui.layers.moving import KINDS, LayerMover
from napari_laglddmm.gui.layers.placement import OUTPUT, LayerData, Placement
from napari_laglddmm.gui.panels.controls import (
    LayerChoice,
    ask_to_open,
    button,
    explain,
    form,
    narrow,
    row,
    unwrapped,
)
from napari_laglddmm.gui.panels.progress_panel import ProgressPanel
from napari_laglddmm.gui.state.background import BackgroundTask, TaskRunner
from napari_laglddmm.gui.state.controller import LAST_RUN
from napari_laglddmm.transforms.geometry import Space
from napari_laglddmm.transforms.transform import Transform, load_transform


class ApplyWidget(QWidget):
    """Carries any layer through the last result, or through a saved transform."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        self.viewer = unwrapped(napari_viewer)
        self.runner = TaskRunner(self)
        self.progress = ProgressPanel(self.runner)
        self._files: list[Transform] = []
        self.source = explain(
            narrow(QComboBox()), "The result that the Registration widget shows, or a file."
        )
        self.source.addItem("Last result")
        self.layer = LayerChoice(
            self.viewer,
            KINDS,
            "The layer to move. It is left as it is, and a new one is added.",
            outputs=True,
        )
        self.inverse = explain(
            QCheckBox("Inverse: reference to template"), "For a layer that lies on the reference."
        )
        self.interpolation = explain(
            narrow(QComboBox()), "For images. Cubic is sharper. Labels always keep their ids."
        )
        self.interpolation.addItems(["linear", "cubic"])
        self.model = explain(narrow(QComboBox()), "For images: keep the values, or the total.")
        self.model.addItems(["as registered", "intensity", "mass"])
        self.time = explain(QDoubleSpinBox(), "How far to go: 0 is the start, 1 the whole way.")
        self.time.setRange(0, 1)
        self.time.setSingleStep(0.1)
        self.time.setValue(1)
        self.apply_button = button(
            "Apply", "Add the moved layer.", partial(self.progress.attempt, self._apply)
        )
        browse = button(
            "Open…", "Load a .laglddmm file.", partial(self.progress.attempt, self._browse)
        )
        fields = form(
            ("Transform", row(self.source, browse)),
            ("Layer", self.layer),
            ("", self.inverse),
            ("Interpolation", self.interpolation),
            ("Keep", self.model),
            ("Time", self.time),
        )
        layout = QVBoxLayout(self)
        for widget in (fields, self.apply_button, self.progress):
            layout.addWidget(widget)
        layout.addStretch()
        self.layer.layer = next(
            (layer for layer in reversed(self.layer.layers) if OUTPUT not in layer.metadata), None
        )

    def load(self, path: Path) -> None:
        """Add a saved transform to the choices, and choose it."""
        self._files.append(load_transform(path))
        self.source.addItem(path.name)
        self.source.setCurrentIndex(len(self._files))

    def _browse(self) -> None:
        if path := ask_to_open(self, "Open a transform", "Transforms (*.laglddmm)"):
            self.load(path)

    def _transform(self) -> Transform:
        if self.source.currentIndex():
            return self._files[self.source.currentIndex() - 1]
        if self.viewer.layers not in LAST_RUN:
            raise InputError(
                "There is no result yet. Register two images, or open a transform file."
            )
        transform: Transform = LAST_RUN[self.viewer.layers].result.transform
        return transform

    def _apply(self) -> None:
        transform = self._transform()
        if self.layer.layer is None:
            raise InputError("Choose a layer to move.")
        transform = transform.inverse if self.inverse.isChecked() else transform
        transform = transform.at(self.time.value()) if self.time.value() < 1 else transform
        geometry = transform.geometry
        model = self.model.currentText() if self.model.currentIndex() else None
        source, target = map(self._placement, (geometry.source, geometry.target))
        mover = LayerMover(transform, source, target, self.interpolation.currentText(), model)
        move = mover.plan(self.layer.layer)

        def run(task: BackgroundTask) -> None:
            task.status = "Moving the layer"
            task.deliver(self._add, move())

        self.progress.say("")
        self.runner.start(run)

    def _placement(self, space: Space) -> Placement:
        """Return how a space is shown: as a layer on that very grid is, or as a file would be."""
        ndim = space.grid.ndim
        for layer in self.viewer.layers:
            if isinstance(layer, ImageLayer) and layer.ndim >= ndim:
                placement = Placement.of(layer, ndim)
                if placement.unit == space.unit and np.allclose(
                    placement.affine, space.grid.to_world
                ):
                    return placement
        return Placement.showing(space)

    def _add(self, moved: LayerData) -> None:
        data, attributes, kind = moved
        attributes["metadata"][OUTPUT] = "applied"
        layer = getattr(self.viewer, f"add_{kind}")(data, **attributes)
        self.progress.say(f"Added {layer.name}.")
