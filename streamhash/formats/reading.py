"""How files other than plain LibSVM become rows. Stores and models remember it."""

import codecs
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypedDict

from streamhash._support.checks import one_of
from streamhash.errors import UsageError
from streamhash.formats.columns import column_key

_FORMATS_2 = ("libsvm", "text", "jsonl", "csv", "tsv", "parquet")
FORMATS = (*_FORMATS_2, "json", "arrow", "vw", "files")
LINE_ID = "@line"
"""In place of a column: each row's file and line."""
TRAINING_TOKENS = "words:1-2"
_MAX_N = 32


class ReadingOptions(TypedDict, total=False):
    """See docs/files.md. Columns are named in any case, or without a header numbered from 1."""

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
    named_labels: bool | None


class NGrams(NamedTuple):
    of_words: bool
    least: int
    most: int

    def __str__(self) -> str:
        sizes = dict.fromkeys([self.least, self.most])
        return f"{'words' if self.of_words else 'chars'}:{'-'.join(map(str, sizes))}"


def parse_ngrams(tokens: object) -> NGrams:
    if found := re.fullmatch(r"(words|chars)(?::(\d+)(?:-(\d+))?)?", str(tokens)):
        least = int(found[2] or 1)
        if 1 <= least <= (most := int(found[3] or least)) <= _MAX_N:
            return NGrams(found[1] == "words", least, most)
    raise UsageError(f"tokens must be like words:1-2 or chars:5, up to {_MAX_N}, not {tokens!r}")


@dataclass(frozen=True)
class Reading:
    """How records become rows: as a text with `tokens`, or by `numeric` and `categorical` columns.

    The fields from `format` to `encoding` describe files, and are detected where they are None.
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
    named_labels: bool | None = None  # whether labels are names even if they look like numbers
    open: tuple[str, ...] = ()  # numeric columns that were empty in the sample, and may hold text

    @property
    def features(self) -> tuple[object, ...]:
        """What must be the same for codes to be comparable."""
        return self.tokens, sorted(self.numeric), sorted(self.categorical), self.format == "vw"

    @property
    def is_libsvm(self) -> bool:
        return not any(self.features)

    @property
    def unused(self) -> tuple[str, ...]:
        """The columns that are known, and are no features."""
        return *self.ignore, *filter(None, [self.label, self.id])

    @property
    def for_storing(self) -> "Reading":
        """The reading for later files. They tell their own format, unless that defines the rows."""
        return self if self.format in ("vw", "files") else replace(self, format=None)

    @property
    def is_table(self) -> bool:
        return bool(self.numeric or self.categorical)

    @property
    def format_version(self) -> int:
        """The oldest format of stores and models that can hold this reading."""
        exact_names = any(name != column_key(name) for name in (*self.text, *self.unused))
        if (
            self.named_labels is not None
            or self.open
            or exact_names
            or self.format not in (None, *_FORMATS_2)
        ):
            return 3
        return 1 if self == LIBSVM else 2

    def __str__(self) -> str:
        if self.format == "vw":
            return "Vowpal Wabbit rows"
        if self.tokens or self.is_libsvm:
            return f"text as {self.tokens}" if self.tokens else "LibSVM rows"
        return f"a table of {len(self.numeric)} numeric and {len(self.categorical)} other columns"

    def to_json(self) -> dict[str, Any] | None:
        return {
            name: value for name, value in vars(self).items() if value not in (None, ())
        } or None


LIBSVM = Reading()


def feature_columns(reading: Reading) -> list[str]:
    return [*reading.text, *reading.numeric, *reading.categorical]


def checked_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Check the reading options that are given, and return them in the types of a Reading."""
    if unknown := options.keys() - ReadingOptions.__annotations__.keys():
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
    given = {name: value for name, value in options.items() if value is not None}
    for name, value in given.items():
        if name in ("text", "categorical", "ignore"):
            names = [value] if isinstance(value, str | int) else value
            given[name] = tuple(dict.fromkeys(map(str, names)))
        elif name in ("label", "id"):
            given[name] = str(value)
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
    columns: dict[str, Any] = {
        name: tuple(map(str, options.pop(name, ()))) for name in ("numeric", "open")
    }
    return Reading(**checked_options(options) | columns)
