"""Reading new files in the way of a store or a model."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from streamhash._support.threads import Stop
from streamhash.errors import InputError, UsageError
from streamhash.features.planned.drift import Monitor
from streamhash.features.planned.planning import date_order, resolved_crosses
from streamhash.features.sample import SAMPLE_BYTES, Sample, readable_again, sample_spare_blocks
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
from streamhash.sources.progress import names_of
from streamhash.sources.source import Source

_DRIFT_BYTES = 1 << 20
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


def _sample_of(
    sources: list[Source], reading: Reading, size: int, limit: int
) -> tuple[Sample, bool]:
    """Sample some files, and tell whether they have all the features. If not, the job says so."""
    sampled = sample_spare_blocks(sources, reading, size, limit)
    dialects = {each: without_absent_label(each, reading) for each, _ in sampled.blocks}
    sampled = replace(sampled, blocks=[(dialects[each], block) for each, block in sampled.blocks])
    dialect = sampled.blocks[0][0]
    is_whole = dialect.format in ("json", "jsonl") or not absent_columns(
        feature_columns(reading), dialect
    )
    return sampled.parse(request_for(reading, for_queries=True, is_strict=False)), is_whole


def check_files(
    sources: list[Source], reading: Reading, limit: int, monitor: Monitor | None
) -> tuple[dict[str, bool], list[Source]]:
    """Sample a table's files, and return by name whether their dates have the day first.

    A `monitor` checks the rows too. The sources to use are returned as well.
    """
    orders = dict[str, bool]()
    plan = reading.plan
    sources = list(sources)
    assert plan
    if monitor and monitor.profile:  # which is compared with all the files together
        spare, sources[0] = readable_again(sources[0], SAMPLE_BYTES)
        with suppress(InputError):  # the job will report it in its turn
            sample, has_all = _sample_of([spare, *sources[1:]], reading, _DRIFT_BYTES, limit)
            if has_all or len(sources) > 1:
                monitor.check(names_of(sources), sample, plan)
        monitor = None
    if not (monitor or plan.names("date")):
        return orders, sources
    for number, source in enumerate(sources):
        if number >= _FILES_CHECKED and not orders:
            break
        if source.is_pipe and number:  # which may not be written to before the others are read
            continue
        spare, sources[number] = readable_again(source, SAMPLE_BYTES)
        with suppress(InputError):
            sample, has_all = _sample_of([spare], reading, SAMPLE_BYTES, limit)
            if monitor and has_all:
                monitor.check(source.name, sample, plan)
            if (
                reading.day_first is None
                and (order := date_order(source.name, sample, plan)) is not None
            ):
                orders[source.name] = order
    return orders, sources
