"""The dialect of one file that is to hold the records of several."""

import re
from collections.abc import Sequence
from dataclasses import replace

from streamhash._support.checks import note
from streamhash._support.files import display_name
from streamhash.errors import UsageError
from streamhash.formats.columns import ABSENT, listed, places_of
from streamhash.formats.detection import format_by_name
from streamhash.formats.parsed import Dialect
from streamhash.sources.names import is_workbook_name
from streamhash.sources.source import Source
from streamhash.writers.arrow import shared_schema, without_dictionaries
from streamhash.writers.delimited import header_line, syntax_of

_KIND_NAMES = {
    "jsonl": "JSON",
    "json": "JSON",
    "csv": "CSV",
    "tsv": "TSV",
    "parquet": "Parquet",
    "vw": "Vowpal Wabbit's format",
    "libsvm": "LibSVM",
    "text": "plain text",
}


def kind_of(format_name: str) -> str:
    """Return the name of the formats that hold the same records."""
    return _KIND_NAMES.get(format_name, "Arrow")


def _as_named(name: str, source: Source, dialect: Dialect) -> Dialect:
    """Change a dialect to the format that the output's name says, if no value can suffer."""
    named = format_by_name(name)
    if is_workbook_name(name):
        raise UsageError(f"{display_name(name)} would be a workbook; a sheet is written as .csv")
    if dialect.format == "json" and re.search(r"\.(jsonl|ndjson)(\.\w+)?$", name, re.I):
        return replace(dialect, format="jsonl")
    if dialect.schema is not None and name.endswith(".arrows"):
        return replace(dialect, format="arrow stream")
    if named in (None, format_by_name(source.name)) or (named == "text" and dialect.schema is None):
        return dialect
    if named in ("csv", "tsv") and dialect.format == "csv":
        if (named == "tsv") == (dialect.delimiter == "\t"):
            return dialect
        return replace(
            dialect, delimiter="\t" if named == "tsv" else ",", quotes=True, escapes=False
        )
    if kind_of(str(named)) == kind_of(dialect.format):
        return dialect
    if named in ("parquet", "arrow") and dialect.schema is not None:
        return replace(dialect, format=named)
    raise UsageError(
        f"{display_name(name)} is named like {kind_of(str(named))}, but the records are "
        f"{kind_of(dialect.format)}, and they are written as they were read; give the "
        "output a name like the input's"
    )


def _all_columns(dialects: Sequence[Dialect]) -> tuple[str, ...]:
    columns = dialects[0].all_columns
    for names in dict.fromkeys(each.all_columns for each in dialects):
        pairs = zip(names, places_of(names, columns), strict=True)
        columns += tuple(name for name, place in pairs if place == ABSENT)
    return columns


def _tell_of_gaps(columns: Sequence[str], dialects: Sequence[Dialect]) -> None:
    lacking = {
        name: None
        for present in dict.fromkeys(each.all_columns for each in dialects)
        for name, place in zip(columns, places_of(columns, present), strict=True)
        if place == ABSENT
    }
    if lacking:
        note(
            f"only some inputs have the column {listed(list(lacking))}; it is empty for the others"
        )


def shared_dialect(name: str, source: Source, dialects: Sequence[Dialect]) -> Dialect:
    """Return the dialect of the output `name`. The first of the `dialects` is that of `source`."""
    first = dialects[0]
    alike = [each for each in dialects if kind_of(each.format) == kind_of(first.format)]
    if first.header:  # an empty file has none, and no columns of its own
        alike = [each for each in alike if each.header]
    shared = replace(first, columns=_all_columns(alike), constants=())
    if first.schema is not None or first.format == "csv":
        _tell_of_gaps(shared.columns, alike)
    if len({(each.quotes, each.escapes) for each in alike}) > 1:
        shared = replace(shared, quotes=True, escapes=False)
    if len({each.encoding for each in alike}) > 1:
        note("the inputs have several encodings, so the output is UTF-8")
        shared = replace(shared, encoding="utf-8")
    shared = _as_named(name, source, shared)
    if first.schema is not None:
        schema = shared_schema([each.schema for each in alike]) if alike[1:] else first.schema
        if shared.format == "arrow" and (alike[1:] or first.format != "arrow"):
            schema = without_dictionaries(schema)
        constants = {name: "" for each in alike for name, _ in each.constants}
        apart = tuple(each for each in constants.items() if each[0] not in schema.names)
        return replace(shared, schema=schema, constants=apart)
    if first.header and syntax_of(shared) != syntax_of(first):
        shared = replace(shared, has_trailing_delimiter=False)
        shared = replace(shared, header=header_line(shared))
    return shared
