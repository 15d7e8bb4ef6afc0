"""A scrolling column in which the wheel scrolls, and one bar never leaves the view."""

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
_MOVES = (QEvent.Type.Move, QEvent.Type.Resize, QEvent.Type.LayoutRequest)


class Scroller(QScrollArea):
    """The wheel changes only the control in use. `sticky`, one of `widgets`, stops at the edges."""

    def __init__(self, *widgets: QWidget, sticky: QWidget | None = None) -> None:
        super().__init__()
        self._guarded: list[QWidget] = []
        self._sticky, self._gap = sticky, QWidget()
        content = column(*(self._gap if each is sticky else each for each in widgets))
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
        if sticky is not None:
            sticky.setParent(self)
            sticky.setAttribute(Qt.WidgetAttribute.WA_StyledBackground)
            for each in (sticky, self._gap, content, self.viewport()):
                each.installEventFilter(self)

    @property
    def is_stuck(self) -> bool:
        """Whether the sticky bar hides the line that follows it, or that lies beyond the edge."""
        line, top = 2 * self.fontMetrics().height(), self._gap.mapTo(self, QPoint()).y()
        return not -line / 2 < top < self.viewport().height() - self._gap.height() - line / 4

    def _place_sticky(self) -> None:
        bar, port, gap = self._sticky, self.viewport(), self._gap
        assert bar is not None
        height = max(bar.heightForWidth(gap.width()), bar.minimumSizeHint().height())
        gap.setFixedHeight(height)
        corner = gap.mapTo(self, QPoint())
        bar.setGeometry(
            corner.x(), max(min(corner.y(), port.height() - height), 0), gap.width(), height
        )

    def reveal(self, widget: QWidget) -> None:
        """Scroll as little as shows all of a widget, or else its top, once it is laid out."""
        self._to_reveal = widget
        self._after_layout.start(_LAYOUT_MILLISECONDS)

    def _reveal(self) -> None:
        widget, bar = self._to_reveal, self.verticalScrollBar()
        top = widget.mapTo(self.widget(), QPoint()).y()
        lowest = top + widget.height() - self.viewport().height()
        covered = self._gap.height() if self._sticky and top > self._gap.y() else 0
        bar.setValue(min(top - covered, max(bar.value(), lowest)))

    def eventFilter(self, watched: Any, event: Any) -> bool:
        if self._sticky and event.type() in _MOVES and watched not in self._guarded:
            is_own_move = watched is self._sticky and event.type() != QEvent.Type.LayoutRequest
            if not is_own_move:
                self._place_sticky()
        # A list keeps the focus after a choice, and the user who scrolls on means no other.
        if (
            event.type() == QEvent.Type.Wheel
            and watched in self._guarded
            and (isinstance(watched, QComboBox) or not watched.hasFocus())
        ):
            QCoreApplication.sendEvent(self.verticalScrollBar(), event)
            return True
        return bool(super().eventFilter(watched, event))
