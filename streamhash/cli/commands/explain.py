"""The `explain` command."""

from argparse import Namespace
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from streamhash._support.checks import whole_number
from streamhash._support.display import counted, format_label, printable
from streamhash._support.jit.compiler import Array
from streamhash.cli.console import given_options, report
from streamhash.cli.outputs import check_output
from streamhash.cli.plots import Plot
from streamhash.errors import InputError, UsageError
from streamhash.features.names import NamedRows, named_cells, named_ids
from streamhash.features.planned.fields import Spelling
from streamhash.formats.cells import joined_tables
from streamhash.jobs.libsvm_reader import detached
from streamhash.jobs.queries import find_store
from streamhash.jobs.scan.scan import Scan
from streamhash.learn.model.explaining import (
    Contributions,
    Summary,
    check_traceable,
    explain_row,
    summarise,
)
from streamhash.learn.model.model import Model, load_model
from streamhash.learn.model.scoring import monitor_of
from streamhash.rows import Batch, Targets, joined
from streamhash.sources.progress import names_of, tell_of_lines

_MOST_ROWS = 20_000
_SHOWN, _MOST_CURVES = 20, 12


class _Part(NamedTuple):
    numbers: Array  # of the rows
    rows: Any  # their cells, or for LibSVM their batch
    targets: Targets

    def take(self, rows: Array) -> "_Part":
        return _Part(self.numbers[rows], self.rows.take(rows), self.targets.take(rows))


def _named_rows(model: Model, args: Namespace) -> tuple[NamedRows, Targets]:
    """Return the row that was asked for, or else rows at even distances in all the file."""
    options, reading = given_options(args).for_modelling, model.reading
    if find_store(args.data, args.storage_options):
        raise UsageError("a store has codes and no names; pass the file that it was made from")
    sources = options.find_sources(args.data, args.storage_options, reading)
    options, sources = options.with_reading(
        sources, reading, for_queries=True, monitor=monitor_of(model)
    )
    scan = Scan[Batch](sources, replace(options.scan, keeps_cells=True, values=True))
    parts = list[_Part]()
    count = 0
    step = 1
    spellings = set[Spelling]()
    with closing(scan.run(lambda: detached)) as batches:
        for batch in batches:
            assert scan.origin
            numbers = count + np.arange(len(batch))
            raw = scan.origin.records
            count = count + len(batch)
            places = np.flatnonzero(
                numbers % step == 0 if args.row is None else numbers == args.row
            )
            if len(places):
                spellings.add(Spelling(scan.origin.dialect.decimal, scan.origin.dialect.day_first))
                taken = raw.data.take(raw.starts[places]).compact() if raw else batch.take(places)
                parts.append(_Part(numbers[places], taken, batch.targets.take(places)))
            if args.row is not None and count > args.row:
                break
            while args.row is None and count > step * _MOST_ROWS:
                step *= 2
                parts = [each.take(np.flatnonzero(each.numbers % step == 0)) for each in parts]
    tell_of_lines(scan.source_progress)
    if not parts:
        raise InputError(
            f"{names_of(sources)} has only {counted(count, 'row')}, and they count from 0"
        )
    if len(spellings) > 1:
        raise InputError(
            "these files write numbers or dates in different ways; explain each by itself"
        )
    targets = Targets.joined([each.targets for each in parts])
    if reading.is_libsvm:
        return named_ids(joined([each.rows for each in parts])), targets
    cells = joined_tables([each.rows for each in parts], 0)
    return named_cells(cells, options.scan.reading, spellings.pop()), targets


def _table(pairs: Sequence[tuple[str, float]], sign: str = "+") -> str:
    return "".join(f"\n  {value:>{sign}11.4g}  {printable(name)}" for name, value in pairs)


def _row_report(model: Model, named: NamedRows, row: int) -> tuple[dict[str, Any], str]:
    shares = explain_row(model, named)
    score = sum(share for _, share in shares)
    rest = shares[_SHOWN:]
    scores = Contributions(model, named).scores
    place = int(scores.argmax()) if scores.size > 1 else 1
    label = model.classes.item(place) if len(model.classes) else None
    shown = shares[:_SHOWN] + [
        (f"({counted(len(rest), 'smaller one')})", sum(share for _, share in rest))
    ] * bool(rest)
    aim = "" if label is None else f" for the class {format_label(label)}"
    return {
        "row": row,
        "class": label,
        "score": score,
        "contributions": shares,
    }, f"row {row} scores {score:.6g}{aim}, which is the sum of{_table(shown)}"


def _file_report(summary: Summary) -> tuple[dict[str, Any], str]:
    rows = counted(summary.rows, "row")
    text = f"how far each column or cross moves a score, on average over {rows}"
    if summary.is_by_loss:
        text = f"how much of the loss each column or cross saves, on {rows}"
    text += _table(list(summary.importances.items())[:_SHOWN], "")
    for label, pairs in summary.strongest.items():
        text += f"\nstrongest for {format_label(label)}{_table(pairs)}"
    strongest = {
        format_label(label) if not isinstance(label, str) else label: pairs
        for label, pairs in summary.strongest.items()
    }
    data: dict[str, Any] = {
        "rows": summary.rows,
        "ranked_by": "loss" if summary.is_by_loss else "effect",
    }
    data |= {"importances": summary.importances, "effects": summary.effects}
    return data | {"strongest": strongest}, text


def run(args: Namespace) -> None:
    if args.row is not None:
        whole_number("--row", args.row, 0)
    if args.plot and args.row is not None:
        raise UsageError("--plot draws a whole file's importances and curves, so it takes no --row")
    if args.plot:
        check_output(args, args.plot, args.model, args.data)
    plot = args.plot and Plot(args.plot)
    check_traceable(model := load_model(args.model))
    named, targets = _named_rows(model, args)
    if args.row is not None:
        report(args, *_row_report(model, named, args.row))
        return
    summary = summarise(model, named, targets, _MOST_CURVES if plot else 0)
    if plot:
        plot.draw_summary(summary)
    report(args, *_file_report(summary))
