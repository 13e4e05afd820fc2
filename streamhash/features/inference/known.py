"""Reading new files in the way of a store or a model."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from streamhash._support.threads import Stop
from streamhash.errors import InputError, UsageError
from streamhash.features.planned.checks import KnownIds, warn_of_changes
from streamhash.features.planned.planning import date_order, resolved_crosses
from streamhash.features.sample import SAMPLE_BYTES, readable_again, sample_spare_blocks
from streamhash.formats.column_checks import absent_columns
from streamhash.formats.columns import column_key
from streamhash.formats.data_file import open_data_file, without_absent_label
from streamhash.formats.plan import Plan
from streamhash.formats.reading import (
    LIBSVM,
    PLAN_OPTIONS,
    ROLE_OPTIONS,
    TRAINING_TOKENS,
    Reading,
    feature_columns,
)
from streamhash.formats.records import request_for
from streamhash.sources.source import Source

_FILES_CHECKED = 16  # of a job's files, unless they have dates that can be read in two ways


def _check_plan_options(known: Reading, given: Mapping[str, Any]) -> None:
    plan = known.plan or Plan((), "plain")
    kinds = known.kinds
    asked = {(column_key(name), kind) for name, kind in given.get("columns", {}).items()}
    crosses = plan.crosses
    if given.get("crosses") is not None:
        crosses = resolved_crosses(plan.columns, given["crosses"])
    if (
        (known.is_table and given.get("features", plan.features) != plan.features)
        or not asked <= {(column_key(name), kind) for name, kind in kinds.items()}
        or crosses != plan.crosses
    ):
        raise UsageError(f"the codes are those of {known}, and its features cannot change")


def continued_reading(known: Reading, given: Mapping[str, Any]) -> Reading:
    """Return a store's or a model's own reading, for files that may be written in another way."""
    _check_plan_options(known, given)
    given = {name: value for name, value in given.items() if name not in PLAN_OPTIONS}
    if known.plan and known.is_table and given.get("tokens") == known.plan.tokens:
        given.pop("tokens", None)
    for name in ROLE_OPTIONS:
        given |= {name: column_key(given[name])} if given.get(name) else {}
    if given.get("time", known.time) != known.time:
        given["time_parts"] = ()
    if given.get("time") and given["time"] != known.time:
        given["time_is_date"] = {column_key(name): kind for name, kind in known.kinds.items()}.get(
            given["time"]
        ) == "date"
    ignore = tuple(dict.fromkeys([*known.ignore, *map(column_key, given.get("ignore", ()))]))
    reading = replace(known, **{**given, "ignore": ignore, "categorical": known.categorical})
    if known.format == "files" != reading.format:  # those columns came from the files' paths
        reading = replace(
            reading,
            **{name: given.get(name, vars(LIBSVM)[name]) for name in ("text", "label", "id")},
        )
    elif reading.format == "files" != known.format:
        reading = as_documents(replace(reading, label=given.get("label"), id=given.get("id")), None)
    wants_columns = known.is_libsvm and (
        reading.text or reading.label or reading.format not in (None, "libsvm")
    )
    if (
        reading.features != known.features
        or wants_columns
        or not set(map(column_key, given.get("categorical", ()))) <= set(known.categorical)
    ):
        raise UsageError(f"the codes are those of {known}, and that cannot change")
    return reading


def as_documents(reading: Reading, tokens: str | None) -> Reading:
    label = reading.label or (None if tokens else "folder")
    return replace(
        reading,
        text=("text",),
        tokens=reading.tokens or tokens or TRAINING_TOKENS,
        label=label,
        id=reading.id or "path",
    )


def features_present(sources: Sequence[Source], reading: Reading, limit: int) -> frozenset[str]:
    """Return the feature columns that some file has. As a rule the first or the last has all."""
    absent = features = feature_columns(reading)
    for source in (sources[-1], *sources[:-1]):
        if absent and not source.is_pipe:
            with (
                suppress(InputError),  # the job will report it in its turn
                open_data_file(source, reading, Stop(), max_line_bytes=limit) as opened,
            ):
                absent = absent_columns(absent, opened.dialect)
    return frozenset(features) - set(absent)


def _check_file(
    source: Source, reading: Reading, plan: Plan, limit: int, warns: bool, knows: KnownIds | None
) -> bool | None:
    sampled = sample_spare_blocks([source], reading, SAMPLE_BYTES, limit)
    dialects = {each: without_absent_label(each, reading) for each, _ in sampled.blocks}
    sampled = replace(sampled, blocks=[(dialects[each], block) for each, block in sampled.blocks])
    dialect = sampled.blocks[0][0]
    if dialect.format not in ("json", "jsonl") and absent_columns(
        feature_columns(reading), dialect
    ):
        warns = False  # the job will tell of that
    sample = sampled.parse(request_for(reading, for_queries=True, is_strict=False))
    if warns:
        warn_of_changes(source.name, sample, plan, knows)
    return date_order(source.name, sample, plan) if reading.day_first is None else None


def check_files(
    sources: list[Source], reading: Reading, limit: int, warns: bool, knows: KnownIds | None
) -> tuple[dict[str, bool], list[Source]]:
    """Sample a table's files, and return by name whether their dates have the day first.

    If it `warns`, that is of files unlike the plan's sample. The sources to use are returned too.
    """
    orders = dict[str, bool]()
    plan = reading.plan
    sources = list(sources)
    assert plan
    for number, source in enumerate(sources if warns or plan.names("date") else ()):
        if number >= _FILES_CHECKED and not orders:
            break
        if source.is_pipe and number:  # which may not be written to before the others are read
            continue
        spare, sources[number] = readable_again(source, SAMPLE_BYTES)
        with suppress(InputError):  # the job will report it in its turn
            if (order := _check_file(spare, reading, plan, limit, warns, knows)) is not None:
                orders[source.name] = order
    return orders, sources
