"""The `predict` command, and the report on labelled rows that `train` shares with it."""

import bisect
from argparse import Namespace
from contextlib import nullcontext
from typing import Any

import numpy as np

from streamhash._support.checks import warn, whole_number
from streamhash._support.dask_tasks import connect
from streamhash._support.display import counted, format_label
from streamhash._support.files import check_apart, is_url, location
from streamhash._support.jit import Array
from streamhash.cli.console import CHECK_FAILED, InputName, given_options, report, show_progress
from streamhash.cli.descriptions import describe_results
from streamhash.cli.outputs import check_output, check_records_output
from streamhash.cli.plots import Plot
from streamhash.cli.predictions import PredictionWriter, columns_for, prediction_writer
from streamhash.cli.review import Review
from streamhash.curation.predictions import write_with_predictions
from streamhash.curation.scoring import files_to_score
from streamhash.errors import UsageError
from streamhash.jobs.copying.writing import refuse_inputs
from streamhash.jobs.queries import Query
from streamhash.learn.model.model import Model, load_model
from streamhash.learn.model.scoring import (
    NO_PROFILE,
    count_positives,
    evaluation_of,
    has_two_classes,
    monitor_of,
    scored_parts,
)
from streamhash.rows import Targets
from streamhash.sources.finding import require_files
from streamhash.writers.outputs import Destination


class Results:
    """The drift of some rows, the metrics of those that have labels, and any plot of them."""

    def __init__(self, model: Model, plot: Plot | None) -> None:
        self.rows = 0
        self.monitor = monitor_of(model)
        self._positives = 0
        self._model, self._plot = model, plot
        self._evaluation, self._review = evaluation_of(model), Review(model)

    def add(self, scores: Array, targets: Targets, positives: int) -> None:
        self._positives += positives
        if len(scores):
            self._evaluation.add(scores, targets)
            if self._plot:
                self._review.add(scores, targets)

    def metrics(self) -> dict[str, float]:
        self._evaluation.warn_of_unknown_labels()
        self._evaluation.warn_of_poor_results(bool(self._model.class_weight))
        if (results := self._evaluation.results()) and self._plot:
            self._plot.draw_review(self._review)
        elif self._plot:
            warn("the rows have no labels, so there is nothing to plot")
        return results

    @property
    def watched(self) -> dict[str, Any]:
        """What a script can watch even without labels."""
        summary: dict[str, Any] = {"drift": [each.to_json() for each in self.monitor.drift]}
        if has_two_classes(self._model):
            summary["positive_rate"] = self._positives / max(self.rows, 1)
        return summary


def predict_file(
    model: Model, data: Query, args: Namespace, writer: PredictionWriter | None, plot: Plot | None
) -> Results:
    """Write the predictions, if there is a writer."""
    options = given_options(args)
    options = options if args.command == "predict" else options.for_test_rows
    results = Results(model, plot)
    gaps = list[int]()
    written = 0
    parts = scored_parts(
        model,
        data,
        options=options.without_roles,
        monitor=results.monitor,
        gaps=gaps,
        progress=show_progress(),
        storage_options=args.storage_options,
    )
    for scores, targets in parts:
        results.add(scores, targets, count_positives(model, scores))
        due = gaps[written : bisect.bisect_left(gaps, results.rows + len(scores))]
        if writer:
            writer.write(scores, targets.ids, [row - results.rows for row in due])
        results.rows += len(scores)
        written += len(due)
    if writer:
        writer.write(np.empty((0, len(model.intercepts))), None, [0] * (len(gaps) - written))
    return results


def _predict_records(model: Model, args: Namespace, plot: Plot | None) -> Results:
    inputs, results = list(map(InputName, args.inputs)), Results(model, plot)
    files = files_to_score(
        model, inputs, given_options(args), args.storage_options, results.monitor
    )
    destination = Destination(location(args.output), args.storage_options)
    with connect(args.scheduler) as client:
        results.rows = write_with_predictions(
            columns_for(model, args), files, destination, results.add, client, show_progress()
        )
    return results


def drift_status(args: Namespace, model: Model, drift: list[Any]) -> int:
    """Return the exit status. Call it before the report, as it may warn."""
    if args.strict and not model.profile:
        warn(NO_PROFILE)
    return CHECK_FAILED if args.strict and drift else 0


def run(args: Namespace) -> int:
    if args.scheduler and not args.records:
        raise UsageError("--scheduler is for --records; without that flag the job runs here")
    if args.records or is_url(args.output or ""):
        check_records_output(args, args.output, args.model, *args.inputs)
    else:
        check_output(args, args.output, args.model, *args.inputs)
    if is_url(args.output or "") and not args.records:
        read = [each for name in args.inputs for each in require_files(name, args.storage_options)]
        refuse_inputs([args.output], read)
    check_output(args, args.plot, args.model, *args.inputs)
    check_apart(args.plot, args.output)
    plot = Plot(args.plot) if args.plot else None
    model = load_model(args.model)
    if args.threshold is not None:
        model = model.with_threshold(args.threshold)
    if args.top is not None:
        whole_number("--top", args.top, 1)
    args.output = args.output or (None if args.json and not args.records else "-")
    if args.records:
        results = _predict_records(model, args, plot)
    else:
        data = args.inputs[0] if len(args.inputs) == 1 else list(map(InputName, args.inputs))
        with prediction_writer(model, args) if args.output else nullcontext() as writer:
            results = predict_file(model, data, args, writer, plot)
    rows = counted(results.rows, "row")
    metrics = results.metrics()
    watched = results.watched
    text = describe_results(metrics, rows) if metrics else f"{rows}, with no labels"
    if "positive_rate" in watched and not metrics:
        text += (
            f"; {watched['positive_rate']:.2%} are predicted {format_label(model.classes.item(1))}"
        )
    status = drift_status(args, model, watched["drift"])
    report(args, {"rows": results.rows} | metrics | watched, text)
    return status
