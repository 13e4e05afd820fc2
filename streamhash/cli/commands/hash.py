"""The `hash` command."""

from argparse import Namespace
from dataclasses import asdict
from typing import Any

from streamhash._support.checks import thread_count, warn
from streamhash._support.dask_tasks import connect
from streamhash._support.display import format_size, only_if
from streamhash.cli.console import (
    flags,
    given_hasher,
    given_options,
    hasher_flags,
    plan_flags,
    plan_summary,
    report,
    show_progress,
)
from streamhash.formats.libsvm.diagnosis import LABEL_WEIGHT
from streamhash.hashing.hasher import settings_of
from streamhash.hashing.schemes import scheme_of
from streamhash.jobs.pipeline import limiting_stage
from streamhash.jobs.scan.row_stats import look_like_weights
from streamhash.jobs.stores import hash_sources
from streamhash.sources.progress import total_stats
from streamhash.store.backends.storage import open_storage
from streamhash.store.dataset import Dataset
from streamhash.store.inspection import stored_bytes
from streamhash.store.view import finished_manifest
from streamhash.store_files import settle_coding

_STAGES = {"read": "reading", "parse": "parsing", "hash": "hashing", "write": "writing"}
_LIMITS = _STAGES | {"compile": "compiling"}
_NOTICEABLE_BYTES = 512 << 10  # a smaller store is mostly padding, and does no harm


def _warn_if_larger(data: Dataset, summary: dict[str, Any]) -> None:
    stored = summary["output_bytes"] * summary["new_rows"] / len(data)
    text = summary["text_bytes"]
    if stored > max(text, _NOTICEABLE_BYTES) and not scheme_of(data.hasher).uses_values:
        warn(
            f"the store is larger than the text ({format_size(stored)} for {format_size(text)}), "
            f"as every row takes {data.k:,} codes however short it is; --scheme sparse keeps "
            "only what a row fills, and `streamhash train FILES` chooses for itself"
        )


def run(args: Namespace) -> None:
    storage = open_storage(args.output, args.storage_options)
    options = given_options(args)
    options, sources, hasher = settle_coding(
        args.inputs,
        storage,
        given_hasher(args, "seed"),
        args.mode,
        options,
        args.storage_options,
        is_auto=args.scheme == "auto",
        standardize=args.standardize,
    )
    with connect(args.scheduler) as client:
        data = hash_sources(sources, storage, hasher, args.mode, options, show_progress(), client)
    assert data.timings
    contents = finished_manifest(storage)[1]
    source_progress = contents.sources[contents.last_job :]
    seconds = asdict(data.timings)
    stats = total_stats(source_progress)
    threads = 1 if args.scheduler else thread_count(args.threads)
    is_one_stream = len(sources) == 1 and source_progress[0].bytes != source_progress[0].text.length
    shared_reading = not (is_one_stream or any(source.is_pipe for source in sources))
    summary = {
        "rows": len(data),
        "new_rows": sum(progress.rows for progress in source_progress),
        "skipped_lines": sum(progress.skipped_lines for progress in source_progress),
        "unlabelled_rows": stats.unlabelled_rows,
        "input_bytes": sum(progress.bytes for progress in source_progress),
        "text_bytes": sum(progress.text.length for progress in source_progress),
        "output_bytes": stored_bytes(contents.arrays),
        "hasher": settings_of(data.hasher),
        "timings": seconds,
        "limit": limiting_stage(data.timings, threads, shared_reading),
    }
    summary["compile_seconds"] = compiling = min(args.compilations.seconds, data.timings.wall)
    if compiling > data.timings.wall / 2:
        summary["limit"] = "compile"
    _warn_if_larger(data, summary)
    if (reading := options.scan.reading).is_libsvm and look_like_weights(stats):
        warn(f"{stats.unlabelled_rows:,} rows have no label, and a small first id. {LABEL_WEIGHT}")
    chosen = flags(plan_flags(reading) | hasher_flags(hasher))
    chosen = only_if(args.scheme == "auto" or reading.plan, f"chose {chosen}\n")
    summary |= plan_summary(reading) if reading.plan else {}
    report(args, summary, chosen + _hash_text(summary, storage.name))


def _hash_text(summary: dict[str, Any], store: str) -> str:
    rows, new = summary["rows"], summary["new_rows"]
    skipped, unlabelled = summary["skipped_lines"], summary["unlabelled_rows"]
    counts = f"{rows:,} rows" + only_if(new != rows, f" ({new:,} new)")
    counts += only_if(skipped, f", {skipped:,} skipped")
    counts += only_if(unlabelled, f", {unlabelled:,} with no label")
    read, text, written = (
        format_size(summary[f"{each}_bytes"]) for each in ("input", "text", "output")
    )
    unpacked = only_if(text != read, f" ({text} of text)")
    seconds, compiling = summary["timings"], summary["compile_seconds"]
    stages = ", ".join(f"{stage} {seconds[stage]:.2f} s" for stage in _STAGES)
    stages += only_if(compiling, f", compile {compiling:.2f} s")
    return (
        f"{counts}: {read} in{unpacked}, {written} out to {store}\n"
        f"{stages}; wall {seconds['wall']:.2f} s; the limit was {_LIMITS[summary['limit']]}"
    )
