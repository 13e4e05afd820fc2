"""The weighted scheme equals its reference and its golden vectors, and estimates without bias."""

import json
import os
import random

import numpy as np
import pytest
from scipy import sparse

import streamhash as sh
from streamhash.hashing import encoder
from streamhash.hashing.schemes import weighted
from streamhash.similarity.estimators import resemblance_variance
from tests import reference
from tests.hashing.test_sparse import golden_rows
from tests.helpers import DATA, python

GOLDEN = json.loads((DATA / "golden-weighted.json").read_text())


@pytest.mark.parametrize("case", GOLDEN, ids=lambda case: str(case["hasher"]))
def test_golden_vectors(case):
    hasher, rows = sh.MinHasher(**case["hasher"]), golden_rows(case)
    assert (
        hasher.hash(rows).tolist()
        == [reference.weighted(hasher, row) for row in rows]
        == case["codes"]
    )


def test_the_table_of_logarithms_equals_the_reference():
    assert weighted._exponential_knots().tolist() == reference.exponential_knots()


@pytest.mark.parametrize("k", [1, 7, 64, 3000])
def test_codes_equal_the_reference(k):
    rng = random.Random(k)
    hasher = sh.MinHasher(k, rng.choice([3, 16]), rng.randrange(2**64), "weighted")
    rows = [
        {
            rng.randrange(2**64): rng.choice([-1, 1]) * 10 ** (rng.uniform(-span, span) + power)
            for _ in range(size)
        }
        for size in (0, 1, 2, 30, 200)
        for span, power in [(0, 0), (1, 30), (300, 0), (3, -318)]
    ]
    for chosen in (rows, [[1, 2, 3], []]):
        assert hasher.hash(chosen).tolist() == [reference.weighted(hasher, row) for row in chosen]
    batch = encoder.as_batch(sh.MinHasher(), [[1, 2, 3]])  # which has no values at all
    assert hasher.hash(batch).tolist() == [reference.weighted(hasher, [1, 2, 3])]


@pytest.mark.parametrize("scale", [1e-30, 0.3, 1e30])
@pytest.mark.parametrize("size", [2, 10, 300, 10_000])
@pytest.mark.slow
def test_estimates_are_unbiased(size, scale):
    rng, trials, k = np.random.default_rng(size), 200, 200
    first = rng.lognormal(0, 2, size) * rng.choice([-1, 1], size) * scale
    second = first * rng.lognormal(0, 0.7, size) * rng.choice([-1, 0, 1, 1, 1, 1], size)
    second[0] = 3 * first[0]
    parts = np.maximum(np.array([[first, -first], [second, -second]]), 0)
    true = parts.min(axis=0).sum() / parts.max(axis=0).sum()
    pair = encoder.as_batch(sh.MinHasher(scheme="weighted"), sparse.csr_matrix([first, second]))
    codes = np.array([sh.MinHasher(k, 16, seed, "weighted").hash(pair) for seed in range(trials)])
    for b in (1, 16):
        estimates = sh.MinHasher(k, b, scheme="weighted").resemblance(codes[:, 0], codes[:, 1])
        variance = resemblance_variance(true, k, b)
        assert estimates.mean() == pytest.approx(true, abs=4 * np.sqrt(variance / trials))
        assert estimates.var() == pytest.approx(variance, rel=0.4)


def test_searches_estimate_the_min_max_similarity(dataset):
    data = dataset(
        [{1: 4.0, 2: 6.0}, {1: 4.0, 2: 5.0}, {1: 1.0, 2: 2.0}, {1: -4.0, 2: -6.0}],
        scheme="weighted",
    )
    assert sh.neighbors(data, data[:1], 4).resemblances[0] == pytest.approx(
        [1, 0.9, 0.3, 0], abs=0.06
    )
    assert [group.tolist() for group in sh.duplicates(data).groups] == [[0, 1]]


def test_standardising_centres_only_the_columns_that_most_rows_have():
    table = np.array([[1e6, 7, 0, 0], [3e6, 7, 0, 2], [1e6, 7, -5, 0], [3e6, 7, 0, 2]])
    hasher = sh.MinHasher(scheme="weighted").standardized(sparse.csr_matrix(table))
    assert hasher.scaling == ((0, 2e6, 1e6), (1, 7, 7), (2, 0, 5), (3, 1, 1))
    plain = sh.MinHasher(scheme="weighted").hash([{0: 1, 3: -1, 9: 4}])
    assert np.array_equal(hasher.hash([{0: 3e6, 1: 7, 9: 4}]), plain)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"interactions": "pairs"}, "weighted scheme takes no interactions"),
        ({"scaling": [(1, 0, 0)]}, "a unit must be"),
        ({"scaling": [(1, 0, 1), (1, 0, 2)]}, "each column once"),
        ({"scaling": [(1, 0, 1)], "scheme": "fast"}, "does not standardise"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(sh.StreamHashError, match=message):
        sh.MinHasher(**{"scheme": "weighted"} | arguments)


@pytest.mark.slow
def test_a_generic_cpu_gives_the_same_new_codes():
    tests = [
        f"tests/hashing/test_{name}.py::test_golden_vectors" for name in ("weighted", "sparse")
    ]
    result = python(
        "-m",
        "pytest",
        "-q",
        *tests,
        env=os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""},
    )
    assert result.returncode == 0, result.stdout.decode()[-3000:]
