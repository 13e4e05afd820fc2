"""Which of a file's columns are its label, its text and its features."""

import itertools
import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from streamhash._support.checks import note, warn
from streamhash._support.display import counted, printable
from streamhash.errors import InputError, ParseError, UsageError
from streamhash.features.inference.parts import with_parts
from streamhash.features.inference.plain import with_plain_kinds
from streamhash.features.labels import read_targets, with_label_form
from streamhash.features.planned.drift import Monitor
from streamhash.features.planned.fields import Spelling, values_as
from streamhash.features.planned.kinds import find_kinds
from streamhash.features.planned.planning import make_plan, resolved_crosses
from streamhash.features.planned.rules import find_rules
from streamhash.features.roles import with_time
from streamhash.features.sample import Sample, SampledBlocks
from streamhash.features.values import OTHER, read_numbers
from streamhash.formats.arrow.schema import is_amount, is_binary, is_chat
from streamhash.formats.cells import Cells
from streamhash.formats.columns import (
    Request,
    as_spelled,
    column_key,
    enclosing_keys,
    listed,
    places_of,
    repeated_keys,
    require_columns,
)
from streamhash.formats.json.parser import TOO_DEEP
from streamhash.formats.parsed import BlockReport
from streamhash.formats.plan import Column, Plan
from streamhash.formats.reading import (
    LINE_ID,
    PLAN_OPTIONS,
    REVISION,
    TRAINING_TOKENS,
    USUAL_LABELS,
    Reading,
)
from streamhash.formats.records import RecordParser, drops_totals
from streamhash.formats.spelling import Chat
from streamhash.sources.blocks import START
from streamhash.sources.source import Source


@dataclass(frozen=True)
class Purpose:
    """What a job wants of its reading."""

    # When a table gets a plan even though no option asks for one.
    plans: Literal["never", "if needed", "always"] = "never"
    needs_label: bool = False
    task: str | None = None
    memory: int | None = None  # the job's budget, of which a plan's sample takes a share
    # For finding duplicates. They replace the default tokens, and values count as they are written.
    tokens: str | None = None
    monitor: Monitor | None = None  # of a model that is to score the rows
    for_queries: bool = False  # the rows are scored or compared, and not stored or learned from
    threads: int = 1  # that take the sample


def with_keys(reading: Reading, columns: Sequence[str]) -> Reading:
    """Name columns by their keys, unless only the exact name tells two of them apart."""
    twins = set(repeated_keys(columns))

    def stored(name: str) -> str:
        return name if column_key(name) in twins and name in columns else column_key(name)

    lists: dict[str, Any] = {
        field: tuple(dict.fromkeys(map(stored, getattr(reading, field))))
        for field in ("text", "categorical", "ignore")
    }
    return replace(
        reading,
        label=reading.label and stored(reading.label),
        id=reading.id and stored(reading.id),
        time=stored(reading.time) if isinstance(reading.time, str) else reading.time,
        group=reading.group and stored(reading.group),
        weight_column=reading.weight_column and stored(reading.weight_column),
        **lists,
    )


def _free_columns(reading: Reading, columns: Sequence[str]) -> list[str]:
    """Return the keys of the columns of which nothing has been said."""
    ignored = Request((), unused=frozenset(map(column_key, reading.ignore)))
    taken = {*map(column_key, [*reading.text, *reading.categorical, *reading.unused]), ""}
    return [
        key
        for key in dict.fromkeys(map(column_key, columns))
        if key not in taken and not ignored.is_unused(key)
    ]


def _with_usual_columns(
    name: str, reading: Reading, columns: list[str], chats: list[str], tokens: str | None
) -> Reading:
    named = [*reading.text, *reading.categorical, *filter(None, [reading.label, reading.id])]
    named += reading.role_columns
    require_columns(name, [each for each in named if each != LINE_ID], columns)
    require_columns(
        name,
        reading.ignore,
        [key for column in columns for key in enclosing_keys(column)] if reading.ignore else [],
    )
    reading = with_keys(reading, columns)
    free = _free_columns(reading, columns)
    usual_label = next((each for each in USUAL_LABELS if each in free), None)
    if tokens:  # as a group it stays among a table's cells, and copies can be checked for it
        reading = replace(reading, group=reading.group or usual_label)
    elif not reading.label:
        reading = replace(reading, label=usual_label)
    texts = (
        ["text"]
        if "text" in free and (reading.tokens or tokens)
        else [each for each in chats if each in free]
    )
    if texts and not reading.text:
        if texts != ["text"]:
            note(
                f"each row is the conversation in {listed(as_spelled(texts, columns))}; if not, "
                "see --text and --ignore"
            )
        reading = replace(
            reading, text=tuple(texts), tokens=reading.tokens or tokens or TRAINING_TOKENS
        )
    return reading


