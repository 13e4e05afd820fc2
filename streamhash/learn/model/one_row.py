"""Scoring one text or mapping at a time, by the kernel that an exported model runs.

A row that is out of the ordinary, or at fault, is left to the batch path, which has the messages.
"""

import datetime
import threading
from collections.abc import Callable, Mapping
from numbers import Number
from typing import TYPE_CHECKING, Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from streamhash._support.checks import warn
from streamhash._support.jit.compiler import Array
from streamhash.errors import UsageError
from streamhash.features.in_memory import doubt_of_absent
from streamhash.features.odd_cells import TableFeatures
from streamhash.features.planned.fields import Spelling
from streamhash.formats.cells import SEPARATOR, Cells, CellTable, decoded
from streamhash.formats.columns import ABSENT, column_key, parent_keys, places_of
from streamhash.formats.reading import Reading, feature_columns
from streamhash.formats.records import request_for
from streamhash.formats.spelling import cell_of, is_missing
from streamhash.formats.text import LABEL_PREFIX
from streamhash.hashing.inputs import is_sparse
from streamhash.jobs.queries import InMemory
from streamhash.learn.model.runtime.kernels import Runtime
from streamhash.learn.model.runtime.scorer import flat_model, lacking_part
from streamhash.learn.model.scoring import scored_parts

if TYPE_CHECKING:
    from streamhash.learn.model.model import Model

_MOST_LAYOUTS = 1024
_SPELLERS: dict[type, Callable[[Any], str]] = {
    str: str,
    int: str,
    float: lambda number: repr(number).removesuffix(".0") if number == number else "",
    bool: lambda truth: "true" if truth else "false",
    type(None): lambda nothing: "",
}
_PLAIN = (str, Number, datetime.date, np.bool_, np.datetime64)
_NO_KEY = object()
_LABEL_PREFIX = LABEL_PREFIX.decode()
_FOR_ROWS = "pass the row by itself, or several to predict(rows=...)"


class _Layout(NamedTuple):
    """What is known of all the mappings that have the same keys."""

    keys: list[Any]  # for each feature column
    doubt: str | None = None


def _spelt(value: object) -> str:
    """Spell a value of a rarer type as a batch would. Raise a TypeError if it is no plain one."""
    if isinstance(value, np.timedelta64) or not (isinstance(value, _PLAIN) or is_missing(value)):
        raise TypeError
    return decoded(cell_of(value)[0])


