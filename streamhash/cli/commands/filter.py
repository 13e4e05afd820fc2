"""The `filter` command."""

import time
from argparse import Namespace
from inspect import signature

from streamhash._support.dask_tasks import connect
from streamhash._support.display import counted, printable
from streamhash.cli.commands.predict import drift_status
from streamhash.cli.console import InputName, given, report, show_progress
from streamhash.cli.outputs import check_records_output
from streamhash.curation import filter as filtering
from streamhash.formats.reading import ReadingOptions
from streamhash.learn.model.model import load_model


def _describe(result: filtering.Filtering, seconds: float) -> str:
    rows, kept = result.rows, result.kept_count
    cut = (
        "where that label is the likeliest"
        if result.threshold is None
        else f"from {result.threshold:.6g} on"
    )
    lines = [
        f"{counted(rows, 'record')}, judged by {result.figure}: kept {kept:,}, or "
        f"{kept / rows:.1%}, and dropped {rows - kept:,}, in {seconds:.2f} s"
    ]
    if kept:
        lines.append(f"records are kept {cut}")
    figures = [f"{figure:.4g}" for figure in result.percentiles.values()]
    width = 2 + max(map(len, figures))
    lines.append("percentile" + "".join(f"{each:>{width}}" for each in result.percentiles))
    lines.append("    figure" + "".join(f"{each:>{width}}" for each in figures))
    for title, example in (
        ("lowest kept", result.lowest_kept),
        ("highest dropped", result.highest_dropped),
    ):
        if example:
            lines.append(
                f"{title}, row {example.row:,} at {example.figure:.6g}: {printable(example.words)}"
            )
    return "\n".join(lines)


def run(args: Namespace) -> int:
    for path in filter(None, (args.output, args.dropped)):
        check_records_output(args, path, args.model, *args.inputs)
    began = time.perf_counter()
    arguments = given(
        args, *signature(filtering.filter).parameters, *ReadingOptions.__annotations__
    )
    arguments["model"] = model = load_model(args.model)
    with connect(args.scheduler) as client:
        inputs = list(map(InputName, args.inputs))
        result = filtering.filter(data=inputs, **arguments, progress=show_progress(), client=client)
    seconds = time.perf_counter() - began
    summary = {
        "rows": result.rows,
        "kept": result.kept_count,
        "dropped": result.rows - result.kept_count,
        "threshold": result.threshold,
        "seconds": seconds,
        "percentiles": result.percentiles,
        "lowest_kept": result.lowest_kept and result.lowest_kept._asdict(),
        "highest_dropped": result.highest_dropped and result.highest_dropped._asdict(),
        "drift": result.drift,
    }
    if result.positive_rate is not None:
        summary["positive_rate"] = result.positive_rate
    args.output = "-" if args.dropped == "-" else args.output
    status = drift_status(args, model, result.drift)
    report(args, summary, _describe(result, seconds))
    return status
