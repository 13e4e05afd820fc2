"""Scoring one text or mapping at a time, with all that does not depend on the row made just once.

It calls the kernels that batches go through, so the scores are the same. A row that is out of the
ordinary, or at fault, is left to the batch path.
"""

import datetime
import threading
from collections.abc import Callable, Mapping
from itertools import accumulate
from numbers import Number
from typing import TYPE_CHECKING, Any, NamedTuple
from weakref import WeakKeyDictionary, proxy

import numpy as np

from streamhash._support.checks import warn
from streamhash._support.jit.compiler import Array
from streamhash.errors import UsageError
from streamhash.features.in_memory import doubt_of_absent
from streamhash.features.odd_cells import TableFeatures
from streamhash.features.planned.fields import Spelling
from streamhash.features.tokens import Tokeniser
from streamhash.formats.cells import MARGIN, CellTable, decoded
from streamhash.formats.columns import ABSENT, column_key, parent_keys, places_of
from streamhash.formats.reading import Reading, feature_columns, parse_ngrams
from streamhash.formats.records import request_for
from streamhash.formats.spelling import cell_of, is_missing
from streamhash.hashing.encoder import CpuEncoder
from streamhash.hashing.inputs import is_sparse
from streamhash.jobs.queries import InMemory
from streamhash.learn.data.expansion import make_row
from streamhash.learn.model.scoring import expansion_of, model_scores, scored_parts
from streamhash.rows import RowArrays
from streamhash.store.addresses import sparse_address

if TYPE_CHECKING:
    from streamhash.learn.model.model import Model

_LONGEST = 1 << 14  # bytes of a row, beyond which the saving is nothing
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

    def __init__(self, model: "Model") -> None:
        self._reading = model.reading
        self._model = proxy(model)  # which must not be kept alive by its scorers
        self._names = feature_columns(reading := model.reading)
        self._layouts: dict[tuple[Any, ...], _Layout | None] = {}
        self._places = np.arange(len(self._names))
        self._text = bytearray(_LONGEST + MARGIN)
        data = np.frombuffer(self._text, np.uint8)
        bounds = np.zeros(len(self._names) + 2, np.int64)
        self._bounds = bounds
        self._table = CellTable.at(bounds[None, :-2], bounds[None, 1:-1], None, data)
        self._tokeniser = Tokeniser(parse_ngrams(reading.tokens), data) if reading.tokens else None
        self._maker = TableFeatures(reading) if reading.is_table else None
        self._spelling = Spelling(day_first=bool(reading.plan and reading.plan.day_first))
        unsettled = reading.plan and reading.plan.day_first is None
        kinds = [column.kind for column in reading.plan.used] if reading.plan and unsettled else []
        self._dates = [place for place, kind in enumerate(kinds) if kind == "date"]
        self._encoder = CpuEncoder(model.hasher)
        self._is_usable = not (model.hasher.interactions or model.hasher.dimension)
        self._expansion = expansion_of(model)
        self._row = make_row(self._expansion, np.float64)
        self._address = np.zeros(1, np.uint64)

    def _layout_of(self, keys: tuple[Any, ...]) -> _Layout | None:
        """Find the feature columns among a mapping's keys, unless some may be nested in those."""
        present = list(map(str, keys))
        places = places_of(self._names, present)
        found = [_NO_KEY if place == ABSENT else keys[place] for place in places]
        absent = [name for name, place in zip(self._names, places, strict=True) if place == ABSENT]
        if not absent:
            return _Layout(found) if found else None
        may_be_nested = not parent_keys(absent).isdisjoint(map(column_key, present))
        if self._tokeniser or may_be_nested or len(absent) == len(places):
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
            return [_SPELLERS.get(type(each), _spelt)(each) for each in values], layout.doubt
        except TypeError:
            return None

    def _features(self, row: object) -> RowArrays | None:
        if type(row) is str and self._tokeniser:
            texts, doubt = [row], None
        elif isinstance(row, Mapping) and (found := self._texts(row)):
            texts, doubt = found
        else:
            return None
        joined = " ".join(texts) if self._tokeniser else "".join(texts)
        raw = joined.encode("utf-8", "replace")
        if len(raw) > _LONGEST or any(
            texts[place] and not texts[place][:4].isdigit() for place in self._dates
        ):
            return None
        self._text[: len(raw)] = raw
        if self._tokeniser:
            return self._tokeniser.features(len(raw))
        cells: list[Any] = texts
        if len(raw) != len(joined):
            cells = [text.encode("utf-8", "replace") for text in texts]
        self._bounds[1:-1] = list(accumulate(map(len, cells)))
        assert self._maker
        features, odd, _, _ = self._maker.rows(self._table, self._places, self._spelling)
        if doubt and not odd:
            warn(doubt)
        return None if odd else features

    def scores(self, row: object) -> Array | None:
        """Return the (1, outputs) scores, or None to leave the row to the batch path."""
        if not self._is_usable or (features := self._features(row)) is None:
            return None
        codes = self._encoder.encode_one(features)
        place = codes.__array_interface__["data"][0]
        if self._expansion.is_sparse:
            place = sparse_address(place, max(len(codes), 1))
        self._address[0] = place if len(codes) else 0
        model = self._model
        return model_scores(model, self._expansion, self._address, model.hasher.b, self._row)


_SCORERS: WeakKeyDictionary[Any, threading.local] = WeakKeyDictionary()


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
    local = _SCORERS.get(model) or _SCORERS.setdefault(model, threading.local())
    if not hasattr(local, "scorer"):
        local.scorer = RowScorer(model)
    scores: Array | None = local.scorer.scores(row)
    if scores is None:
        ((scores, _),) = scored_parts(model, InMemory(one_row(row, model.reading)))
    return scores
