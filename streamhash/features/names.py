"""The names of some rows' features, found from the rows themselves."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamhash._support.display import format_number
from streamhash._support.jit.compiler import Array
from streamhash.features.in_memory import records_at
from streamhash.features.namespaces import namespace_rows
from streamhash.features.planned.collections import ELEMENT_BREAK, collection_rows, list_elements
from streamhash.features.planned.fields import Field, Spelling
from streamhash.features.planned.rows import PlannedFeatures
from streamhash.features.planned.terms import NO_BIN, WHOLE, Term, TermTable, bin_range
from streamhash.features.rows import RowMaker
from streamhash.features.table import PlainFeatures
from streamhash.features.tokens import tokenise
from streamhash.features.values import MISSING_WORDS, cell_text, column_ids
from streamhash.formats.cells import (
    LIST,
    SEPARATOR,
    Cells,
    CellTable,
    decoded,
    joined_cells,
)
from streamhash.formats.columns import column_key
from streamhash.formats.parsed import BlockReport
from streamhash.formats.plan import Column, Plan
from streamhash.formats.reading import (
    TRAINING_TOKENS,
    NGrams,
    Reading,
    feature_columns,
    parse_ngrams,
)
from streamhash.formats.records import request_for
from streamhash.rows import Batch, RowArrays, Targets

# A word, as near as need be: a candidate counts only if it has the feature's id.
_SCRIPTS = r"\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff"
_WORD = re.compile(
    rf"[{_SCRIPTS}]|(?:[^\W_{_SCRIPTS}]|[\u0300-\u036f\u0900-\u0dff])+|[\u2600-\U0010ffff]"
)
_LONGEST_VALUE = 60
_FEW_VALUES = 16  # with so few bins, each had a single value in the sample


class Group(NamedTuple):
    """The features that one column or one cross gives some rows."""

    title: str
    indptr: Array
    ids: Array
    names: Callable[[int], dict[int, str]]  # a row's, by id
    is_one: bool = False  # a row's features are bins of one value, and the last one names them all
    numbers: Array | None = None  # each row's value, if the group is a number


class NamedRows(NamedTuple):
    batch: Batch
    groups: list[Group]


def _by_first_id(rows: RowArrays, names: Sequence[str]) -> dict[int, str]:
    """Map the id of each of some rows that has one feature to that row's name."""
    single = np.flatnonzero(np.diff(rows.indptr) == 1)[::-1]
    return dict(
        zip(rows.ids[rows.indptr[single]].tolist(), (names[i] for i in single), strict=True)
    )


def _gram_names(title: str, text: str, grams: NGrams) -> dict[int, str]:
    words, names = _WORD.findall(text), dict[int, str]()
    units = words if grams.of_words else list(" ".join(words))
    for size in range(min(grams.least, len(units)), grams.most + 1):
        pieces = [
            (" " if grams.of_words else "").join(units[i : i + size])
            for i in range(len(units) - size + 1)
        ]
        of_size = grams._replace(least=max(size, 1), most=max(size, 1))
        # A space at an end would be dropped. Of the grams that padding adds, no row has any.
        probes = pieces
        if not grams.of_words:
            probes = [
                f"\u03d9{each}\u03d9" if " " in (each[:1], each[-1:]) else each for each in pieces
            ]
        found = tokenise(Cells.of(probes), of_size)
        for piece, ids in zip(pieces, np.split(found.ids, found.indptr[1:-1]), strict=False):
            names |= dict.fromkeys(set(ids.tolist()) - names.keys(), f'{title}: "{piece.lower()}"')
    return names


def _text_group(title: str, texts: Cells, grams: NGrams) -> Group:
    indptr, ids, _ = tokenise(texts, grams)
    return Group(title, indptr, ids, lambda row: _gram_names(title, decoded(texts.raw(row)), grams))


def _collection_group(cells: CellTable, place: int, column: Column, plan: Plan) -> Group:
    seed = int(column_ids([column_key(column.name)])[0])

    def names(row: int) -> dict[int, str]:
        text = cell_text(cells, row, place)
        if column.kind == "text":
            found = _gram_names(column.name, text, parse_ngrams(plan.tokens or TRAINING_TOKENS))
        else:
            marks = chr(SEPARATOR) if cells.forms[row, place] == LIST else ELEMENT_BREAK
            elements = [each.strip("[]{}'\" ") for each in re.split(marks, text)]
            table = CellTable.of([(each.encode(), LIST) for each in elements], len(elements), 1)
            found = _by_first_id(
                list_elements(table, 0), [f"{column.name} has {each}" for each in elements]
            )
        return {
            (key + seed) % 2**64: name
            for key, name in (found | {0: f"{column.name} is empty"}).items()
        }

    indptr, ids, _ = collection_rows(cells, place, column, plan.tokens)
    return Group(column.name, indptr, ids, names)


def _value_name(field: Field, bins: int, fine: int, value: float, text: str) -> str:
    """Name a field's value or its bin, as in `plan=pro` or `age in 30 to 35`."""
    is_part = field.name != field.column.name
    if field.edges is None or fine == NO_BIN or bins == WHOLE:
        is_empty = not text or (fine == NO_BIN and text.lower() in MISSING_WORDS)
        return f"{field.name} is empty" if is_empty else f"{field.name}={text[:_LONGEST_VALUE]}"
    first, last = bin_range(field, bins, fine)
    if not field.edges or (
        first == last
        and (is_part or (len(field.edges) < _FEW_VALUES and field.column.kind == "number"))
    ):
        return f"{field.name}={format_number(value)}"

    def shown(edge: float) -> str:
        is_instant = field.column.kind == "date" and not is_part
        return (
            str(np.datetime64(int(edge), "s")).removesuffix("T00:00:00")
            if is_instant
            else f"{edge:.7g}"
        )

    if first == 0:
        return (
            f"{field.name} below {shown(field.edges[last])}"
            if last < len(field.edges)
            else f"{field.name} is filled"
        )
    if last == len(field.edges):
        return f"{field.name} from {shown(field.edges[first - 1])}"
    return f"{field.name} in {shown(field.edges[first - 1])} to {shown(field.edges[last])}"


