"""The rows that linear models see: a column for each slot and code, and unit norm."""

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from streamhash._support.checks import warn
from streamhash._support.display import printable
from streamhash._support.files import PathLike, display_name, is_url, location
from streamhash._support.jit import Array
from streamhash._support.progress import progress_bar
from streamhash.errors import UsageError
from streamhash.formats.labels import as_written
from streamhash.formats.libsvm.writer import write_rows
from streamhash.hashing.entries import Entries
from streamhash.rows import Targets, offsets
from streamhash.sources.compressed.compression import text_output
from streamhash.store.guard import refuse_part_of_a_store
from streamhash.store.view import View

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

_PART_CODES = 1 << 19
_NAMES_SHOWN = 20


def _expanded(view: View) -> tuple[Array, Array, Array | float]:
    """`indptr`, the columns, and their values or the one that all have."""
    codes = view.unpacked()
    if isinstance(codes, Entries):
        return codes.indptr, codes.columns, codes.unit_values()
    columns = codes[view.sizes > 0] + (np.arange(view.k) << view.b)
    return offsets((view.sizes > 0) * view.k), columns.reshape(-1), 1 / math.sqrt(view.k)


def as_matrix(view: View) -> "csr_matrix":
    """Return the expansion as a CSR matrix, built part by part so that there is no second copy."""
    from scipy.sparse import csr_matrix

    most = view.code_count()
    kind = np.int32 if max(most, view.k << view.b) < 2**31 else np.int64
    indptr = np.zeros(len(view) + 1, kind)
    columns = np.empty(most, kind)
    values = np.empty(most)
    row = 0
    for part in view.parts(codes=_PART_CODES):
        bounds, part_columns, part_values = _expanded(part)
        places = slice(indptr[row], indptr[row] + bounds[-1])
        columns[places], values[places] = part_columns, part_values
        indptr[row : row + len(bounds)] = indptr[row] + bounds
        row += len(part)
    used = slice(indptr[-1])
    return csr_matrix((values[used], columns[used], indptr), shape=(len(view), view.k << view.b))


def _numbering(view: View) -> Callable[[Targets], Targets]:
    """Return what replaces named labels by their places in order, since LibSVM has no names."""
    if not view.label_names:
        return lambda targets: targets
    numbers = np.unique(view.targets.memberships()[1])
    names = as_written(numbers, view.label_names)
    places = np.append(names.argsort().argsort(), np.nan)  # no label sorts last
    shown = ", ".join(map(printable, np.sort(names)[:_NAMES_SHOWN].tolist()))
    warn(f"labels are exported as 0, 1 and so on, in the order of their names: {shown}")

    def numbered(targets: Targets) -> Targets:
        sets = targets.label_set_values
        sets = None if sets is None else places[numbers.searchsorted(sets)]
        return replace(
            targets, labels=places[numbers.searchsorted(targets.labels)], label_set_values=sets
        )

    return numbered


def export(view: View, path: PathLike, progress: bool = False) -> None:
    """Write the rows as LibSVM text, with columns that count from 1, as LIBLINEAR wants them."""
    path = location(path)
    if is_url(path):
        raise UsageError(f"the expansion is written to a local file, not to {display_name(path)}")
    refuse_part_of_a_store(Path(path))
    if "weights" in view.arrays:
        warn("the rows' weights are not exported, as LIBLINEAR cannot read them")
    numbered = _numbering(view)
    with text_output(path) as file, progress_bar(progress, "exporting", len(view), "row") as bar:
        for part in view.parts(codes=_PART_CODES):
            indptr, columns, values = _expanded(part)
            write_rows(file, numbered(part.targets), indptr, columns.astype(np.uint64) + 1, values)
            bar.update(len(part))
