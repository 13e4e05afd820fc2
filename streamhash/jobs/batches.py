"""The job for rows that come from memory and not from text."""

import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import google_crc32c
import numpy as np

from streamhash._support.jit import Array
from streamhash.errors import InputError, StoreError, UsageError
from streamhash.hashing.encoder import CpuEncoder, as_batch, batch_rows
from streamhash.hashing.hasher import MinHasher
from streamhash.hashing.inputs import is_sparse
from streamhash.rows import Batch, batch_parts
from streamhash.sources.fingerprint import Fingerprint
from streamhash.sources.progress import SourceProgress
from streamhash.store.dataset import Timings
from streamhash.store.transaction import Transaction
from streamhash.store.writer import Writer


def _small_batches(batches: Any, hasher: MinHasher, max_features: int) -> Iterator[Batch]:
    first_row = 0
    for number, given in enumerate(batches):
        if isinstance(given, Batch) or is_sparse(given):
            given = given, None
        if not isinstance(given, tuple | list) or len(given) != 2:
            raise UsageError(
                f"batch {number} must be a pair (rows, labels), not {type(given).__name__}"
            )
        batch = as_batch(hasher, given[0], given[1], max_features, first_row)
        yield from batch_parts(batch, batch_rows(hasher))
        first_row += len(batch)


def _counted(progress: SourceProgress, batch: Batch) -> SourceProgress:
    """Return the progress after a batch, with a checksum of its rows in place of the text's."""
    checksum = progress.text.checksum
    arrays: list[Array | None] = [
        batch.indptr,
        batch.ids,
        batch.values,
        *batch.targets.arrays().values(),
    ]
    for array in arrays:
        if array is not None:
            checksum = google_crc32c.extend(checksum, array.view(np.uint8).data)
    return replace(progress, rows=progress.rows + len(batch), text=Fingerprint(checksum=checksum))


def fill_from_memory(transaction: Transaction, batches: object, max_features: int) -> Timings:
    encoder = CpuEncoder(transaction.hasher)
    writer = Writer(transaction)
    progress = SourceProgress("<memory>")
    hash_seconds = 0.0
    parts = _small_batches(batches, transaction.hasher, max_features)
    for stored in transaction.job.sources:
        while progress.rows < stored.rows and (batch := next(parts, None)):
            progress = _counted(progress, batch)
        if progress != stored:
            raise InputError(
                "cannot resume: the batches do not begin as those of the "
                f"{stored.rows:,} stored rows did"
            )
    while True:
        try:
            batch = next(parts, None)
        except BaseException:  # the caller's iterator failed, and what it gave before is kept
            with suppress(StoreError):
                writer.commit()
            raise
        if batch is None:
            break
        began = time.perf_counter()
        wait, sizes = encoder.submit(batch)
        hash_seconds += time.perf_counter() - began
        writer.append(wait(), sizes, batch.targets)
        progress = _counted(progress, batch)
        writer.checkpoint([progress], None)
    writer.finish([replace(progress, finished=True)])
    return Timings(hash=hash_seconds, write=writer.seconds)