def _parsed(sampled: SampledBlocks, names: list[str], reading: Reading) -> Sample:
    types = {column_key(name): kind for name, kind in sampled.types.items()}
    keys = [column_key(name) for name in names]
    labels = [reading.label] if reading.label else []
    request = Request(
        names=tuple(dict.fromkeys([*keys, *labels, *reading.role_columns])),
        numbers=frozenset(key for key in keys if key not in types or is_amount(types[key])),
        verbatim=frozenset(labels),
        drops_totals=drops_totals(reading),
        revision=REVISION,
    )
    return sampled.parse(request)


def _given_kinds(
    name: str, reading: Reading, given: Mapping[str, Any], features: list[str]
) -> dict[str, str]:
    pairs = [
        *((each, "category") for each in reading.categorical),
        *given.get("columns", {}).items(),
    ]
    require_columns(
        f"{name}, less its label and ignored columns,", [each for each, _ in pairs], features
    )
    places = places_of([each for each, _ in pairs], features)
    return {features[place]: kind for place, (_, kind) in zip(places, pairs, strict=True)}


def _needs_plan(sample: Sample, kinds: Mapping[str, str]) -> bool:
    """Tell whether a table would be misread as plain numbers and categories."""
    places = sample.places([name for name, kind in kinds.items() if kind in ("number", "date")])
    are_written = (read_numbers(sample.cells, places, sample.decimal)[1] == OTHER).any()
    return bool(are_written or {"text", "id"} & set(kinds.values()))


def _with_rules(
    reading: Reading, sample: Sample, kinds: dict[str, str], given: Mapping[str, Any]
) -> tuple[dict[str, str], dict[str, str]]:
    """Return the columns' kinds and rules. A column whose kind is given is read as usual."""
    labels = np.full(len(sample), np.nan)
    if reading.label:
        (place,) = sample.places([reading.label])
        labels = read_targets(sample.cells, place, sample.decimal, reading).labels
    named = {*map(column_key, given.get("columns", ())), reading.time_column}
    free = {name: kind for name, kind in kinds.items() if column_key(name) not in named}
    spelling = Spelling(sample.decimal, bool(reading.day_first))
    found = dict(find_rules(sample, free, labels, spelling))
    for name, rule in found.items():
        if rule.reason:
            flag = f"--column {shlex.quote(f'{name}={kinds[name]}')}"
            note(printable(f"the column {name!r} {rule.reason}; {flag} reads it as usual"))
    kinds = kinds | {name: rule.kind for name, rule in found.items()}
    return kinds, {name: rule.rule for name, rule in found.items()}


def _with_plan(
    name: str, reading: Reading, sample: Sample, kinds: dict[str, str], given: Mapping[str, Any]
) -> Reading:
    """Return the reading of a table. One that has just a text to go by is read as that text."""
    has_text = "text" in kinds.values()
    if not (used := [column for column, kind in kinds.items() if kind != "id"]):
        raise InputError(f"{name} has no column that is left for features")
    if "tokens" in given and not has_text:
        raise InputError(f"{name} has columns; name the one with the text with --text")
    tokens = given.get("tokens", TRAINING_TOKENS) if has_text else None
    if has_text and len(used) == 1 and not given.get("crosses"):
        plan = Plan(tuple(itertools.starmap(Column, kinds.items()))) if len(kinds) > 1 else None
        return replace(reading, text=(column_key(used[0]),), tokens=tokens, plan=plan)
    kinds, rules = _with_rules(reading, sample, kinds, given)
    plan = make_plan(name, sample, kinds, rules, tokens, reading.day_first)
    crosses = resolved_crosses(plan.columns, given.get("crosses", ()))
    return replace(
        reading,
        numeric=tuple(column_key(each) for each in used if kinds[each] == "number"),
        categorical=tuple(column_key(each) for each in used if kinds[each] != "number"),
        plan=replace(plan, features=given.get("features", "binned"), crosses=crosses),
    )


