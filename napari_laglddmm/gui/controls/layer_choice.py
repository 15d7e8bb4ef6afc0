"""A list of layers to choose from."""

from typing import Any

from qtpy.QtCore import Signal
from qtpy.QtWidgets import QComboBox
from superqt.utils import signals_blocked

from napari_laglddmm.gui.controls.basics import explain, narrow
from napari_laglddmm.gui.layers.placement import OUTPUT


class LayerChoice(QComboBox):
    """Offers a viewer's layers of some kinds, but not those that the widget draws."""

    chosen = Signal(object)

    def __init__(self, kinds: tuple[type, ...], tip: str, is_optional: bool = False) -> None:
        super().__init__()
        self._kinds, self._is_optional = kinds, is_optional
        self.layers: list[Any] = []
        explain(narrow(self), tip)
        self.currentIndexChanged.connect(self._on_index)

    @property
    def layer(self) -> Any:
        return self.layers[self.currentIndex()] if self.currentIndex() >= 0 else None

    @layer.setter
    def layer(self, layer: Any) -> None:
        self.setCurrentIndex(self.layers.index(layer) if layer in self.layers else -1)

    def offer(self, viewer: Any, chosen: Any) -> None:
        layers: list[Any] = [None] * self._is_optional
        layers += [
            layer
            for layer in viewer.layers
            if OUTPUT not in layer.metadata and isinstance(layer, self._kinds)
        ]
        names = ["none" if layer is None else layer.name for layer in layers]
        with signals_blocked(self):
            if names != [self.itemText(i) for i in range(self.count())]:
                self.clear()
                self.addItems(names)
            self.layers = layers
            self.layer = chosen if chosen in layers else None

    def _on_index(self, _: int) -> None:
        self.chosen.emit(self.layer)
