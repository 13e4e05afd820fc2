"""How files other than plain LibSVM become rows. Stores and models remember it."""

import codecs
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, TypedDict

from streamhash._support.checks import one_of
from streamhash.errors import UsageError
from streamhash.formats.cells import composed
from streamhash.formats.ngrams import parse_ngrams

FORMATS = ("libsvm", "text", "jsonl", "csv", "tsv", "parquet")
LINE_ID = "@line"
"""In place of a column: each row's file and line."""
TRAINING_TOKENS = "words:1-2"


class ReadingOptions(TypedDict, total=False):
    """See docs/text.md. Columns are named in any case, or without a header numbered from 1."""

    format: str | None
    text: str | Iterable[str] | None
    label: str | None
    id: str | None
    tokens: str | None
    ignore: str | Iterable[str] | None
    categorical: str | Iterable[str] | None
    header: bool | None
    delimiter: str | None
    decimal: str | None
    quotes: bool | None
    encoding: str | None


def column_key(name: object) -> str:
    return " ".join(composed(str(name)).replace("\ufeff", "").split()).casefold()


@dataclass(frozen=True)
class Reading:
    """With `tokens` a row is a text. With `numeric` or `categorical` columns it is a table's row.

    The last six describe files, and are found from each file where they are None.
    """

    text: tuple[str, ...] = ()
    tokens: str | None = None
    numeric: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    ignore: tuple[str, ...] = ()
    label: str | None = None
    id: str | None = None
    format: str | None = None
    header: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    quotes: bool | None = None
    encoding: str | None = None

    @property
    def features(self) -> tuple[object, ...]:
        """What must be the same for codes to be comparable."""
        return self.tokens, sorted(self.numeric), sorted(self.categorical)

    @property
    def is_libsvm(self) -> bool:
        return not any(self.features)

    @property
    def unused(self) -> tuple[str, ...]:
        """The columns that are known, and are no features."""
        return *self.ignore, *filter(None, [self.label, self.id])

    @property
    def for_storing(self) -> "Reading":
        """Later files tell their own format."""
        return replace(self, format=None)

    def __str__(self) -> str:
        if self.tokens or self.is_libsvm:
            return f"text as {self.tokens}" if self.tokens else "LibSVM rows"
        return f"a table of {len(self.numeric)} numeric and {len(self.categorical)} other columns"

    def to_json(self) -> dict[str, Any] | None:
        return {
            name: value for name, value in asdict(self).items() if value not in (None, ())
        } or None


LIBSVM = Reading()


def required_columns(reading: Reading) -> list[str]:
    return [*reading.text, *reading.numeric, *reading.categorical]


def wanted_columns(reading: Reading) -> list[str]:
    return list(
        dict.fromkeys([*required_columns(reading), *filter(None, [reading.label, reading.id])])
    )


def checked_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Those that are given, as a Reading has them."""
    if unknown := options.keys() - ReadingOptions.__annotations__.keys():
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
    given = {name: value for name, value in options.items() if value is not None}
    for name, value in given.items():
        if name in ("text", "categorical", "ignore"):
            names = [value] if isinstance(value, str | int) else value
            given[name] = tuple(dict.fromkeys(map(column_key, names)))
        elif name in ("label", "id"):
            given[name] = column_key(value)
    if "tokens" in given:
        given["tokens"] = str(parse_ngrams(given["tokens"]))
    one_of("format", given.get("format"), (None, *FORMATS))
    one_of("decimal", given.get("decimal"), (None, ".", ","))
    if delimiter := given.get("delimiter"):
        given["delimiter"] = delimiter = "\t" if delimiter in ("tab", r"\t") else delimiter
        if len(delimiter.encode()) != 1 or delimiter in '"\r\n':
            raise UsageError(f"delimiter must be one ASCII character or 'tab', not {delimiter!r}")
    try:
        codecs.lookup(given.get("encoding", "utf-8"))
    except LookupError as error:
        raise UsageError(str(error)) from error
    return given


def reading_from_json(data: Mapping[str, Any] | None) -> Reading:
    options = dict(data or {})
    numeric = tuple(map(column_key, options.pop("numeric", ())))
    return Reading(numeric=numeric, **checked_options(options))