def _is_utf8(cells: Cells) -> bool:
    raw = b" ".join(map(cells.raw, range(len(cells.starts))))
    return raw.decode("utf-8", "ignore").encode() == raw and b"\0" not in raw


def _for_comparing(
    reading: Reading, sample: Sample, free: list[str], tokens: str, types: Mapping[str, Any]
) -> Reading:
    """Return the reading by which records are compared: their prose, or else all their cells."""
    kinds = find_kinds(sample, free, {})
    for name, place in zip(free, sample.places(free), strict=True):
        if name in types and is_binary(types[name]) and not _is_utf8(sample.cells.column(place)):
            kinds[name] = "category"  # random bytes look like words
    if texts := [name for name in free if kinds[name] == "text"]:
        note(
            f"the corpus is compared by its text in {listed(texts)}; if not, see --text, "
            "--ignore and --categorical"
        )
        keys = tuple(map(column_key, texts))
        return replace(reading, text=keys, tokens=reading.tokens or tokens, categorical=())
    columns = (*reading.categorical, *map(column_key, free))
    ids = [name for name in free if kinds[name] == "id"]
    if len(ids) == 1 and (others := [name for name in columns if name != column_key(ids[0])]):
        values = values_as("category", sample.cells, sample.places(others), Spelling())
        if repeats := len(sample) - np.unique(values, axis=1).shape[1]:
            note(
                f"but for {listed(ids)}, which is compared too, the sample has "
                f"{counted(repeats, 'repeat')}; --id {shlex.quote(ids[0])} would find them"
            )
    return replace(reading, categorical=columns, whole_lists=True)


def _tell_of_uncompared(sampled: SampledBlocks, reading: Reading, others: list[str]) -> None:
    if not others:
        return
    kinds = find_kinds(_parsed(sampled, others, reading), others, {})
    if prose := [name for name in others if kinds[name] == "text"]:
        note(
            f"the corpus is compared by {listed(reading.text)}, and not by its prose in "
            f"{listed(prose)}; --text can be repeated to name them all"
        )


def _tell_of_unused(reading: Reading, given: Mapping[str, Any], unused: list[str]) -> None:
    """Tell of the columns and the options that count for nothing where the row is a text."""
    if given.keys() & {"features", "columns"} or given.get("crosses"):
        raise UsageError(
            "with --text the row is that text, so --features, --column and --cross do not apply; "
            "to use a text beside other columns, pass --column NAME=text instead"
        )
    if reading.categorical:
        warn("--categorical has no effect, as the row is a text; leave out --text to use both")
    if unused:
        note(f"the row is its text, so {listed(unused)} goes unused; without --text it would count")


def _require_records(
    name: str, sampled: SampledBlocks, has_columns: bool, purpose: Purpose
) -> None:
    """Refuse JSON of another shape than records, such as one object that holds a whole table."""
    dialect, block = sampled.blocks[0]
    if dialect.format in ("json", "jsonl") and not has_columns:
        report = BlockReport()
        list(RecordParser(Request(()), dialect).records(block, report))
        for bad in report.bad_lines[:1]:
            if dialect.format == "json" or bad.cause == TOO_DEEP:
                raise ParseError(name, bad.line + 1, bad.cause, bad.text)
    if dialect.format != "jsonl" or (sampled.share < 1 and has_columns):
        return
    lines = re.split(rb"[\r\n]", block.buffer[START : block.stop].tobytes(), maxsplit=2)
    is_one_line = len(sampled.blocks) == 1 and not b"".join(lines[1:]).strip()
    if lines[0].strip() and (not has_columns or (is_one_line and purpose.needs_label)):
        raise InputError(
            f"{name} is no table: its rows must be JSON objects, either one on each line or all "
            "in one array, and `jq -c` can write them so"
        )


def _name_of_all(sources: Sequence[Source]) -> str:
    """Name the input in a message about its columns, which are those of all its files together."""
    if len(sources) == 1:
        return sources[0].name
    return f"the input of {len(sources):,} files"


