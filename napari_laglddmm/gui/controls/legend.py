"""A colour bar in the dock, where it covers nothing."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from qtpy.QtCore import QRectF, Qt
from qtpy.QtGui import QColor, QPainter
from qtpy.QtWidgets import QWidget

from napari_laglddmm.numerics.compiled.kernels import Array

_BAR_HEIGHT = 8
_BEHIND = 0.45


class ColourBar(QWidget):
    """A title beside a bar of RGBA colours, seen over grey, with ticks from 0 to 1 along it."""

    def __init__(self, title: str, colours: Array, ticks: Mapping[float, str]) -> None:
        super().__init__()
        self.title, self.ticks = title, ticks
        self._colours = colours[:, :3] * colours[:, 3:] + _BEHIND * (1 - colours[:, 3:])
        self.setFixedHeight(_BAR_HEIGHT + self.fontMetrics().height() + 6)

    def paintEvent(self, _: Any) -> None:
        painter, align = QPainter(self), Qt.AlignmentFlag
        painter.drawText(self.rect(), align.AlignLeft | align.AlignVCenter, self.title)
        left = self.fontMetrics().horizontalAdvance(self.title) + 10
        width = self.width() - left - 1
        edges = np.linspace(left, left + width, len(self._colours) + 1)
        for start, end, colour in zip(edges, edges[1:], self._colours, strict=False):
            painter.fillRect(
                QRectF(start, 1, end - start + 1, _BAR_HEIGHT), QColor.fromRgbF(*colour)
            )
        below = QRectF(left, _BAR_HEIGHT + 4, width, self.height() - _BAR_HEIGHT - 4)
        for place, text in self.ticks.items():
            x = round(left + place * width)
            painter.drawLine(x, 1, x, _BAR_HEIGHT + 3)
            side = {0.0: align.AlignLeft, 1.0: align.AlignRight}.get(place, align.AlignHCenter)
            painter.drawText(below, side | align.AlignTop, text)
        painter.end()
