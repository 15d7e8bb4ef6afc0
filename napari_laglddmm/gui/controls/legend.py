"""A colour bar in the dock, where it covers nothing."""

from collections.abc import Callable
from typing import Any

import numpy as np
from qtpy.QtCore import QRectF, Qt
from qtpy.QtGui import QColor, QPainter
from qtpy.QtWidgets import QWidget

from napari_laglddmm.gui.state.legends import ColourScale

_BAR_HEIGHT = 8


class ColourBar(QWidget):
    """A title beside a scale's colours, as they look on the `ground` of the canvas."""

    def __init__(self, title: str, scale: ColourScale, ground: Callable[[], Any]) -> None:
        super().__init__()
        self.title, self._scale, self._ground = title, scale, ground
        self.setFixedHeight(_BAR_HEIGHT + self.fontMetrics().height() + 6)

    def paintEvent(self, _: Any) -> None:
        painter, align = QPainter(self), Qt.AlignmentFlag
        painter.drawText(self.rect(), align.AlignLeft | align.AlignVCenter, self.title)
        left = self.fontMetrics().horizontalAdvance(self.title) + 10
        width = self.width() - left - 1
        colours = self._scale.over(np.array(self._ground()))
        edges = np.linspace(left, left + width, len(colours) + 1)
        for start, end, colour in zip(edges, edges[1:], colours, strict=False):
            painter.fillRect(
                QRectF(start, 1, end - start + 1, _BAR_HEIGHT), QColor.fromRgbF(*colour)
            )
        below = QRectF(left, _BAR_HEIGHT + 4, width, self.height() - _BAR_HEIGHT - 4)
        for place, text in self._scale.ticks.items():
            x = round(left + place * width)
            painter.drawLine(x, _BAR_HEIGHT + 1, x, _BAR_HEIGHT + 3)
            side = {0.0: align.AlignLeft, 1.0: align.AlignRight}.get(place, align.AlignHCenter)
            painter.drawText(below, side | align.AlignTop, text)
        painter.end()
