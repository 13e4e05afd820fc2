"""The curves of a tuning run."""

from collections.abc import Callable, Sequence
from itertools import groupby
from pathlib import Path

from streamhash._support.checks import import_extra, one_of
from streamhash._support.files import output_file
from streamhash.learn.selection.tuning import Trial


def trial_plotter(path: str) -> Callable[[Sequence[Trial]], None]:
    """Return a function that draws trials to `path`, or raise now if that cannot be done."""
    figure = import_extra("matplotlib.figure", "plot", "--plot").Figure(
        (10, 4), layout="constrained"
    )
    file_type = one_of(
        "the plot's suffix", Path(path).suffix.lower() or ".png", (".png", ".svg", ".pdf")
    )[1:]

    def plot(trials: Sequence[Trial]) -> None:
        quality, seconds = figure.subplots(1, 2)
        for (k, b), group in groupby(trials, lambda trial: (trial.k, trial.b)):
            costs, scores, times = zip(*((t.C, t.score, t.seconds) for t in group), strict=True)
            quality.semilogx(costs, scores, marker="o", label=f"k={k}, b={b}")
            seconds.loglog(costs, times, marker="o")
        quality.set(xlabel="C", ylabel=f"cross-validated {trials[0].metric}")
        seconds.set(xlabel="C", ylabel="training time, all folds (s)")
        quality.legend()
        with output_file(path) as file:
            figure.savefig(file, format=file_type, dpi=120)

    return plot
