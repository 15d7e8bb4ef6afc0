"""A scrolling column in which the wheel scrolls, unless it is over the control in use."""

from typing import Any

from qtpy.QtCore import QCoreApplication, QEvent, QPoint, Qt, QTimer
from qtpy.QtWidgets import (
    QAbstractSpinBox,
    QComboBox,
    QFrame,
    QGraphicsView,
    QScrollArea,
    QSlider,
    QWidget,
)

from napari_laglddmm.gui.controls.basics import column

_LAYOUT_MILLISECONDS = 50


class Scroller(QScrollArea):
    def __init__(self, *widgets: QWidget) -> None:
        super().__init__()
        self._guarded: list[QWidget] = []
        content = column(*widgets)
        content.layout().addStretch()
        content.layout().setContentsMargins(4, 2, 4, 2)
        self.setWidget(content)
        self.setWidgetResizable(True)
        self.setFrameShape(QFrame.Shape.NoFrame)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self._to_reveal, self._after_layout = content, QTimer(self)
        self._after_layout.setSingleShot(True)
        self._after_layout.timeout.connect(self._reveal)
        self._guarded += [plot.viewport() for plot in content.findChildren(QGraphicsView)]
        for kind in (QAbstractSpinBox, QComboBox, QSlider):
            for control in content.findChildren(kind):
                control.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
                self._guarded.append(control)
        for control in self._guarded:
            control.installEventFilter(self)

    def reveal(self, widget: QWidget) -> None:
        """Scroll as little as shows all of a widget, or else its top, once it is laid out."""
        self._to_reveal = widget
        self._after_layout.start(_LAYOUT_MILLISECONDS)

    def _reveal(self) -> None:
        widget, bar = self._to_reveal, self.verticalScrollBar()
        top = widget.mapTo(self.widget(), QPoint()).y()
        bar.setValue(min(top, max(bar.value(), top + widget.height() - self.viewport().height())))

    def eventFilter(self, watched: Any, event: Any) -> bool:
        # A list keeps the focus after a choice, and the user who scrolls on means no other.
        if (
            event.type() == QEvent.Type.Wheel
            and watched in self._guarded
            and (isinstance(watched, QComboBox) or not watched.hasFocus())
        ):
            QCoreApplication.sendEvent(self.verticalScrollBar(), event)
            return True
        return bool(super().eventFilter(watched, event))
