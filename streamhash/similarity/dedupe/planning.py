"""From what a caller wants of `dedupe` to its job: what is read, and how it is compared."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamhash._support.checks import memory_budget, note, one_of, warn
from streamhash._support.files import StorageOptions
from streamhash._support.jit import Array
from streamhash.errors import InputError, UsageError
from streamhash.features.inference.columns import Purpose
from streamhash.features.sample import SAMPLE_BYTES, readable_again, sample_spare_blocks
from streamhash.formats.cells import CellTable
from streamhash.formats.columns import Request, column_key
from streamhash.formats.reading import LINE_ID, Reading
from streamhash.hashing.hasher import MinHasher, differences
from streamhash.jobs.copying.reading import Files
from streamhash.jobs.copying.writing import Destinations
from streamhash.jobs.pipeline import JobOptions
from streamhash.jobs.queries import stored_view_of
from streamhash.jobs.sampling import sample_rows
from streamhash.similarity.dedupe.boilerplate import warn_of_boilerplate
from streamhash.similarity.dedupe.job import Job
from streamhash.similarity.dedupe.queries import read_queries
from streamhash.similarity.dedupe.sketches import Comparison
from streamhash.sources.source import Source
from streamhash.store.view import View

_TOKENS, _CODES = "terms:3", 256
_COMMON_SHARE, _LEAST_COMMON = 0.25, 3  # of a table's sampled rows


@dataclass(frozen=True)
class Wanted:
    """The arguments of `dedupe` that do not say how files are read."""

    threshold: float
    keep: str
    hashing: Mapping[str, Any]  # the hasher's settings, or None for those that were not given
    against: Any
    containing: Any
    destinations: Destinations
    boilerplate: str
    with_ids: bool
    progress: bool


def _hasher(hashing: Mapping[str, Any], stored: View | None) -> MinHasher:
    settings = {name: value for name, value in hashing.items() if value is not None}
    if stored is None:
        one_of("scheme", settings.get("scheme"), (None, "fast", "weighted"))
        return replace(MinHasher(_CODES), **settings)
    if found := differences(replace(stored.hasher, **settings), stored.hasher):
        raise UsageError(f"{stored.name} was hashed with {found}")
    if (stored.k, stored.b) != (stored.hasher.k, stored.hasher.b):
        raise UsageError("against takes a store with all of its codes")
    note(
        f"{stored.name} has only codes, so a resemblance to its rows is an estimate; with "
        "--against FILES it is exact"
    )
    return stored.hasher


def _warn_of_tokens(stored: View) -> None:
    if (tokens := stored.reading.tokens) not in (None, _TOKENS):
        warn(
            f"{stored.name} has the tokens {tokens}, so all records are compared by those, and not "
            f"by dedupe's own {_TOKENS}, which may drop others; `streamhash hash --tokens "
            f"{_TOKENS}` makes a store that agrees, and --tokens {tokens} here says that this is "
            "meant"
        )


def _for_sketching(
    files: Files, comparison: Comparison, with_ids: bool, keeps_label: bool
) -> Files:
    """Return files of which only that is read which the job needs."""
    reading = files.options.scan.reading
    label = reading.label if keeps_label or reading.format == "vw" else None
    reading = replace(
        reading,
        id=(reading.id or LINE_ID) if with_ids else None,
        label=label,
        ignore=tuple(each for each in reading.unused if each != label),
        named_labels=None,
        label_form="rank" if keeps_label else None,
    )
    tokenises = comparison.compares and not comparison.texts
    return files.scanning(reading=reading, keeps_texts=True, tokenises=tokenises)


def _common_cells(options: JobOptions, sources: Sequence[Source]) -> tuple[Array, list[Source]]:
    sample, _, sources = sample_rows(sources, options.scan, SAMPLE_BYTES)
    ids, counts = np.unique(sample.ids, return_counts=True)
    return ids[counts >= max(_COMMON_SHARE * len(sample), _LEAST_COMMON)], sources


def _sampled_texts(files: Files) -> tuple[CellTable, Files]:
    """Return the texts of a sample, and the files to use from then on."""
    scan, sources = files.options.scan, files.sources
    request = Request(scan.reading.text, revision=scan.reading.revision or 1)
    spare, first = readable_again(sources[0], SAMPLE_BYTES)
    cells = CellTable.of([], 0, len(request.names))
    with suppress(InputError):  # which the job will report
        sampled = sample_spare_blocks(
            [spare, *sources[1:]], scan.reading, SAMPLE_BYTES, scan.max_line_bytes, request=request
        )
        cells = sampled.parse(request).cells
    return cells, files._replace(sources=[first, *sources[1:]])


def _files_against(
    inputs: Any, hasher: MinHasher, options: JobOptions, reading: Reading, remote: StorageOptions
) -> Files:
    """Find the files that the input is held against, which are read as that is."""
    named = {
        name: options.given[name]
        for name in ("format", "header", "encoding")
        if name in options.given
    }
    options = replace(options, given=named)
    sources = options.find_sources(inputs, remote, reading)
    known = replace(reading.for_storing, group=None)
    options, sources = options.with_reading(sources, known, for_queries=True)
    return Files(sources, hasher, options)


def plan_job(data: Any, wanted: Wanted, given: JobOptions, remote: StorageOptions) -> Job:
    """Look at the inputs, and settle how they are read and compared."""
    stored = None if wanted.against is None else stored_view_of(wanted.against, remote)
    hasher, known = _hasher(wanted.hashing, stored), None
    if stored is not None:
        known = replace(stored.reading, group=stored.reading.label)
        if "tokens" not in given.given:
            _warn_of_tokens(stored)
    sources = given.find_sources(data, remote, known)
    options, sources, _ = given.with_sample(
        sources, known, Purpose(tokens=_TOKENS, for_queries=True)
    )
    reading, common = options.scan.reading, None
    if wanted.keep == "max" and not (reading.text or reading.is_table):
        raise UsageError("these records have no columns, so none can say which to keep")
    if wanted.containing is not None and not (reading.tokens or reading.is_table):
        raise UsageError(f"--containing looks into texts, and these are {reading}")
    if wanted.boilerplate != "keep" and not reading.tokens:
        raise UsageError(f"--boilerplate is for texts, and these are {reading}; see --text")
    if wanted.boilerplate != "keep" and stored is not None:
        raise UsageError("a store has no lines, so --boilerplate needs --against FILES")
    if reading.is_table and stored is None:
        common, sources = _common_cells(options, sources)
    comparison = Comparison(
        hasher,
        wanted.threshold,
        wanted.keep,
        common,
        has_store=stored is not None,
        texts=max(len(reading.text), 1) if reading.tokens and stored is None else 0,
        compares=wanted.keep != "all" or wanted.against is not None,
    )
    files = _for_sketching(
        Files(sources, hasher, options), comparison, wanted.with_ids, wanted.keep == "max"
    )
    if wanted.containing is not None and "text" not in given.given:
        ignored = frozenset(map(column_key, reading.ignore))
        files = files.scanning(keeps_strings=True, unsearched=ignored)
    destinations, memory = wanted.destinations, memory_budget(given.memory)
    if wanted.boilerplate == "keep" and reading.text and comparison.compares and stored is None:
        texts, files = _sampled_texts(files)
        if len((boilerplate := warn_of_boilerplate(texts, memory)).keys):
            destinations = replace(destinations, shorten=boilerplate.stripped)
    against: Files | View | None = stored
    if wanted.against is not None and stored is None:
        others = _files_against(wanted.against, hasher, given, reading, remote)
        against = _for_sketching(others, comparison, wanted.with_ids, keeps_label=False)
    return Job(
        comparison,
        files.scanning(keeps_records=True, compares_records=True),
        against,
        None if wanted.containing is None else read_queries(wanted.containing, given, remote),
        destinations,
        wanted.with_ids,
        memory,
        wanted.progress,
        wanted.boilerplate,
    )