def _columns_of(
    sources: Sequence[Source],
    reading: Reading,
    sampled: SampledBlocks,
    given: Mapping[str, Any],
    purpose: Purpose,
) -> tuple[Reading, list[str]]:
    """Return the reading with its label and any text, and the columns as they are written."""
    values, types = sampled.first_values(), sampled.types
    chats = [
        column_key(column)
        for column, value in values.items()
        if isinstance(value, Chat) or (column in types and is_chat(types[column]))
    ]
    _require_records(sources[0].name, sampled, bool(values), purpose)
    name = _name_of_all(sources)
    if not (purpose.tokens or reading.text):
        named = [*reading.categorical, *reading.unused, *given.get("columns", ()), *USUAL_LABELS]
        values = with_parts(values, sampled, named)
    if values:
        reading = _with_usual_columns(name, reading, list(values), chats, purpose.tokens)
    if purpose.needs_label and values and not reading.label:
        raise InputError(
            f"{name} has no column called label; name the one to predict with --label. "
            f"It has {listed(list(values))}"
        )
    return reading, list(values)


def _refuse_twins(name: str, sampled: SampledBlocks, free: list[str]) -> None:
    columns = sampled.blocks[0][0].columns
    for key in repeated_keys(columns):
        if key in free and (sampled.types or sampled.has_twins(key)):
            twin = listed(as_spelled([key], columns))
            raise InputError(f"{name}: two columns are called {twin}; --ignore leaves out both")


def _planned(
    sources: Sequence[Source],
    reading: Reading,
    sample: Sample,
    features: list[str],
    given: Mapping[str, Any],
    purpose: Purpose,
) -> Reading | None:
    """Return the reading with a plan, or None if none is wanted or needed."""
    if not asks_for_plan(given, purpose):
        return None
    name = sources[0].name
    given_kinds = _given_kinds(_name_of_all(sources), reading, given, features)
    kinds = find_kinds(sample, features, given_kinds)
    is_asked = purpose.plans != "if needed" or any(map(given.get, (*PLAN_OPTIONS, "tokens")))
    if not (is_asked or _needs_plan(sample, kinds)):
        return None
    for column, kind in kinds.items():
        if kind == "number" and column_key(column) == reading.time:
            kinds[column] = "id"  # later rows will have none of its values
    reading = _with_plan(name, replace(reading, tokens=None), sample, kinds, given)
    return with_time(name, reading, sample, guesses=purpose.plans == "always")


def reading_of_columns(
    sources: Sequence[Source],
    reading: Reading,
    sampled: SampledBlocks,
    given: Mapping[str, Any],
    purpose: Purpose,
) -> tuple[Reading, Sample]:
    """Return the reading of files that have columns, and the sample from which it was inferred."""
    name = sources[0].name
    reading, columns = _columns_of(sources, reading, sampled, given, purpose)
    free = _free_columns(reading, columns)
    is_text = bool(reading.text or (reading.tokens and not asks_for_plan(given, purpose)))
    if is_text and not purpose.tokens:
        unused = [each for each in free if each not in reading.role_columns]
        _tell_of_unused(reading, given, as_spelled(unused, columns))
    if not is_text and not free and not reading.categorical:
        raise InputError(f"{name} has no rows, or no column that is left for features")
    if not is_text:
        _refuse_twins(name, sampled, free)
    wanted = set() if is_text else {*free, *map(column_key, reading.categorical)}
    features = list(
        {key: each.strip() for each in columns if (key := column_key(each)) in wanted}.values()
    )
    sample = _parsed(sampled, features, reading)
    if reading.label and columns:
        reading = with_label_form(reading, sample, purpose.task)
        if sampled.holds_booleans(str(reading.label)):
            reading = replace(reading, label_form="boolean")
    if is_text and purpose.tokens and "text" not in given:
        _tell_of_uncompared(sampled, reading, as_spelled(free, columns))
    if is_text:
        return with_time(name, reading, sample, guesses=False), sample
    if purpose.tokens:
        names = as_spelled(free, columns)
        return _for_comparing(reading, sample, names, purpose.tokens, sampled.types), sample
    if planned := _planned(sources, reading, sample, features, given, purpose):
        return planned, sample
    reading = with_plain_kinds(name, reading, sample, as_spelled(free, columns), sampled)
    return with_time(name, reading, sample, guesses=False), sample


def asks_for_plan(given: Mapping[str, Any], purpose: Purpose) -> bool:
    asked = given.get("features") == "binned" or given.get("columns") or given.get("crosses")
    return bool(asked) or purpose.plans != "never"
