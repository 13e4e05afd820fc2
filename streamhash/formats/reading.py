"""How files other than plain LibSVM become rows. Stores and models remember it."""

import codecs
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypedDict

from streamhash._support.annotations import check_types
from streamhash._support.checks import one_of
from streamhash._support.display import counted
from streamhash.errors import UsageError
from streamhash.formats.columns import column_key
from streamhash.formats.plan import FEATURES, Plan, checked_crosses, checked_kinds, plan_from_json

_FORMATS_2 = ("libsvm", "text", "jsonl", "csv", "tsv", "parquet")
FORMATS = (*_FORMATS_2, "json", "arrow", "vw", "files", "delta", "iceberg", "xlsx")
LINE_ID = "@line"
"""In place of a column: each row's file and line."""
USUAL_LABELS = ("label", "labels", "target", "class")
TRAINING_TOKENS = "words:1-2"
REVISION = 3
"""The newest rules for taking values. An older reading keeps its codes: see docs/format.md."""
_MAX_N = 32
_DELIMITER_NAMES = {"tab": "\t", r"\t": "\t", "^A": "\x01"}


class ReadingOptions(TypedDict, total=False):
    """See docs/files.md. Columns are named in any case, or without a header numbered from 1."""

    format: str | None
    split: str | None
    sheet: str | None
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
    escapes: bool | None
    short_rows: bool | None
    totals: bool | None
    encoding: str | None
    named_labels: bool | None
    day_first: bool | None
    features: str | None
    columns: Mapping[str, str] | None
    crosses: Iterable[Iterable[str]] | None
    time: str | bool | None
    group: str | None
    weight_column: str | None


PLAN_OPTIONS = ("features", "columns", "crosses")
"""The options that ask for a plan. They are no fields of a Reading."""
ROLE_OPTIONS = ("time", "group", "weight_column")


class NGrams(NamedTuple):
    of_words: bool
    least: int
    most: int
    keeps_signs: bool = False  # operators, signs and currency symbols are words too

    def __str__(self) -> str:
        sizes = dict.fromkeys([self.least, self.most])
        unit = "words" if self.of_words else "chars"
        if self.keeps_signs:
            unit = "terms"
        return f"{unit}:{'-'.join(map(str, sizes))}"


def parse_ngrams(tokens: object) -> NGrams:
    if found := re.fullmatch(r"(words|terms|chars)(?::(\d+)(?:-(\d+))?)?", str(tokens)):
        least = int(found[2] or 1)
        if 1 <= least <= (most := int(found[3] or least)) <= _MAX_N:
            return NGrams(found[1] != "chars", least, most, found[1] == "terms")
    raise UsageError(
        f"tokens must be like words:1-2, terms:3 or chars:5, up to {_MAX_N}, not {tokens!r}"
    )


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
    day_first: bool | None = None  # in dates like 3/2/2024
    label_form: str | None = None  # "amount" like $1,200, "list" like a,b, "boolean" or "rank"
    no_label: str | None = None  # a text that stands for a missing label
    plan: Plan | None = None  # of a table; `categorical` then has all its columns but the numbers
    whole_lists: bool | None = None  # a list is one value, so that its order counts, as in `dedupe`
    time: str | bool | None = None  # the column that puts a history in order, or False for no guess
    time_is_date: bool | None = None  # or else it is a plain number
    group: str | None = None  # the column whose values are held out together
    weight_column: str | None = None
    escapes: bool | None = None  # by a backslash, in delimited text
    short_rows: bool | None = None  # whether a row may leave out its last cells
    totals: bool | None = None  # whether a table may end with a total, which is no record
    revision: int | None = None  # of the rules for values; see REVISION
    time_parts: tuple[str, ...] = ()  # the columns of the month, day and hour, if `time` is a year

    @property
    def features(self) -> tuple[object, ...]:
        """What must be the same for codes to be comparable."""
        columns = sorted(self.numeric), sorted(self.categorical)
        return self.tokens, *columns, self.format == "vw", self.is_table and self.plan

    @property
    def kinds(self) -> dict[str, str]:
        """Each column's kind."""
        if self.plan:
            return {column.name: column.kind for column in self.plan.columns}
        groups = {"text": self.text, "number": self.numeric, "category": self.categorical}
        return {name: kind for kind, names in groups.items() for name in names}

    @property
    def is_libsvm(self) -> bool:
        return not (self.tokens or self.is_table or self.format == "vw")

    @property
    def unused(self) -> tuple[str, ...]:
        """The columns that are known, and are no features."""
        ids = map(column_key, self.plan.names("id") if self.plan else ())
        return *self.ignore, *ids, *filter(None, [self.label, self.id, self.weight_column])

    @property
    def time_column(self) -> str | None:
        return self.time if isinstance(self.time, str) else None

    @property
    def role_columns(self) -> tuple[str, ...]:
        """The columns that say when a row was, whose it is and what it weighs."""
        return tuple(
            filter(None, [self.time_column, *self.time_parts, self.group, self.weight_column])
        )

    @property
    def for_storing(self) -> "Reading":
        """The reading for later files. They tell their own format, unless that defines the rows."""
        kept_format = self.format if self.format in ("vw", "files") else None
        return replace(self, format=kept_format, day_first=None, time=self.time_column)

    @property
    def is_table(self) -> bool:
        return bool(self.numeric or self.categorical) and not self.tokens

    @property
    def format_version(self) -> int:
        """The oldest format of stores and models that can hold this reading."""
        plan_version = self.plan.format_version if self.plan else 1
        if plan_version == 6 or self.time_parts:
            return 6
        if (self.revision or 1) > 2:
            return 5
        settings = self.escapes, self.short_rows, self.totals, self.revision
        if any(each is not None for each in settings):
            return 4
        if self.role_columns or plan_version == 4:
            return 4
        exact_names = any(name != column_key(name) for name in (*self.text, *self.unused))
        if (
            self.named_labels is not None
            or any((self.open, self.label_form, self.no_label, self.plan))
            or exact_names
            or str(self.tokens).startswith("terms")
            or self.format not in (None, *_FORMATS_2)
        ):
            return 3
        return 1 if self == LIBSVM else 2

    def __str__(self) -> str:
        if self.format == "vw":
            return "Vowpal Wabbit rows"
        if self.tokens or self.is_libsvm:
            return f"text as {self.tokens}" if self.tokens else "LibSVM rows"
        columns = (
            f"a table of {len(self.numeric)} numeric and {len(self.categorical)} other columns"
        )
        if self.whole_lists:
            return f"a table of {counted(len(self.categorical), 'column')}"
        return f"{columns}, with the plan of its own sample" if self.plan else columns

    def to_json(self) -> dict[str, Any] | None:
        values = vars(self) | {"plan": self.plan and self.plan.to_json()}
        return {name: value for name, value in values.items() if value not in (None, ())} or None


