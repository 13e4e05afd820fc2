"""The public way to remove near-duplicate records."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from streamhash._support.checks import memory_budget, note, one_of, positive_number, warn
from streamhash._support.files import (
    PathLike,
    StorageOptions,
    display_name,
    is_url,
    location,
    temporary_folder,
)
from streamhash._support.jit.compiler import Array
from streamhash.errors import InputError, UsageError
from streamhash.features.inference.columns import Purpose
from streamhash.features.sample import SAMPLE_BYTES
from streamhash.formats.reading import LINE_ID, PLAN_OPTIONS, ReadingOptions, checked_options
from streamhash.hashing.encoder import MAX_FEATURES
from streamhash.hashing.hasher import MinHasher, differences
from streamhash.jobs.pipeline import JobOptions, job_options_among
from streamhash.jobs.queries import stored_view_of
from streamhash.jobs.sampling import sample_rows
from streamhash.similarity.dedupe.in_memory import are_files, written
from streamhash.similarity.dedupe.job import Files, Job, run_locally
from streamhash.similarity.dedupe.report import Family, warn_of_large_family, write_report
from streamhash.similarity.dedupe.sketches import Comparison
from streamhash.sources.blocks import MAX_LINE_BYTES
from streamhash.sources.compressed.compression import text_output
from streamhash.sources.source import Source
from streamhash.store.dataset import Dataset
from streamhash.store.guard import refuse_part_of_a_store
from streamhash.store.view import View

if TYPE_CHECKING:
    from distributed import Client

_TOKENS, _CODES = "terms:3", 256
_COMMON_SHARE, _LEAST_COMMON = 0.25, 3  # of a table's sampled rows
_NEARLY_ALL, _MANY_ROWS = 0.9, 100


@dataclass(frozen=True, eq=False)
class Deduplication:
    """What `dedupe` kept and dropped. Rows count from 0, and skipped bad lines have no number.

    Attributes
    ----------
    rows : int
        How many records there were.
    kept, dropped : ndarray
        Their row numbers, in ascending order.
    kept_for : ndarray
        For each dropped row, the kept one that it resembles, or -1 for a row of `against`.
    resemblances : ndarray
        For each dropped row, its resemblance to that one.
    families : list
        The largest few, each with its `kept_row`, how many were `dropped` for it, how many of
        those were `unequal` to it, and the first `words` of one.
    compared : str
        How the records were read.
    """

    rows: int
    dropped: Array
    kept_for: Array
    resemblances: Array
    families: list[Family]
    compared: str

    @property
    def kept(self) -> Array:
        return np.delete(np.arange(self.rows), self.dropped)


def dedupe(
    data: Any,
    output: PathLike | None = None,
    *,
    threshold: float = 0.8,
    keep: str = "first",
    against: Dataset | PathLike | Sequence[PathLike] | None = None,
    report: PathLike | None = None,
    scheme: str | None = None,
    k: int | None = None,
    seed: int | None = None,
    memory: int | str | None = None,
    threads: int | None = None,
    progress: bool = False,
    client: "Client | None" = None,
    on_error: str = "raise",
    max_line_bytes: int | str = MAX_LINE_BYTES,
    max_features: int = MAX_FEATURES,
    label_weights: bool = False,
    storage_options: StorageOptions = None,
    **reading: Unpack[ReadingOptions],
) -> Deduplication:
    """Find the records that nearly repeat another, and write those that remain.

    Hashes find the candidates. A record is dropped only if its exact resemblance to a kept one
    reaches the threshold.

    Parameters
    ----------
    data : path, list or data frame
        Files as `hash_files` takes them, texts, mappings, or a table of pandas, Polars or Arrow.
        A list of strings is taken for files only if each of them names one.
    output : path, optional
        A file for the kept records, or with a trailing slash a folder that mirrors the input's.
        By default nothing is written.
    threshold : float, default=0.8
        The share of their features that two records must have in common.
    keep : str, default="first"
        Which of the duplicates stays: "first", "longest", or "max:COLUMN".
    against : path, list of paths or Dataset, optional
        Also drop what resembles a record of these files, or a row of this store. A store has only
        codes, so for its rows the resemblance is an estimate.
    report : path, optional
        A TSV file that lists each dropped record and the one that it resembles.
    scheme : {"fast", "weighted"}, optional
        Whether only the features count, as by default, or their values too.
    k, seed : int, optional
        The number of codes that find the candidates, by default 256, and their seed.
    memory : int or str, optional
        The budget in bytes, or a size like "2G". It does not change the result.
    client : distributed.Client, optional
        A Dask cluster that does the job on files, with the same result.
    threads, progress, on_error, max_line_bytes, max_features, label_weights, storage_options
        As for `hash_files`.
    **reading
        `text` and the other reading options of `hash_files`. By default a column called "text"
        is compared, or else the columns of prose, or else all the cells.

    Returns
    -------
    Deduplication
        The numbers of the `kept` and the `dropped` rows, and more.

    Raises
    ------
    ValueError
        If an argument is out of range, or contradicts another.
    StreamHashError
        If the input cannot be read, or the output cannot be written.

    Examples
    --------
    >>> result = sh.dedupe(["What is 12 + 4?", "what is 12 - 4", "WHAT is 12 + 4"])
    >>> result.kept.tolist(), result.dropped.tolist()
    ([0, 1], [2])
    """
    arguments = dict(locals()) | checked_options(reading)
    positive_number("threshold", threshold, 1)
    rule, _, column = keep.partition(":")
    if rule not in ("first", "longest", "max") or bool(column) != (rule == "max"):
        raise UsageError(f"keep must be first, longest or max:COLUMN, not {keep!r}")
    options = job_options_among(arguments | ({"label": column} if column else {}))
    if given := options.given.keys() & set(PLAN_OPTIONS):
        raise UsageError(f"dedupe compares cells as they are written, so it takes no {min(given)}")
    target, listing = (None if each is None else location(each) for each in (output, report))
    with ExitStack() as stack:
        if not are_files(data):
            if client is not None:
                raise UsageError("a cluster de-duplicates files, and not rows in memory")
            texts = options.given.get("text", ())
            folder = stack.enter_context(temporary_folder())
            wanted = (
                [*texts, *filter(None, [column, options.given.get("id")])]
                if texts and target is None
                else []
            )
            if (data := written(data, folder, texts, wanted)) is None:
                if target is not None:
                    raise InputError("there are no rows to write")
                return Deduplication(
                    0, np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0), [], "no rows"
                )
        elif isinstance(data, list | tuple) and target is None and isinstance(data[0], str):
            note("each of these strings names a file, so the files are de-duplicated")
        job = _job(data, against, options, rule, target, listing is not None, arguments)
        _check_outputs(job, listing)
        file = stack.enter_context(text_output(listing)) if listing else None
        if client is None:
            outcome = run_locally(job, stack)
        else:
            from streamhash.similarity.dedupe.cluster import run_on_cluster

            outcome = run_on_cluster(client, job, stack)
        (dropped, kept_for, figures), first, rows, families, names = outcome
        if file:
            write_report(file, outcome.drops, names, first)
    own = job.files.options.scan.reading
    if (
        own.is_libsvm
        and not scheme
        and np.count_nonzero(kept_for >= first) >= _NEARLY_ALL * max(rows, _MANY_ROWS)
    ):
        warn("nearly all rows have the same ids; if their values matter, pass --scheme weighted")
    else:
        warn_of_large_family(families, rows)
    return Deduplication(
        rows, dropped - first, np.maximum(kept_for - first, -1), figures, families, str(own)
    )


def _check_outputs(job: Job, listing: str | None) -> None:
    against = job.against.sources if isinstance(job.against, Files) else ()
    inputs = [each.path for each in (*job.files.sources, *against) if not is_url(each.path)]
    for path in filter(None, (job.output, listing)):
        if Path(path).is_file() and any(
            Path(each).is_file() and Path(path).samefile(each) for each in inputs
        ):
            raise UsageError(f"the output {display_name(path)} is also an input; it was left alone")
        refuse_part_of_a_store(Path(path))


def _hasher(arguments: Mapping[str, Any], stored: View | None) -> MinHasher:
    settings = {
        name: arguments[name] for name in ("scheme", "k", "seed") if arguments[name] is not None
    }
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


def _for_sketching(options: JobOptions, rule: str, with_ids: bool) -> JobOptions:
    """Return the options that read no label and no id but those that the job needs."""
    reading = options.scan.reading
    label = reading.label if rule == "max" else None
    row_id = (reading.id or LINE_ID) if with_ids else None
    ignore = tuple(each for each in reading.unused if each != label)
    reading = replace(
        reading, id=row_id, label=label, ignore=ignore, named_labels=None, label_form=None
    )
    return replace(options, scan=replace(options.scan, reading=reading, measures=rule == "longest"))


def _common_cells(options: JobOptions, sources: Sequence[Source]) -> tuple[Array, list[Source]]:
    sample, _, sources = sample_rows(sources, options.scan, SAMPLE_BYTES)
    ids, counts = np.unique(sample.ids, return_counts=True)
    return ids[counts >= max(_COMMON_SHARE * len(sample), _LEAST_COMMON)], sources


def _job(
    data: Any,
    against: Any,
    options: JobOptions,
    rule: str,
    output: str | None,
    with_ids: bool,
    arguments: Mapping[str, Any],
) -> Job:
    remote, other, common = arguments["storage_options"], None, None
    stored = None if against is None else stored_view_of(against, remote)
    hasher = _hasher(arguments, stored)
    known = None if stored is None else stored.reading
    sources = options.find_sources(data, remote, known)
    own, sources, _ = options.with_sample(sources, known, Purpose(tokens=_TOKENS, for_queries=True))
    reading = own.scan.reading
    if rule == "max" and not (reading.text or reading.is_table):
        raise UsageError("these records have no columns, so none can say which to keep")
    if reading.is_table and stored is None:
        common, sources = _common_cells(own, sources)
    if against is not None and stored is None:
        named = {
            name: each
            for name, each in options.given.items()
            if name in ("format", "header", "encoding")
        }
        plain = replace(options, given=named)
        others = plain.find_sources(against, remote, reading)
        theirs, others = plain.with_reading(others, reading.for_storing, for_queries=True)
        other = Files(others, _for_sketching(theirs, "first", with_ids))
    comparison = Comparison(hasher, arguments["threshold"], rule, common, stored is not None)
    files = Files(sources, _for_sketching(own, rule, with_ids))
    memory = memory_budget(arguments["memory"])
    return Job(
        comparison,
        files,
        stored if other is None else other,
        output,
        with_ids,
        memory,
        arguments["progress"],
    )
