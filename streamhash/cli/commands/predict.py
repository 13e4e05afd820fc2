"""The `predict` command, and the report on labelled rows that `train` shares with it."""

import bisect
from argparse import Namespace
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np

from streamhash._support.checks import warn, whole_number
from streamhash._support.display import counted, format_number, only_if, tsv_cell
from streamhash._support.jit import Array
from streamhash.cli.console import given_options, report, show_progress
from streamhash.cli.outputs import check_apart, check_output
from streamhash.cli.plots import Plot
from streamhash.formats.reading import ROLE_OPTIONS
from streamhash.learn.model.metrics import format_score
from streamhash.learn.model.model import Model, load_model, with_fields
from streamhash.learn.model.review import Review
from streamhash.learn.model.scoring import (
    best_labels,
    cut_for,
    evaluation_of,
    predictions,
    probabilities,
    scored_parts,
)
from streamhash.sources.compressed.compression import text_output

_SKIPPED = r"\N"  # in the place of a bad record. A label's own backslash is doubled.


def _listed_label(label: float | str) -> str:
    """Format one of a row's labels, with a backslash before each comma or backslash within it."""
    return tsv_cell(label).replace(",", "\\,")


def _lines(model: Model, scores: Array, args: Namespace) -> list[str]:
    if args.top:
        labels, values = best_labels(model, scores, args.top, args.proba)
        form = "{}:{:.8g}" if args.scores or args.proba else "{}"
        between = "\t" if labels.dtype.kind == "U" else " "  # a name may have spaces
        return [
            between.join(map(form.format, map(tsv_cell, own), row))
            for own, row in zip(labels.tolist(), values.tolist(), strict=True)
        ]
    if args.scores or args.proba:
        values = probabilities(model, scores)[:, -scores.shape[1] :] if args.proba else scores
        return [" ".join(map("{:.8g}".format, row)) for row in values.tolist()]
    predicted = predictions(model, scores)
    if isinstance(predicted, np.ndarray):
        written = tsv_cell if predicted.dtype.kind == "U" else format_number
        return list(map(written, predicted.tolist()))
    return [",".join(map(_listed_label, labels)) for labels in predicted]


def predict_file(
    model: Model, data: str, args: Namespace, file: BinaryIO | None, plot: Plot | None
) -> tuple[int, dict[str, float]]:
    """Write the predictions, if there is a file. Returns the number of rows, and the metrics."""
    evaluation, review = evaluation_of(model), Review(model)
    gaps, gaps_written, has_ids = list[int](), 0, False
    reading: dict[str, Any] = {
        "gaps": gaps,
        "progress": show_progress(),
        "storage_options": args.storage_options,
    }
    options = given_options(args)
    options = options.for_test_rows if args.command == "train" else options
    # The model has the columns that `train` was told of, and new rows need not.
    given = {name: each for name, each in options.given.items() if name not in ROLE_OPTIONS}
    options = replace(options, given=given)
    for scores, targets in scored_parts(model, data, options=options, **reading):
        first = evaluation.rows
        evaluation.add(scores, targets)
        if plot:
            review.add(scores, targets)
        if file:
            lines = _lines(model, scores, args)
            if targets.ids is not None:
                lines = list(map("{}\t{}".format, map(tsv_cell, targets.ids), lines))
                has_ids = True
            due = gaps[gaps_written : bisect.bisect_left(gaps, evaluation.rows)]
            for row in reversed(due):
                lines.insert(row - first, _SKIPPED + only_if(has_ids, f"\t{_SKIPPED}"))
            gaps_written += len(due)
            file.write("".join(line + "\n" for line in lines).encode())
    if file:
        file.write(
            f"{_SKIPPED}{only_if(has_ids, chr(9) + _SKIPPED)}\n".encode()
            * (len(gaps) - gaps_written)
        )
    evaluation.warn_of_unknown_labels()
    evaluation.warn_if_no_better(bool(model.class_weight))
    if (results := evaluation.results()) and plot:
        plot.draw_review(review)
    elif plot:
        warn("the rows have no labels, so there is nothing to plot")
    return evaluation.rows, results


def describe_results(results: dict[str, float], rows: str = "") -> str:
    values = {name: f"{name} {format_score(name, value)}" for name, value in results.items()}
    values[next(iter(values))] += rows
    if values.pop("majority_accuracy", None):
        values["accuracy"] += f" (the commonest class: {results['majority_accuracy']:.2%})"
        # With one label a row these say little, so only --json has them.
        values = {name: text for name, text in values.items() if "precision_at" not in name}
    return ", ".join(values.values())


def run(args: Namespace) -> None:
    check_output(args, args.output, args.model, args.data)
    check_output(args, args.plot, args.model, args.data)
    check_apart(args.output, args.plot)
    plot = Plot(args.plot) if args.plot else None
    model = load_model(args.model)
    if args.threshold is not None:
        model = with_fields(model, cut=cut_for(model, args.threshold))
    if args.top is not None:
        whole_number("--top", args.top, 1)
    _lines(model, np.empty((0, len(model.intercepts))), args)  # refuses what the model cannot give
    args.output = args.output or (None if args.json else "-")
    with text_output(args.output) if args.output else nullcontext() as file:
        rows, results = predict_file(model, args.data, args, file, plot)
    text = f"{counted(rows, 'row')}, " + (
        describe_results(results) if results else "with no labels"
    )
    report(args, {"rows": rows} | results, text)
