"""The expansion as LibSVM text, for any other solver."""

import math
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from streamhash._progress import progress_bar
from streamhash.libsvm.rows import Targets, offsets
from streamhash.libsvm.writer import write_rows
from streamhash.store.dataset import expanded_columns
from streamhash.store.format import RAGGED
from streamhash.store.view import View

_BATCH_CODES = 1 << 19


def _with_targets(view: View) -> Iterator[tuple[View, Targets]]:
    """A whole store in small parts. Label sets are followed along, and never loaded at once."""
    first_value = 0
    for part in map(view.subset, view.slices(max(_BATCH_CODES // view.k, 1))):
        sizes = values = None
        if RAGGED in view.arrays:
            sizes = part.column("label_set_sizes")
            values = view.arrays[RAGGED].take(range(first_value, first_value + sizes.sum()))
            first_value += len(values)
        qids = part.column("qids") if "qids" in view.arrays else None
        yield part, Targets(part.column("labels"), qids, sizes, values)


def export(view: View, file: BinaryIO, progress: bool = False) -> None:
    """Write a store's rows with columns that count from 1, as LIBLINEAR wants them."""
    with progress_bar(progress, "exporting", len(view), "row") as bar:
        for part, targets in _with_targets(view):
            ids = (expanded_columns(part.codes(), part.sizes, view.b) + 1).astype(np.uint64)
            write_rows(
                file, targets, offsets((part.sizes > 0) * view.k), ids, 1 / math.sqrt(view.k)
            )
            bar.update(len(part))
