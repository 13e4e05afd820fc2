"""Passes over the rows before training: which columns they touch, and the columns' scales."""

from collections.abc import Callable

import numpy as np

from streamhash._support.jit import Array, kernel
from streamhash._support.threads import parallel_map
from streamhash.learn.data.columns import ColumnSet, empty_bitmap, mark
from streamhash.learn.data.expansion import Expansion, Row, fetch_ahead, load_row, make_row
from streamhash.learn.data.labels import Labels
from streamhash.learn.data.rows import StoredRows
from streamhash.store.loaders import RowLoader

_PART_COLUMNS = 1 << 16


@kernel
def _scan_columns(
    expansion: Expansion, addresses: Array, row: Row, counting: bool, found: Array
) -> None:
    """Count each column's rows, or else mark it in a bitmap."""
    for address in addresses:
        columns = row.columns[: load_row(expansion, address, row, np.bool_(False))]
        if counting:
            for j in range(len(columns)):
                fetch_ahead(found, columns, j, len(columns), 0)
                found[columns[j]] += 1
        else:
            for column in columns:
                mark(found, column)


@kernel
def _sum_row_weights(
    expansion: Expansion, addresses: Array, weights: Array, row: Row, found: Array
) -> None:
    for i in range(len(addresses)):
        for column in row.columns[: load_row(expansion, addresses[i], row, np.bool_(False))]:
            found[column] += weights[i]


class ColumnStatistics:
    """Finds touched columns and scales, by `threads` passes over the rows at a time.

    `scan(wanted, counting)` makes one pass as `scan_rows` does, here or on a cluster.
    """

    def __init__(
        self, width: int, labels: Labels, scan: Callable[[Array, bool], Array], threads: int
    ) -> None:
        self._width = width
        self._labels = labels
        self.scan = scan
        self._threads = threads

    def _both(self, wanted: Array, chosen: Array, counting: bool) -> list[Array]:
        sides = [wanted & chosen, wanted & ~chosen]
        return parallel_map(lambda side: self.scan(side, counting), sides, self._threads)

    def _halves(self, wanted: Array, counting: bool) -> list[Array]:
        front = np.zeros_like(wanted)
        front[: len(front) // 2] = True
        return self._both(wanted, front, counting)

    def touched(self) -> ColumnSet:
        front, back = self._halves(np.ones(self._labels.rows, np.bool_), counting=False)
        return ColumnSet(front | back)

    def scales(self, scale: str, wanted: Array) -> Array:
        """Learn each column's scale from the wanted rows. One that they lack gets 0."""
        labels = self._labels
        scales = np.zeros(self._width, np.float32)
        if scale == "idf":
            counts, rest = self._halves(wanted, counting=True)
            counts += rest
            rows = np.count_nonzero(wanted) if labels.weights is None else labels.weights @ wanted
            _put_idf(counts, float(rows), scales)
            return scales
        in_class, counts = self._both(wanted, labels.signs(0) > 0, counting=True)
        counts += in_class
        for output in range(labels.outputs):
            if output:
                in_class = self.scan(wanted & (labels.signs(output) > 0), True)
            _raise_to_ratios(in_class, counts, scales)
        return np.sqrt(scales, out=scales)


def scan_rows(rows: StoredRows, loader: RowLoader, wanted: Array, counting: bool) -> Array:
    """Return each column's count among the wanted rows, or else a bitmap of those they touch."""
    expansion, weights = rows.expansion, rows.labels.weights
    row = make_row(expansion)
    if counting and weights is not None:
        found = np.zeros(expansion.width)
        for numbers, addresses in loader.blocks(wanted, 0):
            _sum_row_weights(expansion, addresses, weights[numbers], row, found)
        return found
    found = np.zeros(expansion.width, np.uint32) if counting else empty_bitmap(expansion.columns)
    for _, addresses in loader.blocks(wanted, 0):
        _scan_columns(expansion, addresses, row, counting, found)
    return found


def _parts(count: int) -> list[slice]:
    return [slice(start, start + _PART_COLUMNS) for start in range(0, count, _PART_COLUMNS)]


def _put_idf(counts: Array, rows: float, scales: Array) -> None:
    for part in _parts(len(counts)):
        smoothed = np.minimum(counts[part], rows).astype(np.float32) + 1
        scales[part] = (np.log((rows + 1) / smoothed) + 1) * (counts[part] > 0)


def _raise_to_ratios(in_class: Array, counts: Array, scales: Array) -> None:
    """Raise each scale to the size of one class's naive Bayes log-count ratio.

    The ratio is that of Wang and Manning (2012).
    """
    seen = max(int(np.count_nonzero(counts)), 1)
    class_total = float(in_class.sum())
    balance = np.float32((float(counts.sum()) - class_total + seen) / (class_total + seen))
    for part in _parts(len(counts)):
        ours = in_class[part].astype(np.float32)
        theirs = (counts[part] - in_class[part]).astype(np.float32)
        ratios = np.abs(np.log((ours + 1) / (theirs + 1) * balance))
        np.maximum(scales[part], ratios * (counts[part] > 0), out=scales[part])
