"""Hashed rows into a store, with a durable commit every second or so."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from streamhash._support.jit import Array
from streamhash.hashing.encoder import Codes
from streamhash.hashing.entries import Entries
from streamhash.rows import Targets
from streamhash.sources.progress import SourceProgress
from streamhash.store.chunks import Appender
from streamhash.store.format import ARRAYS, RAGGED, Contents, new_layout
from streamhash.store.transaction import Transaction

COMMIT_SECONDS = 1.0
_COMMIT_SHARE = 20  # where commits are slow, wait this many times as long as the last one took
_SAMPLE_BYTES = 1 << 20  # of codes, from which their total is estimated
_UNKNOWN_BYTES = 64 << 20  # the total that is assumed of a pipe, once a quarter of it has come


def named_arrays(
    packed: Codes, sizes: Array, targets: Targets, entries_before: int = 0
) -> dict[str, Array]:
    arrays = {"sizes": sizes, **targets.arrays()}
    if isinstance(packed, Entries):
        arrays |= {"entries": packed.entries, "entry_ends": packed.indptr[1:] + entries_before}
    else:
        arrays["codes"] = packed
    return arrays


class Writer:
    """Appends rows to a store in order. Only rows up to the last `checkpoint` are committed."""

    def __init__(self, transaction: Transaction) -> None:
        self.seconds = 0.0
        self._transaction = transaction
        self._arrays = {
            name: Appender(transaction.storage, layout)
            for name, layout in transaction.job.arrays.items()
        }
        self._expected_rows: float | None = None
        self._uncommitted: tuple[dict[str, int], Sequence[SourceProgress]] | None = None
        self._due: float | None = None

    @property
    def rows(self) -> int:
        return self._arrays["sizes"].length if self._arrays else 0

    @contextmanager
    def _step(self) -> Iterator[Callable[[], float]]:
        began = time.perf_counter()
        with self._transaction.writing():
            yield lambda: time.perf_counter() - began
        self.seconds += time.perf_counter() - began

    def append(self, packed: Codes, sizes: Array, targets: Targets) -> None:
        with self._step():
            entries = self._arrays["entries"].length if "entries" in self._arrays else 0
            arrays = named_arrays(packed, sizes, targets, entries)
            rows = self.rows
            for name in ARRAYS:
                if name in arrays and name not in self._arrays:
                    self._arrays[name] = Appender(
                        self._transaction.storage, new_layout(name, self._transaction.hasher)
                    )
                    self._append_none(name, rows)
                if name in arrays:
                    self._arrays[name].append(arrays[name])
                elif name in self._arrays:
                    self._append_none(name, len(sizes))
            enough = _SAMPLE_BYTES if self._expected_rows else _UNKNOWN_BYTES // 4
            for array in self._arrays.values():
                if array.waiting_bytes >= enough:
                    self._fix_chunk_length(array)

    def _append_none(self, name: str, rows: int) -> None:
        if name not in RAGGED:
            self._arrays[name].append(np.broadcast_to(np.int64(ARRAYS[name][1]), rows))

    def _fix_chunk_length(self, array: Appender, exact: bool = False) -> None:
        if self._expected_rows:
            growth = self._expected_rows / self.rows
        else:
            so_far = sum(each.length * each.layout.row_bytes for each in self._arrays.values())
            growth = _UNKNOWN_BYTES / so_far
        array.fix_chunk_length(array.length * (1 if exact else max(growth, 1)), exact)

    def checkpoint(
        self, source_progress: Sequence[SourceProgress], share_done: float | None
    ) -> None:
        """Note that `source_progress` counts just the rows so far, this share of the input."""
        self._uncommitted = (
            {name: array.length for name, array in self._arrays.items()},
            source_progress,
        )
        if share_done and (added := self.rows - self._transaction.base.rows):
            self._expected_rows = self.rows - added + added / share_done
        self._due = self._due or time.perf_counter() + COMMIT_SECONDS
        self.commit_if_due()

    def commit_if_due(self) -> None:
        if self._due and time.perf_counter() >= self._due:
            self.commit()

    def commit(self) -> None:
        if self._uncommitted:
            with self._step() as elapsed:
                self._transaction.commit(self._flush(*self._uncommitted, exact=False))
                self._uncommitted = None
                self._due = time.perf_counter() + COMMIT_SECONDS * max(1, _COMMIT_SHARE * elapsed())

    def finish(self, source_progress: Sequence[SourceProgress], empty_ok: bool = False) -> None:
        with self._step():
            lengths = {name: array.length for name, array in self._arrays.items()}
            self._transaction.finish(self._flush(lengths, source_progress, exact=True), empty_ok)

    def _flush(
        self, lengths: dict[str, int], source_progress: Sequence[SourceProgress], exact: bool
    ) -> Contents:
        for name in lengths:
            self._fix_chunk_length(self._arrays[name], exact)
            self._arrays[name].flush()
        layouts = {
            name: replace(self._arrays[name].layout, length=length)
            for name, length in lengths.items()
        }
        return Contents(layouts, tuple(source_progress))