def _planned_groups(cells: CellTable, plan: Plan, spelling: Spelling) -> Iterator[Group]:
    features = PlannedFeatures(plan)
    places = {each.name: i for i, each in enumerate(plan.used)}
    values, _ = features.values(cells, np.arange(len(places)), spelling)
    bins = features.bin_table.bins(values)
    fields = features.fields
    numbers = values.view(np.float64)

    def group(terms: list[Term]) -> Group:
        # The finest bins name a group, unless it has only the values themselves.
        terms = sorted(terms, key=lambda term: [count for _, count in term])
        ids = TermTable.of(terms, fields).ids(values, bins)
        first, _ = terms[-1][0]
        is_number = len(terms[-1]) == 1 and fields[first].edges is not None
        if is_number and plan.features == "plain" and fields[first].column.kind == "number":
            ids[~np.isnan(numbers[first]), -1] = column_ids([fields[first].key])[0]

        def names(row: int) -> dict[int, str]:
            parts = (
                _value_name(
                    fields[i],
                    count,
                    bins[i, row],
                    numbers[i, row],
                    cell_text(cells, row, places[fields[i].column.name]),
                )
                for i, count in terms[-1]
            )
            return {int(ids[row, -1]): title if is_whole_row else " & ".join(parts)}

        is_whole_row = bool(plan.row_value) and len(terms[-1]) == len(fields)
        title = " & ".join(fields[place].name for place, _ in terms[-1])
        title = "the whole row" if is_whole_row else title
        indptr = np.arange(len(ids) + 1) * len(terms)
        return Group(title, indptr, ids.ravel(), names, True, numbers[first] if is_number else None)

    by_fields = defaultdict[tuple[int, ...], list[Term]](list)
    for term in features.terms:
        by_fields[tuple(place for place, _ in term)].append(term)
    yield from map(group, by_fields.values())
    for column in plan.used:
        if column.kind in ("text", "list"):
            yield _collection_group(cells, places[column.name], column, plan)


def _plain_group(cells: CellTable, place: int, name: str, reading: Reading, decimal: str) -> Group:
    is_number = name in reading.numeric
    features = PlainFeatures(
        replace(reading, numeric=(name,) * is_number, categorical=(name,) * (not is_number))
    )

    def names(row: int) -> dict[int, str]:
        elements = cell_text(cells, row, place).split(chr(SEPARATOR))
        table = CellTable.of([(each.encode(), 0) for each in elements], len(elements), 1)
        found = features.rows(table, np.zeros(1, np.int64), decimal)[0]
        return _by_first_id(found, [f"{name}={each[:_LONGEST_VALUE]}" for each in elements])

    indptr, ids, _ = features.rows(cells, np.array([place]), decimal)[0]
    return Group(name, indptr, ids, names)


def _vw_group(cells: CellTable) -> Group:
    def names(row: int) -> dict[int, str]:
        pairs = []
        for part in decoded(cells.raw(row, 0)).split("|"):
            space, *words = [re.sub(r":[-+.\d].*", "", each) for each in re.split(r"\s+", part)]
            pairs += [(space, word) for word in words if word]
        table = CellTable.of(
            [(f"|{space} {word}".encode(), 0) for space, word in pairs], len(pairs), 1
        )
        return _by_first_id(
            namespace_rows(table, 0)[0], [f"{space}^{word}".lstrip("^") for space, word in pairs]
        )

    indptr, ids, _ = namespace_rows(cells, 0)[0]
    return Group("features", indptr, ids, names)


def named_cells(cells: CellTable, reading: Reading, spelling: Spelling) -> NamedRows:
    """Name the features of cells, which begin with the reading's feature columns."""
    request = request_for(replace(reading, label=None, id=None), for_queries=True, is_strict=False)
    if reading.tokens:
        grams = parse_ngrams(reading.tokens)
        places = np.arange(min(max(len(reading.text), 1), cells.starts.shape[1]))
        texts = joined_cells(cells, places)
        batch = Batch.of(tokenise(texts, grams), Targets(np.zeros(len(texts.starts))))
        return NamedRows(batch, [_text_group(" + ".join(reading.text) or "text", texts, grams)])
    maker = RowMaker(replace(reading, label=None, id=None), request, mends=True)
    batch = maker.batch(records_at(cells, np.arange(len(request.names))), spelling, BlockReport())[
        0
    ]
    if reading.format == "vw":
        return NamedRows(batch, [_vw_group(cells)])
    if reading.plan:
        return NamedRows(batch, list(_planned_groups(cells, reading.plan, spelling)))
    columns = enumerate(feature_columns(reading))
    return NamedRows(
        batch, [_plain_group(cells, *each, reading, spelling.decimal) for each in columns]
    )


def named_ids(batch: Batch, tokens: dict[int, str] | None = None) -> NamedRows:
    """Name features by their ids, unless they stand for `tokens`."""

    def names(row: int) -> dict[int, str]:
        ids = batch.ids[batch.indptr[row] : batch.indptr[row + 1]].tolist()
        return {each: (tokens or {}).get(each, str(each)) for each in ids}

    return NamedRows(batch, [Group("features", batch.indptr, batch.ids, names)])
