"""The branch table. Qt asks only for the cells that it shows, so any number of rows is quick."""

from collections.abc import Collection

import numpy as np
from qtpy.QtCore import (
    QAbstractTableModel,
    QItemSelection,
    QItemSelectionModel,
    QModelIndex,
    Qt,
    Signal,
)
from qtpy.QtWidgets import QAbstractItemView, QTableView

_KINDS = ("tip", "inner", "ring", "lone")
# Indices of points mean nothing in a viewer.
_HIDDEN = ("start", "end")


class _Rows(QAbstractTableModel):
    def __init__(self) -> None:
        super().__init__()
        self.columns: dict[str, np.ndarray] = {}
        self.order = np.zeros(0, int)

    def rowCount(self, parent: QModelIndex | None = None) -> int:
        return len(self.order)

    def columnCount(self, parent: QModelIndex | None = None) -> int:
        return len(self.columns)

    def headerData(self, section: int, orientation: Qt.Orientation, role: int = -1) -> str | None:
        is_name = orientation == Qt.Orientation.Horizontal and role == Qt.ItemDataRole.DisplayRole
        return list(self.columns)[section].replace("_", " ") if is_name else None

    def data(self, index: QModelIndex, role: int = Qt.ItemDataRole.DisplayRole) -> str | None:
        if role != Qt.ItemDataRole.DisplayRole:
            return None
        name = list(self.columns)[index.column()]
        value = self.columns[name][self.order[index.row()]].item()
        if name == "kind":
            return _KINDS[value]
        return f"{value:.4g}" if isinstance(value, float) else str(value)


class BranchTable(QTableView):
    """A click on a heading sorts the rows. `visited` gives the branch that the user goes to."""

    visited = Signal(int)

    def __init__(self) -> None:
        super().__init__()
        self._rows = _Rows()
        self.setModel(self._rows)
        self.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.setMinimumHeight(110)
        self.verticalHeader().hide()
        self.verticalHeader().setDefaultSectionSize(self.fontMetrics().height() + 4)
        heading = self.horizontalHeader()
        heading.setDefaultSectionSize(self.fontMetrics().horizontalAdvance("mean radius") + 14)
        heading.setSortIndicator(0, Qt.SortOrder.AscendingOrder)
        heading.setSortIndicatorShown(True)
        heading.sortIndicatorChanged.connect(self._sort)
        self.clicked.connect(self._visit)
        self.selectionModel().currentRowChanged.connect(self._visit)

    @property
    def chosen(self) -> list[int]:
        """The numbers of the selected branches."""
        spans = self.selectionModel().selection()
        return sorted({int(x) for s in spans for x in self._rows.order[s.top() : s.bottom() + 1]})

    def choose(self, branches: Collection[int]) -> None:
        rows = np.flatnonzero(np.isin(self._rows.order, list(branches)))
        selection = QItemSelection()
        for row in rows.tolist():
            selection.select(self._rows.index(row, 0), self._rows.index(row, 0))
        flags = QItemSelectionModel.SelectionFlag
        self.selectionModel().select(selection, flags.ClearAndSelect | flags.Rows)
        if len(rows):
            self.scrollTo(self._rows.index(int(rows[-1]), 0))

    def fill(self, table: dict[str, np.ndarray]) -> None:
        """Nothing is selected afterwards."""
        rows, heading = self._rows, self.horizontalHeader()
        rows.beginResetModel()
        rows.columns = {name: x for name, x in table.items() if name not in _HIDDEN}
        keys = list(rows.columns.values()) or [np.zeros(0)]
        order = keys[min(heading.sortIndicatorSection(), len(keys) - 1)].argsort(kind="stable")
        is_falling = heading.sortIndicatorOrder() == Qt.SortOrder.DescendingOrder
        rows.order = order[::-1] if is_falling else order
        rows.endResetModel()

    def _visit(self, index: QModelIndex, *_: object) -> None:
        if index.isValid():
            self.visited.emit(int(self._rows.order[index.row()]))

    def _sort(self, *_: object) -> None:
        chosen = self.chosen
        self.fill(self._rows.columns)
        self.choose(chosen)