class RowScorer:
    """One thread's scorer for one model."""

    def __init__(self, reading: Reading, runtime: Runtime) -> None:
        self._reading = reading
        self._runtime = runtime
        self._names = feature_columns(reading)
        self._layouts: dict[tuple[Any, ...], _Layout | None] = {}
        self._plain = TableFeatures(reading) if reading.is_table and not reading.plan else None
        unsettled = reading.is_table and reading.plan and reading.plan.day_first is None
        kinds = [column.kind for column in reading.plan.used] if reading.plan and unsettled else []
        self._dates = [place for place, kind in enumerate(kinds) if kind == "date"]
        has_comma = reading.is_table and Spelling.in_memory(reading).decimal != "."
        self._with_commas = [
            place for place, name in enumerate(self._names) if has_comma and name in reading.numeric
        ]

    def _layout_of(self, keys: tuple[Any, ...]) -> _Layout | None:
        """Find the feature columns among a mapping's keys, unless some may be nested in those."""
        present = list(map(str, keys))
        places = places_of(self._names, present)
        found = [_NO_KEY if place == ABSENT else keys[place] for place in places]
        absent = [name for name, place in zip(self._names, places, strict=True) if place == ABSENT]
        if not absent:
            return _Layout(found) if found else None
        may_be_nested = not parent_keys(absent).isdisjoint(map(column_key, present))
        if self._reading.tokens or may_be_nested or len(absent) == len(places):
            return None
        request = request_for(self._reading, for_queries=True, is_strict=False)
        return _Layout(found, doubt_of_absent(self._reading, request, present))

    def _texts(self, row: Mapping[Any, Any]) -> tuple[list[str], str | None] | None:
        """Return a mapping's cells and any warning, or None if it has more than plain values."""
        if (keys := tuple(row)) not in self._layouts:
            if len(self._layouts) >= _MOST_LAYOUTS:
                self._layouts.clear()
            self._layouts[keys] = self._layout_of(keys)
        if not (layout := self._layouts[keys]):
            return None
        values = [None if key is _NO_KEY else row[key] for key in layout.keys]
        try:
            texts = [_SPELLERS.get(type(each), _spelt)(each) for each in values]
        except TypeError:
            return None
        for place in self._with_commas:
            if isinstance(values[place], Number):
                texts[place] = texts[place].replace(".", ",")
        return texts, layout.doubt

    def _pairs(self, texts: list[str]) -> str | None:
        """Return the features of a table without a plan as LibSVM, unless a cell is odd."""
        assert self._plain
        starts, stops, data = Cells.of(texts)
        cells = CellTable.at(starts[None], stops[None], None, data)
        (_, ids, values), odd, _, _ = self._plain.rows(cells, np.arange(len(texts)), Spelling())
        return None if odd else " ".join(map("{}:{!r}".format, ids.tolist(), values.tolist()))

    def _line(self, texts: list[str]) -> str | None:
        """Return a row as the runtime takes it, unless some of its text would mean more there."""
        if self._plain:
            return self._pairs(texts)
        line = "\0".join(texts)
        if line.count("\0") >= len(texts) or chr(SEPARATOR) in line or _LABEL_PREFIX in line:
            return None
        if any(texts[place] and not texts[place][:4].isdigit() for place in self._dates):
            return None
        return line

    def scores(self, row: object) -> Array | None:
        """Return the (1, outputs) scores, or None to leave the row to the batch path."""
        if type(row) is str and self._reading.tokens:
            texts, doubt = [row], None
        elif isinstance(row, Mapping) and (found := self._texts(row)):
            texts, doubt = found
        else:
            return None
        if (line := self._line(texts)) is None:
            return None
        status, scores = self._runtime.scores(line.encode("utf-8", "replace"))
        if status:
            return None
        if doubt:
            warn(doubt)
        return scores


class _Scorers(threading.local):
    """Each thread's scorer for one flat model."""

    def __init__(self, reading: Reading, flat: Array) -> None:
        self.scorer = RowScorer(reading, Runtime(flat))


_SCORERS: WeakKeyDictionary[Any, _Scorers | None] = WeakKeyDictionary()


def _is_list_of_rows(row: Any, reading: Reading) -> bool:
    if not isinstance(row, list | tuple):
        return False
    if reading.is_libsvm:  # where one row is a list of ids or tokens
        return any(isinstance(each, list | set | frozenset | Mapping) for each in row)
    return True


def one_row(row: Any, reading: Reading) -> Any:
    """Return a row, which may be one of a frame or of a sparse matrix, as rows."""
    if is_sparse(row) or hasattr(row, "columns"):
        if row.shape[0] != 1:
            raise UsageError(f"one row was expected, and these are {row.shape[0]:,}; {_FOR_ROWS}")
        return row
    if hasattr(row, "_asdict"):  # as `itertuples` gives
        return [row._asdict()]
    if _is_list_of_rows(row, reading):
        raise UsageError(f"one row was expected, and this is a {type(row).__name__}; {_FOR_ROWS}")
    return [row.to_dict() if hasattr(row, "iloc") else row]


def row_scores(model: "Model", row: object) -> Array:
    """Return the (1, outputs) scores of one row, which is never taken for a path."""
    if model not in _SCORERS:
        is_quick = not (model.reading.is_libsvm or lacking_part(model))
        _SCORERS[model] = _Scorers(model.reading, flat_model(model)) if is_quick else None
    scorers = _SCORERS[model]
    scores = scorers.scorer.scores(row) if scorers else None
    if scores is None:
        ((scores, _),) = scored_parts(model, InMemory(one_row(row, model.reading)))
    return scores
