"""The dialect of one file that is to hold the records of several."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from streamhash._support.checks import note
from streamhash._support.display import printable
from streamhash._support.files import display_name
from streamhash._support.threads import Stop
from streamhash.errors import InputError, UsageError
from streamhash.formats.arrow.library import arrow
from streamhash.formats.arrow.schema import without_dictionaries
from streamhash.formats.columns import ABSENT, listed, places_of
from streamhash.formats.data_file import open_data_file
from streamhash.formats.detection import format_by_name
from streamhash.formats.parsed import Dialect
from streamhash.formats.reading import LIBSVM
from streamhash.sources.names import is_workbook_name
from streamhash.sources.source import Source
from streamhash.writers.added import Added, as_texts
from streamhash.writers.arrow import converted, typed_constants
from streamhash.writers.delimited import header_line, syntax_of
from streamhash.writers.lines import MismatchError
from streamhash.writers.schemas import common_field, may_not_fit, with_fields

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
FOLDER_ADVICE = "a folder keeps files apart, as in -o kept/"


class Input(NamedTuple):
    source: Source
    dialect: Dialect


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
    if dialect.schema is not None and re.search(r"\.arrows(\.\w+)?$", name, re.I):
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


def _refusal(column: str, one: Input, other: Input, cause: str) -> InputError:
    return InputError(
        printable(f"no type holds the column {column!r} of both {one.source.name} and ")
        + printable(f"{other.source.name} exactly, as {cause}; {FOLDER_ADVICE}")
    )


def _record_schema(dialect: Dialect, keeps_index: bool) -> Any:
    """Return the schema of a file's records, with all that they have besides its columns."""
    schema = dialect.schema
    if dialect.index and keeps_index:
        schema = dialect.index.declared_in(schema)
    constants = typed_constants(dialect).items()
    return with_fields(
        schema, [*schema, *(arrow().field(name, each.type) for name, each in constants)]
    )


def _check_fit(each: Input, common: Any, inputs: Sequence[Input]) -> None:
    """Read a column whose type must widen, so that a value which does not fit is met now."""
    try:
        with open_data_file(each.source, LIBSVM, Stop(), known=each.dialect) as opened:
            assert opened.arrow
            for column in opened.arrow.column_parts(common.name):
                converted(column, common.type)
    except MismatchError as error:
        own_type = each.dialect.schema.field(common.name).type
        having = (other for other in inputs if common.name in other.dialect.schema.names)
        differing = (x for x in having if x.dialect.schema.field(common.name).type != own_type)
        other = next(differing, inputs[0])
        raise _refusal(common.name, each, other, f"the first has {error}") from error


def _shared_schema(inputs: Sequence[Input]) -> Any:
    """Return the columns of all the inputs, each in a type that holds all its values exactly."""
    keeps_index = any(each.dialect.index and not each.dialect.index.is_default for each in inputs)
    schemas = [_record_schema(each.dialect, keeps_index) for each in inputs]
    fields: dict[str, Any] = {}
    typed_by: dict[str, Input] = {}
    for each, schema in zip(inputs, schemas, strict=True):
        for field in schema:
            known = fields.get(field.name, field)
            if (common := common_field(known, field)) is None:
                cause = f"it is {known.type} in the first and {field.type} in the second"
                raise _refusal(field.name, typed_by[field.name], each, cause)
            if field.name not in fields or common.type != known.type:
                typed_by[field.name] = each
            fields[field.name] = common
    for each, schema in zip(inputs, schemas, strict=True):
        for name in fields.keys() - set(schema.names):
            fields[name] = fields[name].with_nullable(True)
        for field in each.dialect.schema:
            if may_not_fit(field.type, fields[field.name].type):
                _check_fit(each, fields[field.name], inputs)
    return with_fields(schemas[0], list(fields.values()))


def _for_typed_records(shared: Dialect, inputs: Sequence[Input]) -> Dialect:
    schema = _shared_schema(inputs)
    if shared.format == "arrow" and (inputs[1:] or inputs[0].dialect.format != "arrow"):
        # An Arrow file has one dictionary for a column.
        schema = with_fields(schema, list(map(without_dictionaries, schema)))
    return replace(shared, schema=schema, int96=all(each.dialect.int96 for each in inputs))


def _with_one_encoding(shared: Dialect, dialects: Sequence[Dialect], example: Added) -> Dialect:
    """Have the output written as UTF-8 if it could otherwise come to have two encodings."""
    if len({each.encoding for each in dialects}) > 1:
        note("the inputs have several encodings, so the output is UTF-8")
        return replace(shared, encoding="utf-8")
    if shared.encoding or shared.format == "libsvm":
        return shared
    texts = [text for column in example.values() for text in as_texts(column)]
    texts += (name + value for each in dialects for name, value in each.constants)
    are_windows = [each.has_windows_bytes for each in dialects]
    if "".join(texts).isascii() and (len(dialects) == 1 or all(are_windows)):
        return shared
    if any(are_windows):
        note("some of the text is Windows-1252 and some is not, so the output is UTF-8")
    return replace(shared, encoding="utf-8")


def shared_dialect(name: str, inputs: Sequence[Input], example: Added) -> Dialect:
    """Return the dialect of the output `name`, or refuse inputs that no one file can hold."""
    source, first = inputs[0]
    inputs = [each for each in inputs if kind_of(each.dialect.format) == kind_of(first.format)]
    if first.header:  # an empty file has none, and no columns of its own
        inputs = [each for each in inputs if each.dialect.header]
    dialects = [each.dialect for each in inputs]
    shared = replace(first, columns=_all_columns(dialects), constants=())
    if first.schema is not None or first.format == "csv":
        _tell_of_gaps(shared.columns, dialects)
    if len({(each.quotes, each.escapes) for each in dialects}) > 1:
        shared = replace(shared, quotes=True, escapes=False)
    shared = _as_named(name, source, shared)
    if first.schema is not None:
        return _for_typed_records(shared, inputs)
    shared = _with_one_encoding(shared, dialects, example)
    if first.header and syntax_of(shared) != syntax_of(first):
        shared = replace(shared, has_trailing_delimiter=False)
        shared = replace(shared, header=header_line(shared))
    return shared
