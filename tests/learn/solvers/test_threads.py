"""One problem on several threads takes the same steps as on one."""

import numpy as np
import pytest

import streamhash as sh
from streamhash._support.threads import Stop
from streamhash.learn.data.expansion import Expander, explicit_matrix, make_expansion
from streamhash.learn.data.task import read_labels
from streamhash.learn.fitting import stored_rows
from streamhash.learn.settings import Params, checked_settings
from streamhash.learn.solvers.packed import Descent
from streamhash.learn.solvers.problem import Problem
from tests.helpers import topical_sets

SETS, LABELS = topical_sets(1500)
SETS = [[] if row % 50 == 7 else ids for row, ids in enumerate(SETS)]


@pytest.mark.filterwarnings("ignore:training at C")
@pytest.mark.parametrize(
    ("k", "stored_b", "b", "loss"),
    [(500, 8, 8, "hinge"), (401, 5, 3, "logistic"), (1030, 11, 4, "squared_hinge")],
)
def test_the_parallel_sweep_steps_as_if_row_by_row(k, stored_b, b, loss, dataset):
    data = dataset(SETS, LABELS, k=k, b=stored_b).select(b=b)
    alone, *together = (sh.train(data, loss, max_passes=2, threads=count) for count in (1, 2, 5))
    for model in together:
        assert np.array_equal(model.weights, alone.weights)
    settings = checked_settings(loss=loss)
    rows = stored_rows(data._view, read_labels(data._view, settings), settings)
    problem = Problem(rows, settings)
    descent = Descent(problem, rows.loaders.factory(None)(), rows.labels.signs(0), Stop())
    descent.solve(Params(passes=2), problem.factors[0])
    row_by_row = descent.state.weights * rows.expansion.weight_unit
    assert not np.array_equal(alone.weights[0], row_by_row)  # they round differently
    assert np.allclose(alone.weights[0], row_by_row, atol=1e-4)
    assert np.allclose(alone.intercepts, descent.state.intercept, atol=1e-4)


@pytest.mark.parametrize("solver", ["packed", "online"])
def test_a_scaled_model_is_the_same_on_any_threads(solver, dataset):
    data, options = dataset(SETS, LABELS, scheme="sparse"), {"solver": solver, "scale": "nb"}
    one, six = (sh.train(data, threads=threads, **options).weights for threads in (1, 6))
    assert np.array_equal(one, six)


@pytest.mark.parametrize(("entries", "threads"), [(1, 2), (300, 1), (300, 6), (1 << 18, 2)])
def test_blocks_of_any_size_hold_the_same_rows(entries, threads, dataset):
    view = dataset(SETS, LABELS, scheme="sparse")._view
    expansion = make_expansion(view.hasher, view.k, view.b, None)
    resident = view.in_memory()
    repeats = 50 if entries > 300 else 1  # which are more rows than are sliced at once
    addresses = np.tile(resident.addresses, repeats)
    columns, sizes = [], []
    for part, block in Expander(expansion, entries, threads).blocks(addresses):
        assert part.start == len(sizes)
        columns.append(block.columns[: block.indptr[-1]].copy())
        sizes += np.diff(block.indptr).tolist()
    matrix = explicit_matrix(expansion, view)
    assert sizes == np.diff(matrix.indptr).tolist() * repeats
    assert np.array_equal(np.concatenate(columns), np.tile(matrix.indices, repeats))
