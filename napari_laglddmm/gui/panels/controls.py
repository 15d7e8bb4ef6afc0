"""Small pieces that the widgets are built from."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import (
    QComboBox,
    QFileDialog,
    QFormLayout,
    QHBoxLayout,
    QLabel,
    QPushButton,
    QSizePolicy,
    QVBoxLayout,
    QWidget,
)

from napari_laglddmm.gui.layers.placement import OUTPUT


def unwrapped(viewer: Any) -> Any:
    """Return the viewer behind napari's proxy, whose layers can be told apart with `is`."""
    return getattr(viewer, "__wrapped__", viewer)


def explain(widget: Any, text: str) -> Any:
    """Give a widget a tooltip that wraps. `text` is ours, never a user's."""
    widget.setToolTip(f"<p>{text}</p>")
    return widget


def button(text: str, tip: str, action: Callable[[], object]) -> QPushButton:
    made = explain(QPushButton(text), tip)
    made.clicked.connect(lambda *_: action())
    return made


def plain_label(text: str = "") -> QLabel:
    """Return a wrapping label that shows markup as the text that it is."""
    label = QLabel(text)
    label.setTextFormat(Qt.TextFormat.PlainText)
    label.setWordWrap(True)
    label.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
    label.setMinimumWidth(1)
    return label


def narrow(combo: Any) -> Any:
    """Keep long items from widening the dock."""
    combo.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
    combo.setMinimumContentsLength(6)
    combo.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)
    return combo


def _filled(layout: Any, widgets: tuple[QWidget, ...]) -> QWidget:
    holder = QWidget()
    holder.setLayout(layout)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(4)
    for widget in widgets:
        layout.addWidget(widget)
    return holder


def row(*widgets: QWidget) -> QWidget:
    return _filled(QHBoxLayout(), widgets)


def stack_in(holder: QWidget, *widgets: QWidget, spacing: int = -1) -> None:
    """Lay out `holder` as a column with no margin."""
    layout = QVBoxLayout(holder)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(spacing)
    for widget in widgets:
        layout.addWidget(widget)


def column(*widgets: QWidget) -> QWidget:
    return _filled(QVBoxLayout(), widgets)


def form(*rows: tuple[str, QWidget]) -> QWidget:
    layout = QFormLayout()
    layout.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
    for title, widget in rows:
        label = QLabel(title)
        label.setToolTip(widget.toolTip())
        layout.addRow(label, widget)
    return _filled(layout, ())


class Section(QWidget):
    """A titled part of a dock that starts collapsed. Its arrow is text, so it follows the theme."""

    def __init__(self, title: str, content: QWidget) -> None:
        super().__init__()
        self._title, self._content = title, content
        self.header = QPushButton()
        self.header.setCheckable(True)
        self.header.setStyleSheet("text-align: left;")
        self.header.toggled.connect(self._show)
        stack_in(self, self.header, content)
        self._show(False)

    def _show(self, expanded: bool) -> None:
        self.header.setText(f"{'▾' if expanded else '▸'} {self._title}")
        self._content.setVisible(expanded)


def ask_to_open(parent: QWidget, title: str, pattern: str) -> Path | None:
    name, _ = QFileDialog.getOpenFileName(parent, title, "", f"{pattern};;All files (*)")
    return Path(name) if name else None


def ask_to_save(parent: QWidget, title: str, suggestion: str) -> Path | None:
    name, _ = QFileDialog.getSaveFileName(parent, title, suggestion)
    return Path(name) if name else None


class LayerChoice(QComboBox):
    """Chooses one of the viewer's layers of some kinds, and follows their names."""

    changed = Signal()

    def __init__(
        self,
        viewer: Any,
        kinds: tuple[type, ...],
        tip: str,
        optional: bool = False,
        outputs: bool = False,
    ) -> None:
        super().__init__()
        self._viewer, self._kinds, self._optional, self._outputs = viewer, kinds, optional, outputs
        self._items: list[Any] = []
        explain(narrow(self), tip)
        self.currentIndexChanged.connect(self._on_index)
        events = viewer.layers.events
        for emitter in (events.inserted, events.removed, events.renamed):
            emitter.connect(self._refresh)
        self._refresh()

    @property
    def layers(self) -> list[Any]:
        return [layer for layer in self._items if layer is not None]

    @property
    def layer(self) -> Any:
        return self._items[self.currentIndex()] if self.currentIndex() >= 0 else None

    @layer.setter
    def layer(self, layer: Any) -> None:
        self.setCurrentIndex(self._items.index(layer) if layer in self._items else -1)

    def _on_index(self, _: int) -> None:
        self.changed.emit()

    def _refresh(self) -> None:
        chosen = self.layer
        items: list[Any] = [None] if self._optional else []
        offered = [
            layer for layer in self._viewer.layers if self._outputs or OUTPUT not in layer.metadata
        ]
        items += [layer for layer in offered if isinstance(layer, self._kinds)]
        self.blockSignals(True)
        self.clear()
        self._items = items
        self.addItems(["none" if layer is None else layer.name for layer in items])
        self.layer = chosen if chosen in items else None
        self.blockSignals(False)
        if self.layer is not chosen:
            self.changed.emit()
