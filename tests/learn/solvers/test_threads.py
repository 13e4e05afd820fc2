"""One problem on several threads takes the same steps as on one."""

import numpy as np
import pytest

import streamhash as sh
from streamhash.learn.data import matrix
from streamhash.learn.solvers import parallel_dual
from tests.helpers import topical_sets

SETS, LABELS = topical_sets(1500)
SETS = [[] if row % 50 == 7 else ids for row, ids in enumerate(SETS)]


@pytest.mark.filterwarnings("ignore:training at C")
@pytest.mark.parametrize(
    ("k", "stored_b", "b", "loss"),
    [(500, 8, 8, "hinge"), (401, 5, 3, "logistic"), (1030, 11, 4, "squared_hinge")],
)
def test_the_parallel_sweep_steps_as_if_row_by_row(k, stored_b, b, loss, dataset, monkeypatch):
    data = dataset(SETS, LABELS, k=k, b=stored_b).select(b=b)
    alone, *together = (sh.train(data, loss, max_passes=2, threads=count) for count in (1, 2, 5))
    for model in together:
        assert np.array_equal(model.weights, alone.weights)
    monkeypatch.setattr(parallel_dual, "_MOST_PARTS", 1)
    row_by_row = sh.train(data, loss, max_passes=2)
    assert not np.array_equal(alone.weights, row_by_row.weights)  # they round differently
    assert np.allclose(alone.weights, row_by_row.weights, atol=1e-4)
    assert np.allclose(alone.intercepts, row_by_row.intercepts, atol=1e-4)


@pytest.mark.parametrize("solver", ["packed", "online"])
def test_blocks_of_any_size_on_any_threads(solver, dataset, monkeypatch):
    data, options = dataset(SETS, LABELS, scheme="sparse"), {"solver": solver, "scale": "nb"}
    expected = sh.train(data, threads=1, **options).weights
    monkeypatch.setattr(matrix, "_CUT_ROWS", 700)
    for entries, threads in [(1, 2), (300, 1), (300, 6)]:
        monkeypatch.setattr(matrix, "BLOCK_ENTRIES", entries)
        assert np.array_equal(sh.train(data, threads=threads, **options).weights, expected)
