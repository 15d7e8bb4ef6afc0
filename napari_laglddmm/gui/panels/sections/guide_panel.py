"""Regions and landmarks: drawn by hand, chosen from the layers, or opened."""

from functools import partial
from typing import Any, get_args

from napari.layers import Image as ImageLayer
from napari.layers import Labels, Points
from qtpy.QtGui import QColor, QIcon, QPixmap
from qtpy.QtWidgets import QListWidget, QListWidgetItem

from napari_laglddmm.errors import InputError
from napari_laglddmm.gui.actions import files
from napari_laglddmm.gui.actions.controller import Controller
from napari_laglddmm.gui.actions.guiding import regions
from napari_laglddmm.gui.actions.guiding.landmarks import COLOURS, LandmarkTool, residuals
from napari_laglddmm.gui.controls import dialogs
from napari_laglddmm.gui.controls.basics import (
    choices,
    column,
    explain,
    form,
    offer,
    row,
    select,
    show_row,
    stack_in,
)
from napari_laglddmm.gui.controls.layer_choice import LayerChoice
from napari_laglddmm.gui.controls.panel import Panel
from napari_laglddmm.gui.panels.sections.start_panel import StartPanel
from napari_laglddmm.gui.state.pair import ROLES, SIDES
from napari_laglddmm.gui.state.request import landmark_pairs

_PURPOSES = get_args(regions.Purpose)


class GuidePanel(Panel):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self.purpose = choices(
            "Match: nothing else counts. Leave out: all else does. Keep rigid: each piece keeps "
            "its shape. Correct: go on from the result, and change nothing outside the region.",
            [],
        )
        self.side = choices(
            "The image it lies on.", [(f"the {SIDES[r]} image", r) for r in ROLES[::-1]]
        )
        for each in (self.purpose, self.side):
            each.currentIndexChanged.connect(lambda _: self.refresh())
        self.region = LayerChoice(
            (Labels, ImageLayer), "The region is where this layer is not zero.", is_optional=True
        )
        self.region.chosen.connect(self._on_region)
        self.open_button = self.action("Open…", "Open a mask.", self._open)
        self.paint_button = self.action(
            "Paint the region", "Make a layer for it, and take up the brush.", self._paint
        )
        brush = form(
            ("A region to", self.purpose),
            ("on", self.side),
            ("", self.paint_button),
            ("or a layer", row(self.region, self.open_button)),
        )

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
        tip = "Points on this image, in the same order as on the other."
        self.points = {role: LayerChoice((Points,), tip, is_optional=True) for role in ROLES}
        for role, box in self.points.items():
            box.chosen.connect(partial(self._on_points, role))
        points = form(*((f"{SIDES[role].title()} points", self.points[role]) for role in ROLES))
        self.start = StartPanel(controller)
        self._of_a_pair = column(self.landmarks_button, self.pairs, points, self.start)
        stack_in(self, brush, self._of_a_pair, spacing=10)

    def refresh(self) -> None:
        state, viewer = self.state, self.controller.viewer
        is_pair, purpose = state.job == "pair", self.purpose.currentData()
        purposes = _PURPOSES if is_pair else _PURPOSES[:1]
        offer(self.purpose, [(e, e) for e in purposes], purpose if purpose in purposes else "match")
        if only := regions.ONLY_ON.get(self.purpose.currentData()):
            select(self.side, only)
        self.side.setEnabled(not only)
        show_row(self.side, is_pair)
        self.region.offer(viewer, regions.region_of(self.controller, *self._wanted))
        self.paint_button.setEnabled(not self.controller.is_solving)
        self._of_a_pair.setVisible(is_pair)

        is_open = state.tool == "landmarks"
        self.landmarks_button.setChecked(is_open)
        self.landmarks_button.setText("Done with landmarks" if is_open else "Add landmark pairs")
        self.landmarks_button.setEnabled(is_open or not self.controller.is_solving)
        for role, choice in zip(ROLES, state.pair.choices, strict=True):
            self.points[role].offer(viewer, choice.landmarks)
        if self._listed != (listed := (state.run, state.fingerprint)):
            self._listed = listed
            self._list_pairs()

    def take_up(self, tool: str) -> None:
        """Follow a remedy."""
        if tool == "landmarks":
            self.tool.open()
        else:
            select(self.purpose, "leave out")
            self._paint()

    @property
    def _wanted(self) -> tuple[regions.Purpose, str]:
        return self.purpose.currentData(), self.side.currentData()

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
            dot, text = QPixmap(10, 10), f"{index + 1}: {miss:.3g} {run.figures.unit}  "
            dot.fill(QColor(COLOURS[index % len(COLOURS)]))
            self.pairs.addItem(QListWidgetItem(QIcon(dot), text))

    def _toggle_landmarks(self) -> None:
        (self.tool.close if self.state.tool == "landmarks" else self.tool.open)()

    def _paint(self) -> None:
        regions.paint_region(self.controller, *self._wanted)

    def _open(self) -> None:
        if path := dialogs.ask_to_open(self, "Open a mask"):
            take = partial(regions.choose_region, self.controller, *self._wanted)
            role = self._wanted[1] if self.state.job == "pair" else "template"
            files.open_file(self.controller, path, "labels", take, role)

    def _on_region(self, layer: Any) -> None:
        regions.choose_region(self.controller, *self._wanted, layer)

    def _on_points(self, role: str, layer: Any) -> None:
        self.controller.choose(self.state.pair.with_choice(role, landmarks=layer))
