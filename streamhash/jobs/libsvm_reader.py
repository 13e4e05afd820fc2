"""The public LibSVM reader."""

from collections.abc import Generator
from dataclasses import replace

from streamhash._support.checks import one_of, thread_count
from streamhash._support.display import parse_size
from streamhash._support.files import StorageOptions
from streamhash.jobs.scan.options import ScanOptions
from streamhash.jobs.scan.row_stats import warn_of_featureless
from streamhash.jobs.scan.scan import Scan
from streamhash.rows import Batch
from streamhash.sources.blocks import MAX_LINE_BYTES
from streamhash.sources.finding import Inputs, find_sources
from streamhash.sources.progress import tell_of_lines


def scan_options(
    on_error: str, threads: int | None, max_line_bytes: int | str, label_weights: bool
) -> ScanOptions:
    return ScanOptions(
        threads=thread_count(threads),
        skip_bad_lines=one_of("on_error", on_error, ("raise", "skip")) == "skip",
        label_weights=bool(label_weights),
        max_line_bytes=parse_size("max_line_bytes", max_line_bytes),
    )


def read_libsvm(
    path: Inputs,
    values: bool = False,
    *,
    on_error: str = "raise",
    threads: int | None = None,
    max_line_bytes: int | str = MAX_LINE_BYTES,
    storage_options: StorageOptions = None,
    label_weights: bool = False,
) -> Generator[Batch]:
    """Read LibSVM files in batches of rows, in bounded memory.

    Parameters
    ----------
    path : path or iterable of paths
        Files, folders, globs, URLs or "-", in order.
    values : bool, default=False
        Read the values too. Those of a repeated id are added up.
    on_error, threads, max_line_bytes, storage_options, label_weights
        As for `hash_files`.

    Returns
    -------
    generator of Batch
        A batch has `indptr` (int64), `ids` (uint64), `values` (float64 or None), `labels`
        (float64), `label_sets`, `qids` and `weights`. A row's ids are as written, ascending and
        distinct, without those whose value is zero.

    Raises
    ------
    ParseError
        At a bad line, unless `on_error="skip"`.
    StreamHashError
        If an input cannot be read.

    Examples
    --------
    >>> sum(len(batch) for batch in sh.read_libsvm("train.svm"))
    300
    """
    options = replace(
        scan_options(on_error, threads, max_line_bytes, label_weights), values=bool(values)
    )
    return read_batches(Scan(find_sources(path, storage_options), options))


def read_batches(scan: Scan[Batch]) -> Generator[Batch]:
    yield from scan.run(lambda: detached)
    tell_of_lines(scan.source_progress)
    if len(scan.source_progress) > 1:
        warn_of_featureless(scan.source_progress)


def detached(batch: Batch) -> Batch:
    """Return a copy of a batch that stays valid when the parser's buffers are used again."""
    values = None if batch.values is None else batch.values.copy()
    return replace(batch, indptr=batch.indptr.copy(), ids=batch.ids.copy(), values=values)
