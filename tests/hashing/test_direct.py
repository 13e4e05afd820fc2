"""The direct scheme gives every id the column that the sparse scheme gives it alone."""

import numpy as np
import pytest

import streamhash as sh
from streamhash.hashing.encoder import encode_rows
from streamhash.hashing.entries import VALUES


def entries_of(hasher, rows):
    found = encode_rows(hasher, rows)[0]
    return np.split(found.entries, found.indptr[1:-1])


@pytest.mark.parametrize("seed", range(6))
def test_every_id_keeps_its_column_and_its_value(seed):
    rng = np.random.default_rng(seed)
    k, b = int(rng.integers(8, 70)), int(rng.integers(1, 13))
    direct, sparse = (sh.MinHasher(k, b, seed, scheme) for scheme in ("direct", "sparse"))
    rows = [
        {int(id_): float(rng.choice([1, -2, 0.3])) for id_ in rng.integers(2**62, size=size)}
        for size in rng.integers(2 * k, size=40)
    ]
    for row, found, contested in zip(
        rows, entries_of(direct, rows), entries_of(sparse, rows), strict=True
    ):
        if len(row) > k:
            assert np.array_equal(found, contested)
        elif row:
            ids = sorted(row)
            columns = np.concatenate(entries_of(sparse, [[id_] for id_ in ids])) >> 8
            order = np.argsort(columns, kind="stable")
            values = np.array([row[id_] for id_ in ids])[order]
            assert np.array_equal(found >> 8, columns[order])
            assert VALUES[found & 255] == pytest.approx(values / abs(values).max(), rel=0.05)


def test_the_codes_never_change():
    (entries,) = entries_of(sh.MinHasher(4, 8, scheme="direct"), [[1, 2, 3, 4]])
    assert (entries >> 8).tolist() == [208, 768, 917, 1011]


def test_rows_that_share_bins_still_resemble_themselves(dataset):
    rows = [list(range(first, first + 40)) for first in (0, 100, 0)]
    found = sh.duplicates(dataset(rows, k=64, b=12, scheme="direct"), threshold=0.99)
    assert [list(group) for group in found.groups] == [[0, 2]]
