"""A row's features, all their pairs and one in 30 of their triples, generated piece by piece.

Each id has a 64-bit token, and a pair or a triple is named by the sum of its members' tokens. Each
token has a residue, and a triple is kept if its residues sum to 0 mod 30. With a row's tokens
grouped by residue, the thirds that complete two members lie side by side: no dropped triple is
ever looked at.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamhash._support.jit import Array, Word, inline, kernel
from streamhash._support.jit.intrinsics import multiply_high
from streamhash._support.jit.simd import load, store
from streamhash._support.mixing import Stream, mix, parameters

MODULUS = 30
_LANES = 8


class Grouped(NamedTuple):
    """Rows whose tokens of residue r are `tokens[groups[row, r]:groups[row, r + 1]]`."""

    indptr: Array
    ids: Array
    tokens: Array
    residues: Array
    groups: Array
    sizes: Array  # features after expansion, or 2**62 if there are more
    triples: bool


@inline
def _choose(count: float, taken: int) -> float:
    ways = 1.0
    for i in range(taken):
        ways = ways * (count - i) / (i + 1)
    return ways


@inline
def _count_triples(groups: Array) -> float:
    total = 0.0
    for r in range(MODULUS):
        first = groups[r + 1] - groups[r]
        if not first:
            continue
        for s in range(r, MODULUS):
            t = (2 * MODULUS - r - s) % MODULUS
            second, third = groups[s + 1] - groups[s], groups[t + 1] - groups[t]
            if r == s == t:
                total += _choose(first, 3)
            elif r == s < t:
                total += _choose(first, 2) * third
            elif r < s == t:
                total += first * _choose(second, 2)
            elif r < s < t:
                total += float(first) * second * third
    return total


@kernel
def _group(rows: Grouped, offset: Word) -> None:
    for row in range(len(rows.sizes)):
        members, groups = rows.ids[rows.indptr[row] : rows.indptr[row + 1]], rows.groups[row]
        groups[:] = 0
        groups[0] = rows.indptr[row]
        for feature in members:
            groups[multiply_high(mix(feature + offset), np.uint64(MODULUS))] += 1
        for residue in range(MODULUS):
            groups[residue + 1] += groups[residue]
        for feature in members:  # a counting sort, which moves each group's end to its start
            token = mix(feature + offset)
            group = multiply_high(token, np.uint64(MODULUS))
            groups[group] -= 1
            rows.tokens[groups[group]], rows.residues[groups[group]] = token, group
        size = len(members) + _choose(len(members), 2)
        rows.sizes[row] = min(size + (_count_triples(groups) if rows.triples else 0.0), 2.0**62)


def group(indptr: Array, ids: Array, seed: int, triples: bool) -> Grouped:
    count = len(indptr) - 1
    rows = Grouped(
        indptr,
        ids,
        np.empty(len(ids) + _LANES, np.uint64),
        np.empty(len(ids), np.uint8),
        np.empty((count, MODULUS + 1), np.int64),
        np.empty(count, np.int64),
        triples,
    )
    _group(rows, parameters(seed, Stream.INTERACTIONS, 1)[0])
    return rows


@inline
def _emit(out: Array, count: int, base: Word, tokens: Array, start: int, stop: int) -> int:
    """Write the ids of `base` with each of some tokens, and return the new count.

    Most runs are short, so whole vectors are written, and the next run overwrites the excess.
    """
    for i in range(0, max(stop - start, 1), _LANES):
        store(out, count + i, load(tokens, start + i) + base)
    return count + max(stop - start, 0)


@inline
def _fold(features: Array, universe: Word) -> None:
    if universe:
        for i in range(len(features)):
            features[i] = multiply_high(mix(features[i]), universe)


@kernel
def _generate(rows: Grouped, universe: Word, state: Array, indptr: Array, out: Array) -> int:
    """Go on from `state` until `out` might overflow. Returns how many rows were touched.

    The state is a row and two of its members, i and j. Before its first member come the row's own
    ids, where j is i come i's pairs, and after that the triples that start with i and j.
    """
    row, i, j = state[0], state[1], state[2]
    count = touched = 0
    while row < len(rows.sizes):
        start, stop = rows.indptr[row], rows.indptr[row + 1]
        limit = len(out) - _LANES - (stop - start)
        if count > limit:
            break
        if i < start:
            for feature in rows.ids[start:stop]:
                out[count] = feature
                count += 1
            i = j = start
        generated, tokens, groups = count, rows.tokens, rows.groups[row]
        while i < stop and count <= limit:
            if j == i:
                count = _emit(out, count, tokens[i], tokens, i + 1, stop)
                j = j + 1 if rows.triples else stop
            while j < stop and count <= limit:
                second = rows.residues[j]
                third = (2 * MODULUS - rows.residues[i] - second) % MODULUS
                first, end, group_end = groups[third], groups[third + 1], groups[second + 1]
                if third < second or first == end:  # no third lies ahead, for j's whole group
                    j = group_end
                while j < group_end and count <= limit:
                    base = tokens[i] + tokens[np.uint64(j)]
                    count = _emit(out, count, base, tokens, max(j + 1, first), end)
                    j += 1
            if j == stop:
                i = j = i + 1
        _fold(out[generated:count], universe)
        touched += 1
        indptr[touched] = count
        if i < stop:
            break
        row, i = row + 1, -1
    state[0], state[1], state[2] = row, i, j
    return touched


def expand(
    rows: Grouped, universe: int, piece_ids: int
) -> Iterator[tuple[int, bool, Array, Array]]:
    """The expanded rows in pieces: (first row, whether it was begun before, indptr, ids).

    A non-zero `universe` folds the generated ids into that range. A piece lasts until the next.
    """
    out = np.empty(piece_ids + _LANES + int(np.diff(rows.indptr).max(initial=0)), np.uint64)
    indptr = np.zeros(len(rows.indptr), np.int64)
    state = np.array([0, -1, 0], np.int64)
    while (first := int(state[0])) < len(rows.sizes):
        begun = bool(state[1] >= 0)
        touched = _generate(rows, np.uint64(universe), state, indptr, out)
        yield first, begun, indptr[: touched + 1], out[: indptr[touched]]
