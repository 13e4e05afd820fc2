"""The `duplicates` command. It writes TSV with a header and a summary, or one JSON object.

They are written a part at a time, so that millions of groups take no more memory than their arrays.
"""

import json
from argparse import Namespace
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import Any, BinaryIO

import numpy as np

from streamhash._support.display import only_if, tsv_cell
from streamhash._support.jit import Array
from streamhash.cli.console import open_store, show_progress, summarise
from streamhash.cli.outputs import check_output
from streamhash.similarity.groups import Grouping, find_groups
from streamhash.sources.compressed.compression import text_output
from streamhash.store.dataset import view_of
from streamhash.store.view import View

_PART_ROWS = 1 << 16


def _parts(count: int) -> Iterator[slice]:
    return (slice(start, min(start + _PART_ROWS, count)) for start in range(0, count, _PART_ROWS))


def _ids(view: View, rows: Array) -> Array:
    ids = view.subset(rows).ids
    assert ids is not None
    return ids


def _best_links(found: Grouping, rows: int) -> Array:
    """Return, for each row, the verified pair in which it has its highest resemblance."""
    links = np.zeros(rows, np.uint32)
    ascending = np.argsort(found.resemblances, kind="stable")
    for part in _parts(len(ascending)):
        np.maximum.at(
            links,
            found.pairs[ascending[part]].ravel(),
            np.arange(part.start, part.stop, dtype=np.uint32).repeat(2),
        )
    return np.asarray(ascending.astype(np.uint32)[links] if len(ascending) else links)


def _write_table(file: BinaryIO, view: View, found: Grouping, with_links: bool) -> None:
    has_ids = "id_sizes" in view.arrays
    links = _best_links(found, len(view)) if with_links else None
    extra = only_if(with_links, "\tlinked_row\tresemblance") + only_if(has_ids, "\tid")
    file.write(f"group\trow{extra}\n".encode())
    for part in _parts(len(found.members)):
        rows = found.members[part]
        groups = found.bounds.searchsorted(np.arange(part.start, part.stop), "right") - 1
        columns: list[Iterable[Any]] = [groups.tolist(), rows.tolist()]
        if links is not None:
            columns.append((found.pairs[links[rows]].sum(axis=1) - rows).tolist())
            columns.append(f"{value:.4f}" for value in found.resemblances[links[rows]].tolist())
        if has_ids:
            columns.append(map(tsv_cell, _ids(view, rows)))
        lines = ("\t".join(map(str, cells)) + "\n" for cells in zip(*columns, strict=True))
        file.write("".join(lines).encode())


def _group_parts(found: Grouping, view: View | None) -> Iterator[list[Any]]:
    """Lists of groups, each a list of its rows or, given their view, of their ids."""
    for part in _parts(len(found.bounds) - 1):
        bounds = found.bounds[part.start : part.stop + 1]
        rows = found.members[bounds[0] : bounds[-1]]
        members = (rows if view is None else _ids(view, rows)).tolist()
        yield [members[start:stop] for start, stop in pairwise((bounds - bounds[0]).tolist())]


def _write_json(file: BinaryIO, view: View, found: Grouping, threshold: float) -> None:
    lists = {
        "groups": _group_parts(found, None),
        "pairs": (found.pairs[part].tolist() for part in _parts(len(found.pairs))),
        "resemblances": (found.resemblances[part].tolist() for part in _parts(len(found.pairs))),
    }
    if "id_sizes" in view.arrays:
        lists["ids"] = _group_parts(found, view)
    file.write(json.dumps({"rows": len(view), "threshold": threshold})[:-1].encode())
    for name, parts in lists.items():
        file.write(f', "{name}": ['.encode())
        for number, items in enumerate(parts):
            file.write((only_if(number, ", ") + json.dumps(items)[1:-1]).encode())
        file.write(b"]")
    file.write(b"}\n")


def run(args: Namespace) -> None:
    check_output(args, args.output, args.store)
    view = view_of(open_store(args).select(args.k, args.b))
    found = find_groups(view, args.threshold, args.memory, args.threads, show_progress())
    with text_output(args.output) as file:
        if args.json:
            _write_json(file, view, found, args.threshold)
            return
        _write_table(file, view, found, args.resemblances)
    grouped = len(found.members)
    groups = len(found.bounds) - 1
    summarise(
        args,
        f"{len(view):,} rows: {grouped:,} in {groups:,} groups at a threshold of "
        f"{args.threshold:g}; one of each would leave {len(view) - grouped + groups:,}",
    )
