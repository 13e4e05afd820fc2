"""Joining stores end to end, one chunk of the result at a time, on any machine."""

import bisect
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamhash.hashing.hasher import MinHasher
from streamhash.rows import offsets
from streamhash.store.backends.storage import Storage
from streamhash.store.chunks import StoredChunks, write_chunk
from streamhash.store.format import ARRAYS, RAGGED, Contents, Layout, new_layout

Part = tuple[Storage, Contents]


@dataclass(frozen=True)
class ChunkPlan:
    """One chunk, from rows of the parts. A part that lacks the array gives "none" for its rows."""

    layout: Layout
    index: int
    ingredients: list[tuple[Storage, Layout | None, range, int]]  # the last is added to each

    def write(self, storage: Storage) -> None:
        layout = self.layout
        chunk = np.zeros((layout.chunk_length, *layout.row_shape), layout.dtype)
        filled = 0
        for source, found, rows, shift in self.ingredients:
            taken = StoredChunks(source, found).take(rows) if found else ARRAYS[layout.name][1]
            chunk[filled : filled + len(rows)] = taken
            if shift:
                chunk[filled : filled + len(rows)] += shift
            filled += len(rows)
        write_chunk(storage, layout, self.index, chunk)
        storage.sync()


def _lengths(name: str, parts: Sequence[Part]) -> list[int]:
    absent = [0 if name in RAGGED else contents.rows for _, contents in parts]
    return [
        contents.arrays[name].length if name in contents.arrays else rows
        for (_, contents), rows in zip(parts, absent, strict=True)
    ]


def joined_layouts(parts: Sequence[Part], hasher: MinHasher) -> dict[str, Layout]:
    """Return the joined arrays' layouts. The first part's chunk lengths are kept."""
    layouts = {}
    for name in ARRAYS:
        if any(name in contents.arrays for _, contents in parts):
            length = sum(_lengths(name, parts))
            layout = parts[0][1].arrays.get(name) or new_layout(name, hasher)
            layouts[name] = replace(
                layout,
                length=length,
                chunk_length=layout.chunk_length or layout.chunk_length_for(length),
            )
    return layouts


def chunk_plans(parts: Sequence[Part], layout: Layout) -> Iterator[ChunkPlan]:
    """Yield a plan for each chunk that the first part does not have in full already."""
    starts = offsets(_lengths(layout.name, parts)).tolist()
    size = layout.chunk_length
    shifts = [0] * len(parts)
    if layout.name == "entry_ends":  # each part counts from its own first entry
        shifts = offsets(_lengths("entries", parts)).tolist()
    kept = starts[1] if layout.name in parts[0][1].arrays else 0
    for index in range(kept // size, layout.chunks):
        start = index * size
        stop = min((index + 1) * size, layout.length)
        ingredients = []
        for i in range(bisect.bisect_right(starts, start) - 1, bisect.bisect_left(starts, stop)):
            storage, contents = parts[i]
            rows = range(max(start, starts[i]) - starts[i], min(stop, starts[i + 1]) - starts[i])
            ingredients.append((storage, contents.arrays.get(layout.name), rows, shifts[i]))
        yield ChunkPlan(layout, index, ingredients)
