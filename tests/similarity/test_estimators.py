from fractions import Fraction

import numpy as np
import pytest

import streamhash as sh
from streamhash.hashing.encoder import as_batch
from streamhash.hashing.packing import pack
from streamhash.rows import Targets
from streamhash.similarity.estimators import (
    collision_constants,
    collision_probability,
    resemblance_variance,
)
from streamhash.store.view import memory_view

K = 64
PATTERNS = {
    "consecutive": lambda n: np.arange(n, dtype=np.uint64),
    "strided": lambda n: np.arange(n, dtype=np.uint64) * 1000,
    "high bits": lambda n: np.arange(n, dtype=np.uint64) << 44,
}


@pytest.mark.parametrize("pattern", PATTERNS)
@pytest.mark.parametrize(
    ("size", "k"),
    [
        (2, K),
        (10, K),
        (60, K),
        (60, 500),
        (700, 500),
        (5000, K),
        (100_000, K),
    ],
)
@pytest.mark.slow
def test_fast_is_unbiased_with_no_more_than_the_papers_variance(size, k, pattern):
    trials, ids = 3000, PATTERNS[pattern](size * 3 // 2)
    pair = as_batch(sh.MinHasher(), [ids[:size], ids[-size:]])
    codes = np.array([sh.MinHasher(k, 16, seed).hash(pair) for seed in range(trials)])
    for b in (1, 4, 8, 16):
        estimates, variance = (
            sh.resemblance(codes[:, 0], codes[:, 1], b),
            resemblance_variance(1 / 3, k, b),
        )
        assert estimates.mean() == pytest.approx(1 / 3, abs=4 * np.sqrt(variance / trials))
        assert estimates.var() <= 1.1 * variance


@pytest.mark.parametrize("b", [1, 2, 4])
@pytest.mark.slow
def test_theorem_1_holds_for_dense_sets_under_permutations(b):
    dimension, first, second = 1000, range(500), range(400, 560)
    codes = sh.MinHasher(60_000, b, 0, "permutation", dimension).hash([first, second])
    true, shares = 100 / 560, (0.5, 0.16)
    estimates = sh.resemblance(codes[0].reshape(-1, 20), codes[1].reshape(-1, 20), b, *shares)
    assert (codes[0] == codes[1]).mean() == pytest.approx(
        collision_probability(true, b, *shares), abs=0.007
    )
    assert abs(collision_probability(true, b, *shares) - collision_probability(true, b)) > 0.02
    assert estimates.mean() == pytest.approx(true, abs=0.012)
    assert estimates.var() == pytest.approx(resemblance_variance(true, 20, b, *shares), rel=0.1)


@pytest.mark.parametrize("b", [1, 3, 8])
@pytest.mark.parametrize("r", [1, 0.3, 1e-3, 1e-12, 2.0**-64, 2.0**-200])
def test_the_constants_equal_exact_arithmetic(r, b):
    r1, r2 = Fraction(r), Fraction(r) / 4
    a1, a2 = (x * (1 - x) ** (2**b - 1) / (1 - (1 - x) ** 2**b) for x in (r1, r2))
    exact = a1, a2, (a1 * r2 + a2 * r1) / (r1 + r2), (a1 * r1 + a2 * r2) / (r1 + r2)
    assert collision_constants(b, r, r / 4) == pytest.approx(tuple(map(float, exact)), rel=1e-11)


def test_the_sparse_limit():
    assert collision_constants(4) == (1 / 16,) * 4
    assert collision_probability(0.5, 2) == 0.625
    assert resemblance_variance(0.5, 10, 1) == pytest.approx(0.075)


def test_the_worked_example_of_section_3():
    codes = np.array([[12013, 25964, 20191]]) % 4
    view = memory_view(sh.MinHasher(3, 2), pack(codes, 2), np.ones(1, int), Targets(np.ones(1)))
    row = sh.Dataset(view).to_csr().toarray()[0] * np.sqrt(3)
    assert codes.tolist() == [[1, 0, 3]]
    # The paper writes each group of four columns from the right.
    assert row.reshape(3, 4)[:, ::-1].round().tolist() == [[0, 0, 1, 0], [0, 0, 0, 1], [1, 0, 0, 0]]


def test_an_empty_row_resembles_nothing():
    codes = sh.MinHasher().hash([[], [1]])
    assert sh.resemblance(codes[:, None], codes[None, :], 8).tolist() == [[0, 0], [0, 1]]


def test_codes_of_different_lengths_are_refused():
    with pytest.raises(sh.StreamHashError, match="same k"):
        sh.resemblance([1, 2], [1], 8)
