"""Hashing files into a store on Dask.

A row's place in the store is unknown until all before it are counted. So workers first hash each
piece of the input into a small store of its own, inside the output, and then join those into the
output's chunks. Only counts and names pass through the client.
"""

import hashlib
import itertools
import secrets
import time
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, replace
from typing import Any, NamedTuple

from streamhash._support.dask_tasks import Future, check_client, tasks_on
from streamhash.errors import ParseError, StoreError, UsageError
from streamhash.formats.delimited.parser import CutInQuotesError
from streamhash.hashing.hasher import MinHasher
from streamhash.jobs.pipeline import JobOptions, fill_store
from streamhash.jobs.scan.parts import split_source
from streamhash.jobs.scan.tasks import FileCheck
from streamhash.sources.progress import SourceProgress, joined_progress
from streamhash.sources.source import Source
from streamhash.store.backends.storage import Storage
from streamhash.store.dataset import Timings
from streamhash.store.format import Contents
from streamhash.store.joining import ChunkPlan, chunk_plans, joined_layouts
from streamhash.store.transaction import PIECES, Transaction, begin
from streamhash.store.view import finished_manifest

MIN_PIECE_BYTES, _MAX_PIECE_BYTES = 4 << 20, 1 << 30
_PIECES_WANTED = 16  # of each file; not tied to the workers, so that a resumed job cuts alike
_REPORT_SECONDS = 0.5


@dataclass(frozen=True)
class _Piece:
    storage: Storage
    contents: Contents
    timings: Timings


def check(
    client: Any, sources: Sequence[Source], hasher: MinHasher | None, options: JobOptions
) -> None:
    """Refuse what cannot work, before the output is touched."""
    check_client(client)
    for source in sources:
        if source.is_pipe or source.rest:
            raise UsageError(f"a cluster's workers cannot read the pipe {source.name}")
    if options.device == "gpu":
        client.run(_check_gpu, hasher)


def _check_gpu(hasher: MinHasher | None) -> None:
    from streamhash.hashing.cuda import check_gpu

    check_gpu(hasher)


class WorkerSpans(NamedTuple):
    """A source's pieces, and how they are read."""

    spans: list[Source]
    options: JobOptions


