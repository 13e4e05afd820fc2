"""What the tools share: the page cache, expanded rows, tables and figures."""

import mmap
import os
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import streamhash as sh
from streamhash.hashing import interactions
from streamhash.hashing.encoder import grouped
from streamhash.rows import Batch, batch_parts, make_sets, offsets

PAPER_DIMENSION = 1_010_017_424


def bare_read(path: Path) -> float:
    """Seconds to read a file and do nothing with it. It is cached afterwards."""
    # On a page's edge: a bytearray starts just past one, where AMD's CPUs copy six times as slowly.
    buffer = mmap.mmap(-1, 1 << 20)
    began = time.perf_counter()
    with path.open("rb", buffering=0) as file:
        while file.readinto(buffer):
            pass
    return time.perf_counter() - began


def evict(path: Path) -> None:
    """Drop a file from the page cache."""
    with path.open("rb") as file:
        os.fdatasync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def expanded_batches(
    path: Path, kind: str | None, dimension: int = PAPER_DIMENSION
) -> Iterator[Batch]:
    """A file's rows with their interactions spelled out, as ids from 1 to `dimension`."""
    for whole in sh.read_libsvm(path):
        if not kind:
            yield whole
            continue
        for batch in batch_parts(whole, 64):
            rows = grouped(sh.MinHasher(interactions=kind), batch.indptr, batch.ids)
            ((_, _, _, ids),) = interactions.expand(rows, dimension, int(rows.sizes.sum()) + 1)
            yield Batch(*make_sets(offsets(rows.sizes), np.maximum(ids, 1)), None, batch.targets)


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    """In Markdown."""
    cells = [
        [
            f"{cell:.{4 if cell < 1e4 else 7}g}" if isinstance(cell, float) else str(cell)
            for cell in row
        ]
        for row in rows
    ]
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *cells])


def panels(rows: int, columns: int, **options: Any) -> tuple[Any, Any]:
    from matplotlib.figure import Figure

    figure = Figure((max(3.3 * columns, 8), 3 * rows + 0.5), dpi=90, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)
