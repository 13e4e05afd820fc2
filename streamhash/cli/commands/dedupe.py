"""The `dedupe` command."""

import time
from argparse import Namespace
from inspect import signature

from streamhash._support.dask_tasks import connect
from streamhash._support.display import counted, only_if, printable
from streamhash._support.files import check_apart
from streamhash.cli.console import InputName, given, report, show_progress
from streamhash.cli.outputs import check_records_output
from streamhash.formats.columns import listed
from streamhash.formats.reading import ReadingOptions
from streamhash.similarity.dedupe.api import Deduplication, dedupe
from streamhash.similarity.dedupe.queries import Benchmark


def _families(result: Deduplication) -> str:
    lines = [
        f"\n{each.dropped:>9,} for "
        + ("a row of --against" if each.kept_row is None else f"row {each.kept_row:,}")
        + f": {printable(each.words)}"
        for each in result.families
    ]
    return only_if(lines, "\nthe most were dropped:" + "".join(lines))


def _boilerplate(result: Deduplication) -> str:
    lines = [
        f"\n{each.records:>9,} have: {printable(each.text)}" for each in result.commonest_lines
    ]
    title = f"\n{counted(result.boilerplate_lines, 'line')} of boilerplate, the commonest first:"
    return only_if(lines, title + "".join(lines))


def _account(benchmark: Benchmark) -> str:
    return (
        f"\nthe benchmark {printable(benchmark.path)} has {counted(benchmark.queries, 'text')} to "
        f"look for in {listed(benchmark.fields)}, of which the corpus has {benchmark.found:,}"
        + only_if(benchmark.too_short, f"; {benchmark.too_short:,} more are too short")
        + only_if(benchmark.templates, f"; {benchmark.templates:,} more are its own templates")
        + only_if(benchmark.unread_fields, f"; {listed(benchmark.unread_fields)} is no prose")
    )


def _reasons(args: Namespace, for_stored: int, for_containing: int) -> str:
    reasons = [f"{for_stored:,} for resembling a stored row"] if args.against else []
    reasons += (
        [f"{for_containing:,} for containing a record of --containing"] if args.containing else []
    )
    return only_if(reasons, f" ({' and '.join(reasons)})")


def run(args: Namespace) -> None:
    for path in filter(None, (args.output, args.dropped, args.report)):
        check_records_output(args, path, *args.inputs, args.against, *args.containing or ())
    check_apart(args.report, args.output)
    check_apart(args.report, args.dropped)
    began = time.perf_counter()
    arguments = given(args, *signature(dedupe).parameters, *ReadingOptions.__annotations__)
    if args.containing:
        arguments["containing"] = list(map(InputName, args.containing))
    with connect(args.scheduler) as client:
        inputs = list(map(InputName, args.inputs))
        result = dedupe(inputs, **arguments, progress=show_progress(), client=client)
    rows, dropped, for_containing = result.rows, len(result.dropped), len(result.containing)
    seconds = time.perf_counter() - began
    for_stored = int((result.kept_for < 0).sum()) - for_containing
    summary = {
        "rows": rows,
        "dropped": dropped,
        "dropped_for_stored": for_stored,
        "dropped_for_containing": for_containing,
        "label_conflicts": len(result.conflicts),
        "kept": rows - dropped,
        "threshold": args.threshold,
        "seconds": seconds,
        "families": [each._asdict() for each in result.families],
        "benchmarks": [each._asdict() for each in result.benchmarks],
        "boilerplate_lines": result.boilerplate_lines,
        "commonest_lines": [each._asdict() for each in result.commonest_lines],
    }
    args.output = "-" if "-" in (args.report, args.dropped) else args.output
    report(
        args,
        summary,
        f"{counted(rows, 'record')}, compared as {result.compared}: kept {rows - dropped:,} and "
        f"dropped {dropped:,}{_reasons(args, for_stored, for_containing)}, or "
        f"{dropped / rows:.1%}, at a threshold of {args.threshold:g}, in {seconds:.2f} s"
        + "".join(map(_account, result.benchmarks))
        + _boilerplate(result)
        + _families(result),
    )
