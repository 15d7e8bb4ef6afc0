"""The table of regions, which sorts by any column."""

from typing import Any

import numpy as np
from qtpy.QtCore import QAbstractTableModel, Qt, Signal
from qtpy.QtWidgets import QAbstractItemView, QHeaderView, QTableView

from napari_laglddmm.transforms.morphometry.regions import RegionTable

_TITLES = {
    "label": "Label",
    "volume": "Before\n{size}",
    "warped_volume": "After\n{size}",
    "mean_displacement": "Moved\n{length}",
    "dice": "Dice",
}


class RegionRows(QAbstractTableModel):
    """It holds no cells, so that a hundred thousand regions cost nothing."""

    def __init__(self) -> None:
        super().__init__()
        self.table: RegionTable | None = None
        self.order, self._columns = np.zeros(0, int), list[tuple[str, Any]]()

    def take(self, table: RegionTable | None) -> None:
        self.beginResetModel()
        self.table, self._columns = table, [*table.columns.items()] if table else []
        self.order = np.arange(len(table.positions) if table else 0)
        self.endResetModel()

    def rowCount(self, _: Any = None) -> int:
        return len(self.order)

    def columnCount(self, _: Any = None) -> int:
        return len(self._columns)

    def data(self, index: Any, role: Any = Qt.ItemDataRole.DisplayRole) -> Any:
        if role == Qt.ItemDataRole.TextAlignmentRole:
            return Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter
        if role != Qt.ItemDataRole.DisplayRole:
            return None
        name, values = self._columns[index.column()]
        value = values[self.order[index.row()]]
        if name == "label":
            return str(value)
        return f"{value:,.0f}" if 1e3 <= value < 1e7 else f"{value:.3g}"

    def headerData(self, section: int, side: Any, role: Any = Qt.ItemDataRole.DisplayRole) -> Any:
        if (
            not self.table
            or side != Qt.Orientation.Horizontal
            or role != Qt.ItemDataRole.DisplayRole
        ):
            return None
        unit, power = self.table.unit.replace("um", "µm"), " ¹²³"[self.table.positions.shape[1]]
        return _TITLES[self._columns[section][0]].format(size=unit + power, length=unit)

    def sort(self, column: int, order: Any = Qt.SortOrder.AscendingOrder) -> None:
        if 0 <= column < len(self._columns):
            self.beginResetModel()
            ascending = np.argsort(self._columns[column][1], kind="stable")
            self.order = ascending if order == Qt.SortOrder.AscendingOrder else ascending[::-1]
            self.endResetModel()


class RegionView(QTableView):
    appeared = Signal(object)

    def __init__(self) -> None:
        super().__init__()
        self.rows = RegionRows()
        self.setModel(self.rows)
        self.horizontalHeader().setSectionResizeMode(QHeaderView.ResizeMode.Stretch)
        self.horizontalHeader().setSortIndicator(0, Qt.SortOrder.AscendingOrder)
        self.verticalHeader().hide()
        self.verticalHeader().setDefaultSectionSize(22)
        self.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        self.setSortingEnabled(True)
        self.setFixedHeight(220)

    def show_table(self, table: RegionTable | None) -> None:
        if table is not None and self.isHidden():
            self.appeared.emit(self)
        self.setVisible(table is not None)
        if table is not self.rows.table:
            self.rows.take(table)
            header = self.horizontalHeader()
            if table:
                header.setSectionResizeMode(0, QHeaderView.ResizeMode.ResizeToContents)
            self.rows.sort(header.sortIndicatorSection(), header.sortIndicatorOrder())
