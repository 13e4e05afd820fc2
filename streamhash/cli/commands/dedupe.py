"""The `dedupe` command."""

import time
from argparse import Namespace
from contextlib import ExitStack
from dataclasses import replace

from streamhash._support.checks import warn
from streamhash._support.display import only_if
from streamhash.cli.console import given, given_options, report, show_progress
from streamhash.cli.outputs import check_apart, check_output
from streamhash.errors import UsageError
from streamhash.features.inference.columns import Purpose
from streamhash.formats.reading import LIBSVM
from streamhash.hashing.hasher import MinHasher, differences
from streamhash.similarity.dedupe.job import DEFAULT_K, TOKENS, dedupe
from streamhash.similarity.dedupe.outputs import is_folder
from streamhash.sources.compressed.compression import text_output
from streamhash.store.backends.storage import open_storage
from streamhash.store.dataset import open_view
from streamhash.store.view import View

_NEARLY_ALL, _MANY_ROWS = 0.9, 100


def _hasher(args: Namespace, against: View | None) -> MinHasher:
    settings = given(args, "scheme", "k", "seed")
    if against is None:
        return replace(MinHasher(DEFAULT_K), **settings)
    if found := differences(replace(against.hasher, **settings), against.hasher):
        raise UsageError(f"{against.name} was hashed with {found}")
    return against.hasher


def run(args: Namespace) -> None:
    for path in filter(None, (args.output, args.report)):
        if path != args.output or not is_folder(path, LIBSVM):
            check_output(args, path, *args.inputs, args.against)
    check_apart(args.report, args.output)
    began, options = time.perf_counter(), given_options(args)
    against = open_view(open_storage(args.against, args.storage_options)) if args.against else None
    hasher, known = _hasher(args, against), None if against is None else against.reading
    sources = options.find_sources(args.inputs, args.storage_options, known)
    purpose = Purpose(tokens=TOKENS)
    options, sources, _ = options.with_sample(sources, known, purpose, for_queries=True)
    with ExitStack() as files:
        counts = dedupe(
            sources,
            hasher,
            options,
            args.threshold,
            args.output,
            report_file=files.enter_context(text_output(args.report)) if args.report else None,
            against=against,
            memory=args.memory,
            progress=show_progress(),
        )
    kept, seconds = counts.rows - counts.dropped, time.perf_counter() - began
    mostly_alike = counts.dropped - counts.dropped_for_stored >= _NEARLY_ALL * counts.rows
    if (
        mostly_alike
        and counts.rows >= _MANY_ROWS
        and options.scan.reading.is_libsvm
        and not args.scheme
    ):
        warn("nearly all rows have the same ids; if their values matter, pass --scheme weighted")
    stored = only_if(args.against, f" ({counts.dropped_for_stored:,} for resembling a stored row)")
    args.output = "-" if args.report == "-" else args.output
    report(
        args,
        vars(counts) | {"kept": kept, "threshold": args.threshold, "seconds": seconds},
        f"{counts.rows:,} records, read as {options.scan.reading}: kept {kept:,} and dropped "
        f"{counts.dropped:,}{stored} at a threshold of {args.threshold:g}, in {seconds:.2f} s",
    )
