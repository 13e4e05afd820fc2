"""The sparse scheme equals its reference and its golden vectors, and estimates without bias."""

import json
import random

import numpy as np
import pytest
from scipy import sparse

import streamhash as sh
from streamhash.hashing import encoder
from tests import reference
from tests.helpers import DATA

GOLDEN = json.loads((DATA / "golden-sparse.json").read_text())


def golden_rows(case):
    """Values of either sign, over more octaves than an entry can tell."""
    return [{t: (-1) ** t * (t % 97 + 1) ** 3 / 7 for t in range(*row)} for row in case["ranges"]]


def entries_of(hasher, rows):
    indptr, entries = encoder.encode_rows(hasher, rows)[0]
    return [row.tolist() for row in np.split(entries, indptr[1:-1])]


def expected_entries(hasher, rows):
    return [
        [
            (bin_ << hasher.b | code) << 8 | value
            for bin_, code, value in reference.sparse(hasher, row)
        ]
        for row in rows
    ]


@pytest.mark.parametrize("case", GOLDEN, ids=lambda case: str(case["hasher"]))
def test_golden_vectors(case):
    hasher, rows = sh.MinHasher(**case["hasher"]), golden_rows(case)
    assert entries_of(hasher, rows) == expected_entries(hasher, rows) == case["entries"]


@pytest.mark.parametrize(
    ("k", "b"), [(1, 16), (63, 1), (65, 9), (4096, 12), (4097, 11), (65_536, 8)]
)
def test_entries_equal_the_reference(k, b):
    rng = random.Random(k)
    hasher = sh.MinHasher(k, b, rng.randrange(2**64), "sparse")
    rows = [
        {
            rng.randrange(2**64): rng.choice([-1, 1]) * 10 ** rng.uniform(-span, span)
            for _ in range(size)
        }
        for size in (0, 1, 2, 7, 8, 9, 0, 300, 1023, 1025, 5000, 3)
        for span in (0, 2, 300)
    ]
    rows += [[5, 5, 9], {1: 5e-324, 2: 1e-323}]
    assert entries_of(hasher, rows) == expected_entries(hasher, rows)
    codes = hasher.hash(rows)
    assert (codes.dtype, codes.shape) == (np.int32, (len(rows), k))
    for found, row in zip(codes, rows, strict=True):
        filled = [(bin_, found[bin_]) for bin_ in np.flatnonzero(found != -1)]
        assert filled == [entry[:2] for entry in reference.sparse(hasher, row)]


@pytest.mark.parametrize("piece_ids", [1, 1 << 16])
@pytest.mark.parametrize("interactions", ["pairs", "triples"])
def test_interactions_equal_the_reference(interactions, piece_ids, monkeypatch):
    monkeypatch.setattr(encoder, "_PIECE_IDS", piece_ids)
    hasher = sh.MinHasher(70, 12, 5, "sparse", interactions=interactions)
    rows = [{t: t + 1.5 for t in range(size)} for size in (0, 1, 2, 0, 70, 4, 90, 0)]
    assert entries_of(hasher, rows) == expected_entries(hasher, rows)


def test_defaults_follow_the_scheme_unless_given():
    assert sh.MinHasher(scheme="sparse") == sh.MinHasher(4096, 12, 0, "sparse")
    assert (sh.MinHasher(500, scheme="sparse").k, sh.MinHasher(b=8, scheme="sparse").b) == (500, 8)
    assert sh.MinHasher(5000, scheme="sparse").b == 11
    with pytest.raises(sh.StreamHashError, match=r"at most 2\*\*24 columns"):
        sh.MinHasher(4097, 12, scheme="sparse")


def test_the_expansion_keeps_values_to_a_sixteenth_of_an_octave(dataset):
    values = np.array([3.0, -0.7, 12.5, 0.004])
    row = dataset(sparse.csr_matrix(values), scheme="sparse").to_csr()
    assert row.shape == (1, 2**24)
    assert np.linalg.norm(row.data) == pytest.approx(1)
    assert np.sort(row.data / row.data.max()) == pytest.approx(np.sort(values / 12.5), rel=0.047)


def test_repeats_that_cancel_or_overflow_stay_in_the_set(write, store):
    path = write("1 1:1 1:-1\n1 1:1e308 1:1e308 2:1\n")
    matrix = sh.hash_files(path, store, sh.MinHasher(scheme="sparse")).to_csr()
    assert np.sort(matrix.data) == pytest.approx([2 ** (-127 / 8), 1, 1])


@pytest.mark.parametrize("value", [object(), np.nan, np.inf, [1, 2]])
def test_a_bad_value_is_named(value):
    with pytest.raises(sh.StreamHashError, match="row 1 has a value that is not"):
        sh.MinHasher(scheme="sparse").hash([{1: 1}, {1: value}])


@pytest.mark.parametrize("stride", [1, 1000, 2**44])
@pytest.mark.parametrize(
    ("size", "k"),
    [
        (2, 4),
        (2, 4096),
        (10, 16),
        (300, 256),
        (5000, 256),
        (100_000, 4096),
    ],
)
@pytest.mark.slow
def test_estimates_are_unbiased(size, k, stride):
    trials, ids = 1500, np.arange(size * 3 // 2, dtype=np.uint64) * stride
    pair = encoder.as_batch(sh.MinHasher(), [ids[:size], ids[-size:]])
    codes = np.array([sh.MinHasher(k, 12, seed, "sparse").hash(pair) for seed in range(trials)])
    for b in (1, 4, 12):
        estimates = sh.MinHasher(k, b, scheme="sparse").resemblance(codes[:, 0], codes[:, 1])
        assert estimates.mean() == pytest.approx(
            1 / 3, abs=4 * estimates.std() / trials**0.5 + 5e-4
        )


@pytest.mark.parametrize("scheme", ["fast", "sparse"])
def test_each_hasher_has_its_estimator(scheme):
    hasher = sh.MinHasher(scheme=scheme)
    codes = hasher.hash([range(60), range(20, 80), []])
    estimates = hasher.resemblance(codes[:, None], codes[None])
    assert estimates == pytest.approx(np.array([[1, 0.5, 0], [0.5, 1, 0], [0, 0, 0]]), abs=0.05)
    assert np.array_equal(estimates, sh.resemblance(codes[:, None], codes[None], hasher.b))
