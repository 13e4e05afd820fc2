"""A model's predictions as columns, and records that are written with those."""

from collections import deque
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from streamhash._support.jit import Array
from streamhash._support.spill import SpillEntry, SpillFile
from streamhash.curation.scoring import ClusterScoring, LocalScoring
from streamhash.errors import UsageError
from streamhash.jobs.copying.reading import Files
from streamhash.jobs.copying.writing import Destinations, KeptRecords, refuse_inputs
from streamhash.learn.model.metrics import best_classes
from streamhash.learn.model.model import Model
from streamhash.learn.model.scoring import best_labels, count_positives, probabilities
from streamhash.rows import Targets
from streamhash.writers.outputs import Destination


def _as_lists(values: Array, sizes: Array) -> Array:
    """Return a column that has so many of these values in each row."""
    return np.fromiter(np.split(values, np.cumsum(sizes)[:-1]), object, len(sizes))


@dataclass(frozen=True)
class PredictionColumns:
    """Makes `prediction`, and the `figure` of that: its "probability" or its "score".

    Of two classes the figure is the second one's. With `top`, or for label sets, both are lists.
    """

    model: Model
    figure: str | None = None
    top: int | None = None

    @property
    def example(self) -> dict[str, Array]:
        """Some rows that show the columns' types, and a label beyond ASCII if there is one."""
        scores = np.array([[1.0], [-1.0]])
        if len(self.model.intercepts) > 1:
            scores = np.array([[2.0 - str(label).isascii() for label in self.model.classes]])
        return self.of(scores + self.model.cut)

    def figures(self, scores: Array) -> Array:
        """Return the figure of each output."""
        if self.figure == "probability":
            return probabilities(self.model, scores)[:, -scores.shape[1] :]
        return scores

    def of(self, scores: Array) -> dict[str, Array]:
        predicted, figures = self._predicted(scores)
        return {"prediction": predicted} | ({self.figure: figures} if self.figure else {})

    def _predicted(self, scores: Array) -> tuple[Array, Array]:
        model, rows = self.model, len(scores)
        if self.top:
            labels, figures = best_labels(model, scores, self.top, self.figure == "probability")
            sizes = np.full(rows, labels.shape[1])
            return _as_lists(self._typed(labels.ravel()), sizes), _as_lists(figures.ravel(), sizes)
        figures = self.figures(scores)
        if not len(model.classes):
            return scores[:, 0], figures[:, 0]
        if model.multilabel:
            chosen = scores > model.cut
            labels, sizes = self._typed(model.classes[chosen.nonzero()[1]]), chosen.sum(axis=1)
            return _as_lists(labels, sizes), _as_lists(figures[chosen], sizes)
        best = best_classes(scores, model.cut)
        outputs = np.minimum(best, scores.shape[1] - 1)
        return self._typed(model.classes[best]), figures[np.arange(rows), outputs]

    def _typed(self, labels: Array) -> Array:
        """Return labels as whole numbers, if all the classes are."""
        classes = self.model.classes
        are_whole = (
            classes.dtype.kind == "f" and (classes % 1 == 0).all() and abs(classes).max() < 2**53
        )
        return labels.astype(np.int64) if are_whole else labels


class _Verdict(NamedTuple):
    choice: KeptRecords
    scores: Array  # of just the rows that have labels
    targets: Targets
    positives: int  # among all the rows


@dataclass(frozen=True)
class _Judge:
    columns: PredictionColumns

    def __call__(self, scores: Array, targets: Targets) -> _Verdict:
        choice = KeptRecords(np.ones(len(scores), np.bool_), self.columns.of(scores))
        labelled = np.unique(targets.memberships()[0])
        if self.columns.model.multilabel:  # where no label is an answer too
            labelled = np.arange(len(scores))
        return _Verdict(
            choice,
            scores[labelled],
            replace(targets, ids=None).take(labelled),
            count_positives(self.columns.model, scores),
        )


class _WaitingChoices:
    """Choices on disk. They are added in the order of their rows, and then taken in that order."""

    def __init__(self, stack: ExitStack, example: KeptRecords) -> None:
        self._file = stack.enter_context(closing(SpillFile()))
        self._entries, self._rest = deque[SpillEntry](), example.part(0, 0)

    def add(self, choice: KeptRecords) -> None:
        self._entries.append(self._file.put(choice))

    def take(self, start: int, stop: int) -> KeptRecords:
        parts, rows = [self._rest], stop - start
        held = len(self._rest.is_kept)
        while held < rows:
            parts.append(self._file.get(self._entries.popleft()))
            held += len(parts[-1].is_kept)
        added = {
            name: np.concatenate([each.added[name] for each in parts]) for name in parts[0].added
        }
        whole = KeptRecords(np.ones(held, np.bool_), added)
        self._rest = whole.part(rows, held)
        return whole.part(0, rows)


def write_with_predictions(
    columns: PredictionColumns,
    files: Files,
    destination: Destination,
    on_rows: Callable[[Array, Targets, int], object],
    client: Any = None,
    progress: bool = False,
) -> int:
    """Copy every record with these columns, and return their number.

    `on_rows` gets the scores and the targets of the rows that have labels, and the count of all the
    rows that are predicted positive.
    """
    if files.options.scan.reading.format == "files":
        raise UsageError("each file is a document, which has no place for a prediction")
    refuse_inputs([destination.name], files.sources)
    destination, judge, rows = replace(destination, example=columns.example), _Judge(columns), 0
    with ExitStack() as stack:
        if client is None:
            here = LocalScoring[_Verdict](files, Destinations(destination), stack)
            for verdict, records in here.verdicts(columns.model, judge, progress):
                choice, scores, targets, positives = verdict
                here.write_now(records, choice)
                on_rows(scores, targets, positives)
                rows += len(choice.is_kept)
            return rows
        cluster = ClusterScoring[_Verdict](client, files, Destinations(destination), stack)
        waiting = _WaitingChoices(stack, KeptRecords(np.ones(1, np.bool_), columns.example))
        for choice, scores, targets, positives in cluster.verdicts(columns.model, judge):
            waiting.add(choice)
            on_rows(scores, targets, positives)
            rows += len(choice.is_kept)
        cluster.write(waiting.take)
    return rows
