"""The expansion as LibSVM text, for any other solver."""

import math
from typing import BinaryIO

import numpy as np

from streamhash._support.progress import progress_bar
from streamhash.formats.libsvm.writer import write_rows
from streamhash.rows import offsets
from streamhash.store.dataset import expanded_columns
from streamhash.store.view import View

_BATCH_CODES = 1 << 19


def export(view: View, file: BinaryIO, progress: bool = False) -> None:
    """Write the rows with columns that count from 1, as LIBLINEAR wants them."""
    with progress_bar(progress, "exporting", len(view), "row") as bar:
        for part in view.parts(max(_BATCH_CODES // view.k, 1)):
            ids = (expanded_columns(part.codes(), part.sizes, view.b) + 1).astype(np.uint64)
            write_rows(
                file, part.targets, offsets((part.sizes > 0) * view.k), ids, 1 / math.sqrt(view.k)
            )
            bar.update(len(part))
