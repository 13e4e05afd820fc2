"""The `compare` command."""

import shutil
import sys
from argparse import Namespace
from contextlib import ExitStack, nullcontext
from pathlib import Path

from streamhash._support.checks import one_of
from streamhash._support.display import counted
from streamhash._support.files import display_name, temporary_folder
from streamhash.cli.console import CHECK_FAILED, InputName, given_options, report
from streamhash.cli.descriptions import describe_score
from streamhash.learn.model.comparison import CLEARLY, Comparison, compare
from streamhash.learn.model.model import load_model
from streamhash.learn.settings import METRICS


def _lines(paths: list[str], comparison: Comparison) -> list[str]:
    metric, rows, standings = comparison
    names = list(map(display_name, paths))
    lines = [f"on {counted(rows, 'test row')}"]
    for number, (name, standing) in enumerate(zip(names, standings, strict=True)):
        line = f"  {name}: {describe_score(metric, standing.metrics[metric])}"
        if number:
            line += f", {standing.difference:+.3g}"
            line += f" with a standard error of {standing.standard_error:.2g}"
        lines.append(line)
    better = [
        name
        for name, each in zip(names, standings, strict=True)
        if comparison.is_clearly_better(each)
    ]
    if better:
        return [
            *lines,
            f"{names[0]} is worse than {', '.join(better)}, by over {CLEARLY} standard errors",
        ]
    return [*lines, f"{names[0]} is not clearly worse than any other"]


def _readable_twice(name: str, stack: ExitStack) -> InputName:
    """Copy a pipe to a temporary file, as each model reads the rows in its own way."""
    if name != "-" and not Path(name).is_fifo():
        return InputName(name)
    copy = stack.enter_context(temporary_folder()) / "input"
    with (
        nullcontext(sys.stdin.buffer) if name == "-" else Path(name).open("rb") as pipe,
        copy.open("wb") as file,
    ):
        shutil.copyfileobj(pipe, file)
    return InputName(str(copy))


def run(args: Namespace) -> int:
    one_of("metric", args.metric, (None, *METRICS))
    paths = [args.model, *args.others]
    models = [(display_name(path), load_model(path)) for path in paths]
    with ExitStack() as stack:
        tests = [_readable_twice(name, stack) for name in args.test]
        comparison = compare(
            models,
            tests[0] if len(tests) == 1 else tests,
            args.metric,
            options=given_options(args).for_test_rows,
            storage_options=args.storage_options,
        )
    found = [
        {"path": path, **metrics, "difference": difference, "standard_error": error}
        for path, (metrics, difference, error) in zip(paths, comparison.standings, strict=True)
    ]
    summary = {"metric": comparison.metric, "rows": comparison.rows, "models": found}
    report(args, summary, "\n".join(_lines(paths, comparison)))
    return CHECK_FAILED if any(map(comparison.is_clearly_better, comparison.standings)) else 0
