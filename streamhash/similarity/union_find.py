"""Groups of rows by union-find. A group's root is its first row."""

import numpy as np

from streamhash._support.jit import Array, Word, inline, kernel


def separate_rows(count: int) -> Array:
    return np.arange(count, dtype=np.uint32)


@inline
def root(parents: Array, row: Word) -> Word:
    while parents[row] != row:
        parents[row] = parents[parents[row]]
        row = parents[row]
    return row


@kernel
def flatten(parents: Array, sizes: Array) -> None:
    """Point every row at its root, and count at each root the rows of its group."""
    for row in range(len(parents)):
        parents[row] = parents[parents[row]]
        sizes[parents[row]] += 1
