"""Writing a prediction for each row, as a line of text or as a row of a table."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, BinaryIO, Protocol

import numpy as np

from streamhash._support.display import format_label, format_number, only_if, tsv_cell
from streamhash._support.files import location
from streamhash._support.jit import Array
from streamhash.curation.predictions import PredictionColumns
from streamhash.formats.arrow.library import arrow
from streamhash.formats.detection import format_by_name
from streamhash.formats.parsed import Dialect, RawRecords
from streamhash.learn.model.model import Model
from streamhash.learn.model.scoring import best_labels, predictions, probabilities
from streamhash.writers.arrow import arrow_column
from streamhash.writers.destinations import file_output
from streamhash.writers.lines import RecordWriter
from streamhash.writers.outputs import writing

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
            between.join(map(form.format, map(tsv_cell, row_labels), row))
            for row_labels, row in zip(labels.tolist(), values.tolist(), strict=True)
        ]
    if args.scores or args.proba:
        values = probabilities(model, scores)[:, -scores.shape[1] :] if args.proba else scores
        return [" ".join(map("{:.8g}".format, row)) for row in values.tolist()]
    predicted = predictions(model, scores)
    if isinstance(predicted, np.ndarray):
        written = format_number if predicted.dtype.kind == "f" else tsv_cell
        return list(map(written, predicted.tolist()))
    return [",".join(map(_listed_label, labels)) for labels in predicted]


def columns_for(model: Model, args: Namespace) -> PredictionColumns:
    figures = {"probability": args.proba, "score": args.scores}
    return PredictionColumns(model, next(filter(figures.get, figures), None), args.top)


class PredictionWriter(Protocol):
    def write(self, scores: Array, ids: Array | None, gaps: list[int]) -> None:
        """Write some rows. Before each place in `gaps` stands a bad record that was skipped."""


class _Lines:
    def __init__(self, file: BinaryIO, model: Model, args: Namespace) -> None:
        self._file, self._model, self._args = file, model, args
        self._has_ids = False

    def write(self, scores: Array, ids: Array | None, gaps: list[int]) -> None:
        lines = _lines(self._model, scores, self._args)
        if ids is not None:
            lines = list(map("{}\t{}".format, map(tsv_cell, ids), lines))
            self._has_ids = True
        for place in reversed(gaps):
            lines.insert(place, _SKIPPED + only_if(self._has_ids, f"\t{_SKIPPED}"))
        self._file.write("".join(line + "\n" for line in lines).encode())


class _Table:
    """Writes Parquet or Arrow. A skipped record's row is all null."""

    def __init__(
        self, file: BinaryIO, format_name: str, columns: PredictionColumns, stack: ExitStack
    ) -> None:
        self._file, self._format, self._columns, self._stack = file, format_name, columns, stack
        self._begun: tuple[RecordWriter, Dialect] | None = None

    def _table(self, scores: Array, ids: Array | None) -> Any:
        pa, columns, classes = arrow(), self._columns, self._columns.model.classes
        example = columns.example
        table = {
            name: arrow_column(each, example[name]) for name, each in columns.of(scores).items()
        }
        if columns.figure and scores.shape[1] > 1 and not columns.top:
            names = (
                each if isinstance(each, str) else format_label(each) for each in classes.tolist()
            )
            table |= zip(
                (f"{columns.figure}_{name}" for name in names),
                columns.figures(scores).T,
                strict=True,
            )
        return pa.table(table if ids is None else {"id": pa.array(ids, pa.string())} | table)

    def write(self, scores: Array, ids: Array | None, gaps: list[int]) -> None:
        pa, table = arrow(), self._table(scores, ids)
        if not self._begun:
            dialect = Dialect(self._format, schema=table.schema)
            self._begun = self._stack.enter_context(writing(self._file, dialect, {})), dialect
        writer, dialect = self._begun
        places = np.insert(np.arange(len(table)), gaps, -1)
        table = table.take(pa.array(places, mask=places < 0))
        rows = np.arange(len(table))
        shared = [name for name in table.column_names if name in dialect.schema.names]
        writer.write(RawRecords(table.select(shared), rows, rows + 1), dialect, {})


@contextmanager
def prediction_writer(model: Model, args: Namespace) -> Iterator[PredictionWriter]:
    """Open the command's output, in the format that its name says."""
    _lines(model, np.empty((0, len(model.intercepts))), args)  # refuses what the model cannot give
    with ExitStack() as stack:
        file = stack.enter_context(file_output(location(args.output), args.storage_options))
        if (format_name := format_by_name(args.output)) in ("parquet", "arrow"):
            yield _Table(file, str(format_name), columns_for(model, args), stack)
        else:
            yield _Lines(file, model, args)
