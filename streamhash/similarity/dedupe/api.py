"""The public way to remove near-duplicate records."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from streamhash._support.checks import note, one_of, positive_number, warn
from streamhash._support.display import counted
from streamhash._support.files import (
    PathLike,
    StorageOptions,
    location,
)
from streamhash._support.jit.compiler import Array
from streamhash.errors import InputError, UsageError
from streamhash.formats.arrow.frames import index_columns
from streamhash.formats.reading import (
    PLAN_OPTIONS,
    USUAL_LABELS,
    ReadingOptions,
    checked_options,
)
from streamhash.hashing.encoder import MAX_FEATURES
from streamhash.jobs.copying.writing import Destinations, refuse_inputs
from streamhash.jobs.paths import are_paths
from streamhash.jobs.pipeline import job_options
from streamhash.jobs.spooling import spooled_records
from streamhash.similarity.dedupe.boilerplate import MODES, CommonLine
from streamhash.similarity.dedupe.decisions import NO_DROPS
from streamhash.similarity.dedupe.job import Job, Outcome, run_locally
from streamhash.similarity.dedupe.planning import Wanted, plan_job
from streamhash.similarity.dedupe.queries import Benchmark
from streamhash.similarity.dedupe.report import (
    Family,
    largest_families,
    warn_of_large_family,
    write_report,
)
from streamhash.sources.blocks import MAX_LINE_BYTES
from streamhash.store.dataset import Dataset
from streamhash.writers.destinations import file_output

if TYPE_CHECKING:
    from distributed import Client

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
        For each dropped row, the kept one that it resembles, or -1 for a row of `against` and for
        one that it contains.
    resemblances : ndarray
        For each dropped row, its resemblance to that one, or the share of it that it contains.
    families : list
        The largest few, each with its `kept_row`, how many were `dropped` for it, how many of
        those were `unequal` to it, and the first `words` of one.
    compared : str
        How the records were read.
    containing : ndarray
        The dropped rows that contain a record of `containing`.
    conflicts : ndarray
        The dropped rows that have another label than the one that is kept for them.
    benchmarks : list
        For each file of `containing`: its `path` and number of `records`, the `fields` that were
        read and the `unread_fields`, how many `queries` were looked for and `found`, and how many
        texts were not, as they are `too_short` or `templates`.
    boilerplate_lines : int
        How many distinct lines were left out.
    commonest_lines : list
        A few of those, each with its number of `records` and its `text`.
    """

    rows: int
    dropped: Array
    kept_for: Array
    resemblances: Array
    families: list[Family]
    compared: str
    containing: Array = field(default_factory=NO_DROPS.rows.copy)
    conflicts: Array = field(default_factory=NO_DROPS.rows.copy)
    benchmarks: Sequence[Benchmark] = ()
    boilerplate_lines: int = 0
    commonest_lines: Sequence[CommonLine] = ()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Older pickles lack the fields that have defaults."""
        vars(self).update({"containing": NO_DROPS.rows, "conflicts": NO_DROPS.rows} | state)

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
    containing: Any = None,
    boilerplate: str = "keep",
    dropped: PathLike | None = None,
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
        A file or a URL for the kept records, or with a trailing slash a folder that mirrors the
        input's. By default nothing is written.
    threshold : float, default=0.8
        The share of their features that two records must have in common.
    keep : str, default="first"
        Which of the duplicates stays: "first", "longest", or "max:COLUMN". With "all", only
        `against` and `containing` drop records.
    against : path, list of paths or Dataset, optional
        Also drop what resembles a record of these files, or a row of this store. A store has only
        codes, so for its rows the resemblance is an estimate.
    containing : path, list or data frame, optional
        Also drop what has one of these texts inside it, whatever its case, spacing or punctuation.
        Each turn, element and field of prose in their records is a text of its own.
    boilerplate : {"keep", "ignore", "strip"}, default="keep"
        With "ignore", records are compared without the lines that many different ones have. With
        "strip", the kept records are also written without them.
    dropped : path, optional
        Where the dropped records are written, as they were read.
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
    rule, _, column = keep.partition(":")
    if rule not in ("first", "longest", "max", "all") or bool(column) != (rule == "max"):
        raise UsageError(f"keep must be first, longest, max:COLUMN or all, not {keep!r}")
    if rule == "all" and against is None and containing is None:
        raise UsageError("keep='all' would drop nothing; add containing or against")
    given = checked_options(reading)
    if planned := given.keys() & set(PLAN_OPTIONS):
        raise UsageError(
            f"dedupe compares cells as they are written, so it takes no {min(planned)}"
        )
    if "label" in given:  # a row's group is where the job looks for its label
        given["group"] = given["label"]
    if column:
        given["label"] = column
    if (output is not None or dropped is not None) and (
        index := index_columns(data)
    ):  # which is copied, and not compared
        given["ignore"] = (*given.get("ignore", ()), *index)
    options = job_options(
        on_error=on_error,
        threads=1 if client and threads is None else threads,
        max_line_bytes=max_line_bytes,
        max_features=max_features,
        label_weights=label_weights,
        memory=memory,
        **given,
    )
    listing = None if report is None else location(report)
    destinations = Destinations.named(output, dropped, storage_options)
    with ExitStack() as stack:
        if not are_paths(data, "paths or texts"):
            if client is not None:
                raise UsageError("a cluster de-duplicates files, and not rows in memory")
            data = _as_file(data, options.given, destinations.are_any, stack)
            if data is None and destinations.are_any:
                raise InputError("there are no rows to write")
            if data is None:
                return Deduplication(0, *NO_DROPS, [], "no rows")
        elif isinstance(data, list | tuple) and output is None and isinstance(data[0], str):
            note("each of these strings names a file, so the files are de-duplicated")
        if containing is not None and not are_paths(containing, "paths or texts"):
            containing = spooled_records(containing, (), stack, is_copied=False)
            if containing is None:
                raise InputError("containing has no rows")
        wanted = Wanted(
            threshold=positive_number("threshold", threshold, 1),
            keep=rule,
            hashing={"scheme": scheme, "k": k, "seed": seed},
            against=against,
            containing=containing,
            destinations=destinations,
            boilerplate=one_of("boilerplate", boilerplate, MODES),
            with_ids=listing is not None,
            progress=progress,
        )
        job = plan_job(data, wanted, options, storage_options)
        refuse_inputs([output, dropped, listing], job.all_sources)
        outcome = _run(job, client, listing, storage_options, stack)
    result = _result(outcome, job)
    _warn_of(result, job, knows_scheme=scheme is not None)
    if len(chats := outcome.findings.other_chats):
        warn(
            f"{counted(len(chats), 'conversation')} went for resembling another, though each has "
            f"words of its own; the first is row {chats[0]:,}. If they only share a long passage, "
            "raise --threshold"
        )
    return result


def _as_file(rows: Any, given: Mapping[str, Any], is_copied: bool, stack: ExitStack) -> Path | None:
    """Write rows in memory to a temporary file, or return None if there are none."""
    texts = given.get("text", ())
    wanted = []
    if texts and not is_copied:
        wanted = [*texts, *filter(None, map(given.get, ("label", "id", "group"))), *USUAL_LABELS]
    return spooled_records(rows, texts, stack, is_copied=is_copied, wanted=wanted, compares=True)


def _run(
    job: Job, client: Any, listing: str | None, storage_options: StorageOptions, stack: ExitStack
) -> Outcome:
    file = stack.enter_context(file_output(listing, storage_options)) if listing else None
    if client is None:
        outcome = run_locally(job, stack)
    else:
        from streamhash.similarity.dedupe.cluster import run_on_cluster

        outcome = run_on_cluster(client, job, stack)
    if file:
        write_report(
            file, outcome.findings, outcome.names, job.queries.names if job.queries else ()
        )
    return outcome


def _result(outcome: Outcome, job: Job) -> Deduplication:
    duplicates, conflicts, containing, first, seen, _ = outcome.findings
    order = np.append(duplicates.rows, containing.rows).argsort()
    kept_for = np.append(
        np.maximum(duplicates.kept_rows - first, -1), np.full(len(containing.rows), -1)
    )
    families = largest_families(duplicates, first)
    return Deduplication(
        rows=outcome.rows,
        dropped=outcome.findings.dropped,
        kept_for=kept_for[order],
        resemblances=np.append(duplicates.resemblances, containing.resemblances)[order],
        families=[each._replace(words=outcome.words[row]) for row, each in families.items()],
        compared=str(job.files.options.scan.reading),
        containing=containing.rows - first,
        conflicts=duplicates.rows[conflicts] - first,
        benchmarks=job.queries.accounts(seen.queries) if job.queries else [],
        boilerplate_lines=len(outcome.boilerplate.keys) if outcome.boilerplate else 0,
        commonest_lines=sorted(seen.lines.values(), reverse=True),
    )


def _warn_of(result: Deduplication, job: Job, knows_scheme: bool) -> None:
    """Warn of drops that were probably not meant."""
    copies = np.count_nonzero(result.kept_for >= 0)
    are_all_alike = copies >= _NEARLY_ALL * max(result.rows, _MANY_ROWS)
    if job.files.options.scan.reading.is_libsvm and not knows_scheme and are_all_alike:
        warn("nearly all rows have the same ids; if their values matter, pass --scheme weighted")
        return
    warn_of_large_family(result.families, result.rows)
    if count := len(result.conflicts):
        warn(
            f"{count:,} of the {copies:,} dropped copies had another label than the record that "
            f"was kept, the first of them row {result.conflicts[0]:,}; --report marks them"
        )
