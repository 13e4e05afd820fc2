"""The pictures that commands draw."""

import warnings
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any

from streamhash._support.checks import import_extra, one_of
from streamhash._support.display import format_label, printable
from streamhash._support.files import output_file

if TYPE_CHECKING:
    from streamhash.learn.model.explaining import Summary
    from streamhash.learn.selection.tuning import Trial

_BARS, _PANELS_ACROSS = 20, 3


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
        _bars(left.subplots(), list(summary.importances.items()), "mean effect on a score")
        if not rows:
            each = max(_BARS // len(summary.strongest), 1)
            pairs = [
                (f"{name} ({format_label(label)})", value)
                for label, own in summary.strongest.items()
                for name, value in own[:each]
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
