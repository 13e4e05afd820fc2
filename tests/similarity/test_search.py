"""Neighbours and duplicates, against brute force and against exact Jaccard."""

from itertools import combinations

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import connected_components

import streamhash as sh
from tests.helpers import as_text, random_sets, read_sets


def near_copy(ids, share, rng):
    kept = rng.permutation(ids)[round(share * len(ids)) :].tolist()
    return kept + rng.integers(50_000, 60_000, len(ids) - len(kept)).tolist()


def jaccard(first, second):
    def matrix(sets):
        indptr = np.cumsum([0, *map(len, map(set, sets))])
        ids = [t for row in sets for t in set(row)]
        return sparse.csr_matrix((np.ones(len(ids), np.float32), ids, indptr), (len(sets), 60_000))

    first, second = matrix(first), matrix(second)
    common = (first @ second.T).toarray()
    return common / (np.diff(first.indptr)[:, None] + np.diff(second.indptr) - common)


@pytest.mark.parametrize(
    ("k", "b", "view"), [(500, 8, {}), (37, 3, {}), (70, 16, {}), (90, 12, {"k": 65, "b": 5})]
)
@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("scheme", ["fast", "sparse", "weighted"])
def test_neighbors_equal_brute_force(k, b, view, threads, scheme, dataset):
    sets = random_sets(400, dimension=200)
    sets[5] = []
    data, queries = (
        dataset(sets, k=k, b=b, scheme=scheme).select(**view),
        random_sets(20, seed=1, dimension=200),
    )
    estimates = sh.resemblance(
        data.hasher.hash(queries)[:, None, : data.k], data.codes()[None], data.b
    )
    estimates[:, 5] = -np.inf
    expected = np.argsort(-estimates, axis=1, kind="stable")[:, :7]
    found = sh.neighbors(data, queries, 7, threads=threads)
    assert np.array_equal(found.rows, expected)
    assert np.allclose(found.resemblances, np.take_along_axis(estimates, expected, axis=1))


@pytest.mark.parametrize("scheme", ["fast", "sparse"])
def test_neighbors_of_files_stores_and_empty_rows(scheme, dataset, write):
    sets = [[1, 2, 3], [], [3, 4]]
    data = dataset(sets, scheme=scheme)
    for queries in (sets, data, write(as_text(sets))):
        assert sh.neighbors(data, queries, 3).rows.tolist() == [
            [0, 2, -1],
            [-1, -1, -1],
            [2, 0, -1],
        ]
    with pytest.raises(sh.StreamHashError, match="seed=1, not 0"):
        sh.neighbors(data, dataset(sets, seed=1, scheme=scheme))


@pytest.mark.parametrize(
    ("k", "b", "threshold"), [(500, 8, 0.8), (500, 2, 0.7), (300, 12, 0.5), (64, 8, 1.0)]
)
@pytest.mark.parametrize("scheme", ["fast", "sparse"])
def test_duplicates_equal_brute_force_on_clear_cases(k, b, threshold, scheme, dataset):
    rng, sets = (
        np.random.default_rng(0),
        [row + list(range(5000 + 40 * i, 5040 + 40 * i)) for i, row in enumerate(random_sets(150))],
    )
    sets += [near_copy(sets[i % 40], 0.03 * (i % 2) * (threshold < 1), rng) for i in range(70)] + [
        [],
        [],
    ]
    data = dataset(sets, k=k, b=b, scheme=scheme)
    estimates = sh.resemblance(data.codes()[:, None], data.codes()[None], b)
    components = connected_components(estimates >= threshold)[1]
    expected = [
        np.flatnonzero(components == c).tolist()
        for c in np.flatnonzero(np.bincount(components) > 1)
    ]
    found = sh.duplicates(data, threshold)
    assert [group.tolist() for group in found.groups] == expected
    assert len(expected) == 40
    assert np.allclose(found.resemblances, estimates[tuple(found.pairs.T)])


def test_100_000_identical_rows_take_one_link_each(dataset):
    with pytest.warns(sh.StreamHashWarning, match="same set"):
        data = dataset(sparse.csr_matrix(np.ones((100_000, 3))))
    found = sh.duplicates(data)
    assert [len(group) for group in found.groups] == [100_000]
    assert len(found.pairs) == 99_999


def test_copies_are_found_in_crowded_buckets(dataset):
    sets = [[*range(40), *range(100 + 12 * i, 112 + 12 * i)] for i in range(3000)] * 2
    assert [group.tolist() for group in sh.duplicates(dataset(sets)).groups] == [
        [i, i + 3000] for i in range(3000)
    ]


def test_no_duplicates_among_empty_rows(dataset):
    with pytest.warns(sh.StreamHashWarning, match="no row has"):
        assert sh.duplicates(dataset([[], []])).groups == []


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["fast", "sparse"])
def test_duplicates_on_rcv1_with_planted_copies(scheme, shared, dataset):
    rng, sets = np.random.default_rng(0), read_sets(shared / "rcv1" / "train.svm.xz")
    sets += [near_copy(sets[row], rng.uniform(0, 0.2), rng) for row in rng.choice(len(sets), 1500)]
    found = sh.duplicates(dataset(sets, scheme=scheme), 0.8)
    grouped = {pair for group in found.groups for pair in combinations(group.tolist(), 2)}
    close = {
        (start + i, j)
        for start in range(0, len(sets), 3000)
        for i, j in np.argwhere(jaccard(sets[start : start + 3000], sets) >= 0.85).tolist()
        if start + i < j
    }
    verified = np.array(
        [
            len(set(sets[i]) & set(sets[j])) / len(set(sets[i]) | set(sets[j]))
            for i, j in found.pairs
        ]
    )
    assert len(close) > 500
    assert len(close & grouped) / len(close) >= 0.98
    assert (verified < 0.75).mean() < 0.01


@pytest.mark.slow
def test_neighbors_on_rcv1(shared, rcv1):
    queries = read_sets(shared / "rcv1" / "test.svm.xz")[:2000]
    exact = jaccard(queries, read_sets(shared / "rcv1" / "train.svm.xz"))
    best_found = np.take_along_axis(exact, sh.neighbors(rcv1, queries).rows, axis=1).max(axis=1)
    close = exact.max(axis=1) >= 0.2
    assert close.sum() > 500
    assert (best_found == exact.max(axis=1))[close].mean() >= 0.95


@pytest.mark.parametrize("scheme", ["fast", "sparse"])
def test_matches_that_chance_would_give_draw_a_warning(scheme, dataset):
    data = dataset([range(300 * row, 300 * row + 300) for row in range(2000)], k=64, scheme=scheme)
    assert sh.duplicates(data, 0.5).groups == []
    with pytest.warns(sh.StreamHashWarning, match="unrelated rows will reach .* by chance"):
        assert sh.duplicates(data.select(b=1), 0.5).groups