LIBSVM = Reading()


def feature_columns(reading: Reading) -> list[str]:
    if reading.tokens:
        return list(reading.text)
    if reading.plan and reading.is_table:
        return [column_key(column.name) for column in reading.plan.used]
    return [*reading.text, *reading.numeric, *reading.categorical]


def _delimiter(written: str) -> str:
    """Return the character that a name, or an escape like `\\x01` or `\\001`, stands for."""
    if re.fullmatch(r"\\(x[0-7][0-9a-fA-F]|u00[0-7][0-9a-fA-F]|[01]?[0-7]{1,2})", written):
        return codecs.decode(written, "unicode_escape")
    return _DELIMITER_NAMES.get(written, written)


def checked_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Check the reading options that are given, and return them in the types of a Reading."""
    if unknown := options.keys() - ReadingOptions.__annotations__.keys():
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
    given = {name: value for name, value in options.items() if value is not None}
    for name, value in given.items():
        if name in ("text", "categorical", "ignore"):
            names = [value] if isinstance(value, str | int) else value
            given[name] = tuple(dict.fromkeys(map(str, names)))
        elif name in ("label", "id", "group", "weight_column", "split", "sheet"):
            given[name] = str(value)
        elif name == "time":
            if value is True:
                raise UsageError("time must name a column, or be '@line' or False")
            given[name] = value is not False and str(value)
    if "tokens" in given:
        given["tokens"] = str(parse_ngrams(given["tokens"]))
    if "columns" in given:
        given["columns"] = checked_kinds(given["columns"])
    if "crosses" in given:
        given["crosses"] = checked_crosses(given["crosses"])
    one_of("features", given.get("features"), (None, *FEATURES))
    one_of("format", given.get("format"), (None, *FORMATS))
    one_of("decimal", given.get("decimal"), (None, ".", ","))
    if delimiter := given.get("delimiter"):
        given["delimiter"] = delimiter = _delimiter(delimiter)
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
        name: tuple(map(str, options.pop(name, ()))) for name in ("numeric", "open", "time_parts")
    }
    columns |= {
        name: options.pop(name, None)
        for name in ("label_form", "no_label", "time_is_date", "revision")
    }
    if "plan" in options:
        columns["plan"] = plan_from_json(options.pop("plan"))
    check_types(reading := Reading(**checked_options(options) | columns))
    one_of("the revision", reading.revision, (None, *range(2, REVISION + 1)))
    if reading.plan and reading.plan.tokens is not None:
        parse_ngrams(reading.plan.tokens)
    kinds = {*reading.numeric, *reading.categorical}
    if reading.plan and reading.is_table and kinds != set(feature_columns(reading)):
        raise ValueError("its plan does not fit its columns")
    if reading.text and not reading.tokens:
        raise ValueError("its text has no tokens")
    return reading
