"""The table of labelled regions, and the size of the displacement."""

from functools import partial
from typing import Any

from napari.layers import Labels

from napari_laglddmm.gui.actions import files
from napari_laglddmm.gui.actions.controller import Controller
from napari_laglddmm.gui.actions.keeping.saving import save
from napari_laglddmm.gui.actions.results.apply import carry
from napari_laglddmm.gui.actions.results.measuring import measure_regions
from napari_laglddmm.gui.actions.results.navigation import go_to
from napari_laglddmm.gui.controls import dialogs
from napari_laglddmm.gui.controls.basics import explain, form, row, stack_in
from napari_laglddmm.gui.controls.layer_choice import LayerChoice
from napari_laglddmm.gui.controls.panel import Panel
from napari_laglddmm.gui.controls.region_view import RegionView
from napari_laglddmm.gui.state.derived import Measured, Recipe
from napari_laglddmm.gui.state.pair import ROLES, SIDES

_TIPS = {
    "template": "The regions to measure, as they lie on the template.",
    "reference": "The same regions on the reference, with the same ids. They give the Dice.",
}


class MeasurePanel(Panel):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self.labels = {
            role: LayerChoice((Labels,), _TIPS[role], is_optional=True) for role in ROLES
        }
        self.open_buttons = {
            role: self.action("Open…", "Open a file of labels.", partial(self._open, role))
            for role in ROLES
        }
        lines = [
            (
                f"{SIDES[r].title()} labels",
                explain(row(self.labels[r], self.open_buttons[r]), _TIPS[r]),
            )
            for r in ROLES
        ]
        tip = "Give each region's volume before and after, its mean displacement, and its Dice."
        self.save_button = self.action("Save table…", "Write the table as CSV.", self._save)
        buttons = row(self.action("Measure regions", tip, self._measure), self.save_button)
        self.view = explain(RegionView(), "Click a heading to sort, and a region to go there.")
        self.view.selectionModel().currentRowChanged.connect(self._on_row)
        tip = "Add a layer that shows how far each point of the reference has come."
        size = self.action("Show the displacement's size", tip, self._add_displacement)
        self._measured: Measured | None = None
        self._chosen: dict[Any, Any] = {}
        """The labels by their image and its frame, so that they go with it."""
        for role, box in self.labels.items():
            box.chosen.connect(partial(self._take, role))
        stack_in(self, form(*lines), buttons, self.view, size, spacing=4)

    def refresh(self) -> None:
        state = self.state
        if (measured := state.measured) and measured is not self._measured:
            keys = measured.by.request.pair.key[:2]
            self._chosen |= dict(
                zip(keys, (measured.labels, measured.reference_labels), strict=True)
            )
        self._measured, layers = measured, self.controller.viewer.layers
        self._chosen = {key: each for key, each in self._chosen.items() if key[0] in layers}
        for box, key in zip(self.labels.values(), state.pair.key, strict=False):
            box.offer(self.controller.viewer, self._chosen.get(key))
        self.setEnabled(not self.controller.is_solving)
        self.view.show_table(state.table)
        self.save_button.setEnabled(state.table is not None)

    def _open(self, role: str) -> None:
        if path := dialogs.ask_to_open(self, f"Open the {SIDES[role]} image's labels"):
            files.open_file(self.controller, path, "labels", partial(self._take, role), role)

    def _take(self, role: str, layer: Any) -> None:
        self._chosen[self.state.pair.key[ROLES.index(role)]] = layer
        self.refresh()

    def _measure(self) -> None:
        measure_regions(self.controller, *(box.layer for box in self.labels.values()))

    def _add_displacement(self) -> None:
        carry(self.controller, Recipe(None), self.state.run)

    def _save(self) -> None:
        if (table := self.state.table) and (
            path := dialogs.ask_to_save(self, "Save the table", "regions.csv", [".csv", ".tsv"])
        ):
            save(self.controller, path, lambda _: table.write(path))

    def _on_row(self, index: Any, _: Any) -> None:
        if (table := self.state.table) and index.isValid():
            position = table.positions[self.view.rows.order[index.row()]]
            self.controller.attempt(go_to, self.controller, position)
