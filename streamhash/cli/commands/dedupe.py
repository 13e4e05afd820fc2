"""The `dedupe` command."""

import time
from argparse import Namespace
from dataclasses import dataclass
from inspect import signature
from typing import Any

from streamhash._support.dask_tasks import connect
from streamhash._support.display import only_if, printable
from streamhash.cli.console import given, report, show_progress
from streamhash.cli.outputs import check_apart, check_output
from streamhash.formats.reading import LIBSVM, ReadingOptions
from streamhash.similarity.dedupe.api import Deduplication, dedupe
from streamhash.similarity.dedupe.outputs import is_folder


@dataclass(frozen=True)
class _Name:
    """A path, a glob or a URL, which is then never taken for a text."""

    text: str

    def __fspath__(self) -> str:
        return self.text


def _families(result: Deduplication) -> str:
    lines = [
        f"\n{each.dropped:>9,} for "
        + ("a row of --against" if each.kept_row is None else f"row {each.kept_row:,}")
        + f": {printable(each.words)}"
        for each in result.families
    ]
    return only_if(lines, "\nthe most were dropped:" + "".join(lines))


def run(args: Namespace) -> None:
    for path in filter(None, (args.output, args.report)):
        if path != args.output or not is_folder(path, LIBSVM):
            check_output(args, path, *args.inputs, args.against)
    check_apart(args.report, args.output)
    began = time.perf_counter()
    names = [*signature(dedupe).parameters, *ReadingOptions.__annotations__]
    with connect(args.scheduler) as client:
        inputs = [_Name(each) for each in args.inputs]
        result = dedupe(inputs, **given(args, *names), progress=show_progress(), client=client)
    rows = result.rows
    dropped = len(result.dropped)
    seconds = time.perf_counter() - began
    for_stored = int((result.kept_for < 0).sum())
    summary: dict[str, Any] = {
        "rows": rows,
        "dropped": dropped,
        "dropped_for_stored": for_stored,
        "kept": rows - dropped,
    }
    summary |= {
        "threshold": args.threshold,
        "seconds": seconds,
        "families": [each._asdict() for each in result.families],
    }
    stored = only_if(args.against, f" ({for_stored:,} for resembling a stored row)")
    args.output = "-" if args.report == "-" else args.output
    report(
        args,
        summary,
        f"{rows:,} records, compared as {result.compared}: kept {rows - dropped:,} and dropped "
        f"{dropped:,}{stored}, or {dropped / rows:.1%}, at a threshold of {args.threshold:g}, in "
        f"{seconds:.2f} s{_families(result)}",
    )
