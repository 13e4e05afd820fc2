"""The pictures that commands draw."""

import warnings
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from streamhash._support.checks import import_extra, one_of
from streamhash._support.display import format_label, printable
from streamhash._support.files import output_file
from streamhash.cli.review import (
    Review,
    ReviewedRows,
    calibration_of,
    confusions_of,
    curve_of,
)

if TYPE_CHECKING:
    from streamhash.learn.model.explaining import Summary
    from streamhash.learn.selection.tuning import Trial

_BARS, _PANELS_ACROSS = 20, 3
_CONFUSIONS, _DOTS = 12, 5000
_THRESHOLDS = (0.02, 0.1, 0.3, 0.5, 0.7, 0.9)  # that are marked on a curve of precision
_GUIDE = {"color": "grey", "linewidth": 0.8, "linestyle": "--"}


class Plot:
    """A picture's file. Making one raises at once if it could not be drawn."""

    def __init__(self, path: str) -> None:
        self._figure = import_extra("matplotlib.figure", "plot", "--plot").Figure(
            layout="constrained"
        )
        suffix = Path(path).suffix.lower() or ".png"
        self._path = path
        self._type = one_of("the plot's suffix", suffix, (".png", ".svg", ".pdf"))[1:]

    def _save(self, width: float, height: float) -> None:
        self._figure.set_size_inches(width, height)
        with output_file(self._path) as file, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            self._figure.savefig(file, format=self._type, dpi=120)

    def draw_trials(self, trials: "Sequence[Trial]") -> None:
        quality, seconds = self._figure.subplots(1, 2)
        for (k, b), group in groupby(trials, lambda trial: (trial.k, trial.b)):
            costs, scores, times = zip(*((t.C, t.score, t.seconds) for t in group), strict=True)
            quality.semilogx(costs, scores, marker="o", label=f"k={k}, b={b}")
            seconds.loglog(costs, times, marker="o")
        quality.set(xlabel="C", ylabel=f"cross-validated {trials[0].metric}")
        seconds.set(xlabel="C", ylabel="training time, all folds (s)")
        quality.legend()
        self._save(10, 4)

    def draw_summary(self, summary: "Summary") -> None:
        """Draw the importances, and beside them the numbers' curves or else the strongest words."""
        rows = -(-len(summary.curves) // _PANELS_ACROSS)
        left, right = self._figure.subfigures(1, 2, width_ratios=(2, 3 if rows else 2))
        _bars(
            left.subplots(),
            list(summary.importances.items()),
            "loss saved" if summary.is_by_loss else "mean effect on a score",
        )
        if not rows:
            each = max(_BARS // len(summary.strongest), 1)
            pairs = [
                (f"{name} ({format_label(label)})", value)
                for label, features in summary.strongest.items()
                for name, value in features[:each]
            ]
            _bars(right.subplots(), pairs, "mean contribution, where it occurs")
        for place, curve in enumerate(summary.curves):
            axes = right.add_subplot(rows, _PANELS_ACROSS, place + 1)
            values = curve.values.astype("datetime64[s]") if curve.is_instant else curve.values
            axes.plot(values, curve.contributions.T, marker=".")
            axes.axhline(0, color="grey", linewidth=0.5)
            axes.set_xlabel(_plain(curve.title))
            axes.set_ylabel("" if place % _PANELS_ACROSS else "contribution")
            axes.tick_params(axis="x", labelrotation=90 * curve.is_instant)
            if summary.curve_labels and not place:
                axes.legend([_plain(each) for each in summary.curve_labels], fontsize="small")
        self._save(14, max(2.4 * rows, 5))

    def draw_review(self, review: Review) -> None:
        """Draw how a model ranks or errs, whether its figures can be believed, and how it lasts."""
        first, second, last = self._figure.subplots(1, 3)
        rows, labels = (
            review.rows,
            [_plain(format_label(each)) for each in review.model.classes.tolist()],
        )
        if review.is_regression:
            _draw_errors(first, second, rows)
        elif review.is_binary:
            _draw_precision(first, rows, labels[1], review.model.threshold)
        else:
            labels.append("unknown")
            pairs = [
                (f"{labels[truth][:22]} as {labels[guess][:22]}", weight)
                for truth, guess, weight in confusions_of(rows)
            ]
            first.barh(
                range(len(shown := pairs[:_CONFUSIONS][::-1])),
                [count for _, count in shown],
                tick_label=[name for name, _ in shown],
            )
            first.set(title="The commonest confusions", xlabel="rows")
        if review.has_chances:
            _draw_calibration(second, rows, labels[1] if review.is_binary else "the best guess")
        elif not review.is_regression:
            second.set_axis_off()
            second.text(0.5, 0.5, "This model has no probabilities.", ha="center")
        _draw_periods(last, review)
        self._save(15, 4.6)


def _mark_threshold(axes: Any, rows: ReviewedRows, threshold: float) -> tuple[float, float] | None:
    """Mark and return a threshold's recall and precision, if it finds any positive."""
    flagged = rows.weights * (rows.scores >= threshold)
    hits = flagged @ rows.hits
    if not hits:
        return None
    point = hits / (rows.weights @ rows.hits), hits / flagged.sum()
    axes.annotate(f"{threshold:.3g}", point, (5, 5), textcoords="offset points", size="small")
    axes.plot(*point, "o", color="grey", markersize=4)
    return point


def _draw_precision(axes: Any, rows: ReviewedRows, label: str, threshold: float | None) -> None:
    precision, recall = curve_of(rows).precision_and_recall()
    axes.step(recall, precision, where="pre")
    axes.axhline(np.average(rows.hits, weights=rows.weights), **_GUIDE, label="guessing")
    if threshold:
        for mark in _THRESHOLDS:
            _mark_threshold(axes, rows, mark)
        if point := _mark_threshold(axes, rows, threshold):
            axes.plot(*point, "o", color="crimson", label="the model's threshold")
    axes.set(title=f"Precision and recall of {label}", xlabel="recall", ylabel="precision")
    axes.set(xlim=(0, 1), ylim=(0, 1.02))
    axes.legend()


def _draw_calibration(axes: Any, rows: ReviewedRows, label: str) -> None:
    chances, rates = calibration_of(rows)
    axes.plot(chances, rates, marker="o")
    axes.axline((0, 0), slope=1, **_GUIDE)
    axes.set(title="Calibration", xlabel=f"probability of {label}", ylabel="observed rate")


def _draw_errors(scatter: Any, histogram: Any, rows: ReviewedRows) -> None:
    step = -(-len(rows.truths) // _DOTS)
    scatter.plot(rows.guesses[::step], rows.truths[::step], ".", alpha=0.3, rasterized=True)
    scatter.axline((rows.truths.mean(),) * 2, slope=1, **_GUIDE)
    scatter.set(title="True against predicted", xlabel="predicted", ylabel="true")
    errors = rows.guesses - rows.truths
    histogram.hist(
        errors, 50, range=tuple(np.quantile(errors, [0.002, 0.998])), weights=rows.weights
    )
    histogram.axvline(0, **_GUIDE)
    histogram.set(title="Errors", xlabel="predicted less true", ylabel="rows")


def _draw_periods(axes: Any, review: Review) -> None:
    middles, scores, has_times = review.over_time()
    are_dates = has_times and bool(review.model.reading.time_is_date)
    axes.plot(middles.astype("datetime64[s]") if are_dates else middles, scores, marker="o")
    axes.axhline(review.score_of(review.rows), **_GUIDE, label="all the rows")
    metric = "AUC" if review.is_binary else "share of best guesses that are right"
    axes.set_ylabel("mean absolute error" if review.is_regression else metric)
    axes.set_title("Over time" if has_times else "In the order of the rows")
    axes.set_xlabel(_plain(str(review.model.reading.time)) if has_times else "row")
    axes.tick_params(axis="x", labelrotation=30 * are_dates)
    axes.legend()


def _plain(text: str) -> str:
    """Keep a user's text from being read as a formula."""
    return printable(text[:50]).replace("$", r"\$")


def _bars(axes: Any, pairs: list[tuple[str, float]], meaning: str) -> None:
    shown = pairs[:_BARS][::-1]
    axes.barh(
        range(len(shown)),
        [value for _, value in shown],
        tick_label=[_plain(name) for name, _ in shown],
    )
    axes.set_xlabel(meaning)