def split_for_workers(source: Source, options: JobOptions, check: FileCheck) -> WorkerSpans:
    step = min(max(-(-(source.size or 0) // _PIECES_WANTED), MIN_PIECE_BYTES), _MAX_PIECE_BYTES)
    if source.open_copy:  # which every task would have to make anew
        step = source.size or 0
    spans, dialects = split_source(source, step, check)
    return WorkerSpans(spans, replace(options, scan=replace(options.scan, dialects=dialects)))


def _reporter(topic: str, number: int) -> Callable[[int], None]:
    from distributed import get_worker

    worker = get_worker()
    due = time.monotonic() + _REPORT_SECONDS

    def report(count: int) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + _REPORT_SECONDS
            worker.log_event(topic, (number, count))

    return report


def _hash_piece(
    job: Transaction, source: Source, options: JobOptions, topic: str, number: int
) -> _Piece:
    """Hash one piece into a store of its own, unless an earlier attempt has finished it.

    Each attempt has a folder of its own, and a marker names one that has finished.
    """
    identity = (
        source.path,
        source.member,
        source.size,
        source.stamp,
        source.span,
        options.scan.skip_bad_lines,
        options.scan.label_weights,
        options.scan.reading,
    )
    marker = f"{PIECES}/{hashlib.sha256(repr(identity).encode()).hexdigest()[:24]}"
    with job.writing():
        job.still_owned()
        try:
            folder = job.storage.read(f"{marker}.done").decode()
            timings = Timings()
        except FileNotFoundError:
            folder = f"{marker}-{secrets.token_hex(4)}"
            with begin(job.storage.child(folder), job.hasher, "create") as attempt:
                assert isinstance(attempt, Transaction)
                timings = fill_store(
                    attempt, [source], options, _reporter(topic, number), empty_ok=True
                )
            job.storage.write(f"{marker}.done", folder.encode())
            job.storage.sync()
    storage = job.storage.child(folder)
    return _Piece(storage, finished_manifest(storage)[1], timings)


def _piece_or_fault(*arguments: Any) -> _Piece | ParseError | CutInQuotesError:
    """Hash a piece. A bad line is returned and not raised, since Dask would try again."""
    try:
        return _hash_piece(*arguments)
    except (ParseError, CutInQuotesError) as error:
        return error


def _write_chunk(job: Transaction, plan: ChunkPlan) -> None:
    with job.writing():
        job.still_owned()
        plan.write(job.storage)


def _hash_pieces(
    client: Any,
    job: Transaction,
    splits: Sequence[WorkerSpans],
    on_bytes: Callable[[int], object],
) -> list[_Piece]:
    from distributed import as_completed

    spans = [span for split in splits for span in split.spans]
    topic = f"streamhash-{secrets.token_hex(8)}"
    done = [0] * len(spans)

    def advance(number: int, count: int) -> None:
        done[number] = max(done[number], count)
        on_bytes(sum(done))

    client.subscribe_topic(topic, lambda event: advance(*event[1]))
    pieces: dict[int, _Piece] = {}
    with tasks_on(client) as tasks:
        futures: list[Future] = []
        for split in splits:
            options = tasks.share(split.options)  # once, as a table may have many columns
            for span in split.spans:
                futures.append(
                    tasks.submit(_piece_or_fault, job, span, options, topic, len(futures))
                )
        numbers = {future.key: number for number, future in enumerate(futures)}
        for future in as_completed(futures, loop=client.loop):
            number = numbers[future.key]
            if future.status == "error" or not isinstance(future.result(), _Piece):
                # The pieces before it give its true line, or fail first.
                client.cancel(futures[number + 1 :])
                break
            pieces[number] = future.result()
            advance(number, pieces[number].contents.sources[0].bytes)
        lines = 0
        for number, span in enumerate(spans):
            lines = lines if span.span and span.span[0] else 0
            piece = pieces.get(number) or futures[number].result()
            if isinstance(piece, CutInQuotesError):
                raise CutInQuotesError(span.path)
            if isinstance(piece, ParseError):
                raise ParseError(piece.path, lines + piece.line, piece.cause, piece.text)
            pieces[number] = piece
            lines += pieces[number].contents.sources[0].lines
    client.unsubscribe_topic(topic)
    return [pieces[number] for number in range(len(spans))]


def fill_on_cluster(
    client: Any,
    job: Transaction,
    sources: Sequence[Source],
    options: JobOptions,
    on_bytes: Callable[[int], object],
) -> Timings:
    """Do what `pipeline.fill_store` does, on a cluster. The timings are the workers' sums."""
    if job.job.rows > job.base.rows:
        raise StoreError(
            f"the job on {job.storage.name} was begun without a cluster; resume it the same way"
        )
    check = FileCheck(options.scan)
    splits = [split_for_workers(source, options, check) for source in sources]
    pieces = None
    while pieces is None:
        try:
            pieces = _hash_pieces(client, job, splits, on_bytes)
        except CutInQuotesError as error:  # that file is read in one piece; the others' are kept
            splits = [
                WorkerSpans([source], options) if source.path == error.args[0] else split
                for source, split in zip(sources, splits, strict=True)
            ]

    began = time.perf_counter()
    parts = [(job.storage, job.base), *((piece.storage, piece.contents) for piece in pieces)]
    layouts = joined_layouts(parts, job.hasher)
    calls = [(job, plan) for layout in layouts.values() for plan in chunk_plans(parts, layout)]
    with tasks_on(client) as tasks:
        client.gather([tasks.submit(_write_chunk, *call) for call in calls])
    remaining = (piece.contents.sources[0] for piece in pieces)
    source_progress: list[SourceProgress] = [
        joined_progress(list(itertools.islice(remaining, len(split.spans)))) for split in splits
    ]
    with job.writing():
        job.finish(Contents(layouts, tuple(source_progress)))
    timings = Timings(*map(sum, zip(*(astuple(piece.timings) for piece in pieces), strict=True)))
    return replace(timings, write=timings.write + time.perf_counter() - began)
