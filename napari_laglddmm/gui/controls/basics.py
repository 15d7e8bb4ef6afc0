"""Small pieces that the widgets are built from."""

from collections.abc import Callable, Sequence
from typing import Any

from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import (
    QComboBox,
    QFormLayout,
    QHBoxLayout,
    QLabel,
    QPushButton,
    QSizePolicy,
    QVBoxLayout,
    QWidget,
)
from superqt.utils import signals_blocked

RED = "#e5484d"


def explain(widget: Any, text: str) -> Any:
    """Give a widget a tooltip that wraps. `text` is ours, never a user's."""
    widget.setToolTip(f"<p>{text}</p>")
    return widget


def button(
    text: str, tip: str, action: Callable[[], object], is_toggle: bool = False
) -> QPushButton:
    made = explain(QPushButton(text), tip)
    made.setCheckable(is_toggle)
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


def set_text(label: QLabel, text: str, style: str = "") -> None:
    """Show a label only if it has text. Restyling is slow, so it is done only when needed."""
    label.setText(text)
    label.setVisible(bool(text))
    if label.styleSheet() != style:
        label.setStyleSheet(style)


def set_quietly(control: Any, value: Any) -> None:
    """Show a value of the state in a tick box, button, number box or slider."""
    with signals_blocked(control):
        (control.setChecked if isinstance(value, bool) else control.setValue)(value)


def choices(tip: str, items: Sequence[tuple[str, object]]) -> QComboBox:
    combo = explain(narrow(QComboBox()), tip)
    for text, value in items:
        combo.addItem(text, value)
    return combo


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


def form(*rows: tuple[str | None, QWidget]) -> QWidget:
    """A line without a title takes the whole width."""
    layout = QFormLayout()
    layout.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
    for title, widget in rows:
        if title is None:
            layout.addRow(widget)
            continue
        label = QLabel(title)
        label.setToolTip(widget.toolTip())
        layout.addRow(label, widget)
    return _filled(layout, ())


def show_row(widget: QWidget, is_shown: bool, title: str | None = None) -> None:
    """Show or hide a line of a `form`, perhaps under another title."""
    layout = widget.parentWidget().layout()
    if widget.isHidden() == is_shown:
        layout.setRowVisible(widget, is_shown)
    if title is not None:
        layout.labelForField(widget).setText(title)


def select(combo: QComboBox, value: object) -> None:
    """Show a value of the state in a list of `choices`."""
    with signals_blocked(combo):
        combo.setCurrentIndex(combo.findData(value))


def offer(combo: QComboBox, items: Sequence[tuple[str, object]], value: object) -> None:
    """Give a list other items, if they differ, and show one."""
    with signals_blocked(combo):
        if [(combo.itemText(i), combo.itemData(i)) for i in range(combo.count())] != list(items):
            combo.clear()
            for text, data in items:
                combo.addItem(text, data)
    select(combo, value)


def align_labels(*holders: QWidget) -> None:
    """Give the titles of several forms one width, so that their controls line up."""
    labels = [
        item.widget()
        for holder in holders
        for layout in holder.findChildren(QFormLayout)
        for line in range(layout.rowCount())
        if (item := layout.itemAt(line, QFormLayout.ItemRole.LabelRole))
    ]
    width = max(label.sizeHint().width() for label in labels)
    for label in labels:
        label.setMinimumWidth(width)


class Section(QWidget):
    """A titled part of a dock that starts collapsed. Its arrow is text, so it follows the theme."""

    opened = Signal(object)

    def __init__(self, title: str, content: QWidget) -> None:
        super().__init__()
        self._title, self._content, self._note = title, content, ""
        self.header = QPushButton()
        self.header.setCheckable(True)
        self.header.setStyleSheet("text-align: left;")
        self.header.toggled.connect(self._show)
        stack_in(self, self.header, content)
        self._show(False)

    def set_note(self, note: str) -> None:
        """Put a few words after the title."""
        self._note, arrow = note, "▾" if self.header.isChecked() else "▸"
        self.header.setText(f"{arrow} {self._title}" + f" ({note})" * bool(note))

    def _show(self, expanded: bool) -> None:
        self.set_note(self._note)
        self._content.setVisible(expanded)
        if expanded:
            self.opened.emit(self)
