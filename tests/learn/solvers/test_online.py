"""The online solver, column scales, and models that hold only the columns that rows touched."""

import dataclasses
import math
import pickle

import numpy as np
import pytest

import streamhash as sh
from streamhash.learn.solvers import learner
from streamhash.store import loaders
from tests.helpers import topical_sets, valued_rows
from tests.learn import reference
from tests.learn.solvers.test_training import losses, objective

SMALL = [{"k": 20, "b": 3}, {"k": 50, "b": 3, "scheme": "sparse"}]


@losses
@pytest.mark.parametrize("hasher", SMALL)
@pytest.mark.parametrize("classes", [2, 19])
@pytest.mark.parametrize(
    "options", [{}, {"scale": "nb", "intercept": False}, {"vw_bins": 10**5, "class_weight": {1: 3}}]
)
def test_the_steps_equal_the_reference(loss, hasher, classes, options, dataset):
    labels = np.arange(120) % classes
    data = dataset(valued_rows(120), labels, **hasher)
    model = sh.train(data, loss, 0.7, "online", max_passes=2, seed=3, **options)
    matrix, everything = reference.expanded(model, data), np.ones(120, bool)
    used = np.unique(matrix.indices)
    rows = np.c_[matrix[:, used].toarray(), np.full(120, options.get("intercept", True))]
    loader = loaders.RowLoaders(data._view).factory(None)()
    orders = [next(loaders.shuffled(loader, everything, 3, number))[0] for number in (1, 2)]
    damping = learner._DAMPING[loss] * math.cbrt(data._view.code_count() / 120)
    for output, label in enumerate(model.classes[-len(model.intercepts) :]):
        costs = 1, options.get("class_weight", {}).get(label, 1)
        with np.errstate(divide="ignore"):  # an empty row without an intercept
            expected = reference.adagrad(
                rows, np.where(labels == label, 1, -1), orders, loss, 0.7, damping, costs
            )
        found = np.r_[model.weights[output, used], model.intercepts[output]]
        assert np.allclose(found, expected, atol=2e-4)


@losses
@pytest.mark.parametrize("scheme", ["fast", "sparse"])
def test_many_passes_approach_the_packed_solvers_optimum(loss, scheme, dataset):
    data = dataset(*topical_sets(300), k=64, b=6, scheme=scheme)
    best = objective(sh.train(data, loss, 0.5, "packed", tol=0.001), data)
    assert objective(sh.train(data, loss, 0.5, "online", max_passes=200), data) < 1.01 * best


def test_it_is_repeatable_for_a_seed_on_any_threads(dataset):
    data = dataset(*topical_sets(600, 40), k=256, b=8, scheme="sparse")
    first, second, other = (
        sh.train(data, solver="online", max_passes=2, seed=seed, threads=threads).decision_function(
            data
        )
        for seed, threads in [(5, 1), (5, 3), (6, 1)]
    )
    assert np.array_equal(first, second)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize("solver", ["online", "packed"])
@pytest.mark.slow
def test_a_sparse_store_sorted_by_label_within_a_budget(solver, dataset, monkeypatch):
    sets, labels = topical_sets(64_000)
    order = np.argsort(labels[:60_000])
    data = dataset([sets[row] for row in order], labels[order], scheme="sparse")
    load, shares = loaders._BlockLoader._load, []

    def watched(self, runs):
        block = load(self, runs)
        shares.append(labels[order][block[0]].mean())
        return block

    monkeypatch.setattr(loaders._BlockLoader, "_load", watched)
    options = {"solver": solver, "C": 0.1} | ({"max_passes": 1} if solver == "online" else {})
    whole, blocked = (
        sh.train(data, memory=memory, **options).score(sets[60_000:], labels[60_000:])
        for memory in (None, "6M")
    )
    assert blocked == pytest.approx(whole, abs=0.003)
    if solver == "online":
        assert len(shares) > 6
        assert shares[-4:] == pytest.approx([0.5] * 4, abs=0.03)


@pytest.mark.parametrize("hasher", SMALL)
@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("scale", ["idf", "nb"])
def test_scales_equal_the_reference_and_are_kept(scale, classes, hasher, dataset, tmp_path):
    data = dataset(valued_rows(90), np.arange(90) % classes, **hasher)
    train, test = data[:30], data[30:]
    sh.train(train, scale=scale).save(tmp_path / "model")
    model = sh.load_model(tmp_path / "model")
    members = [train.labels == label for label in range(classes)]
    assert np.allclose(
        reference.all_scales(model), reference.scales(scale, train.to_csr(), members), atol=2e-3
    )
    expected = reference.expanded(model, test) @ model.weights.T + model.intercepts
    assert np.allclose(model.decision_function(test).reshape(60, -1), expected)


@pytest.mark.parametrize("hasher", [{"scheme": "sparse"}, {"k": 256, "b": 16}])
def test_a_model_holds_only_touched_columns(hasher, dataset, tmp_path):
    data = dataset(*topical_sets(200), **hasher)
    train, test = data.split(0.9)
    model = sh.train(train, C=1)
    model.save(path := tmp_path / "model")
    assert max(path.stat().st_size, len(pickle.dumps(model))) < 100_000
    assert model.weights.shape == (1, 2**24)
    expected = (test.to_csr() @ model.weights.T + model.intercepts)[:, 0]
    copies = sh.load_model(path), pickle.loads(pickle.dumps(model)), dataclasses.replace(model, C=2)
    for each in (model, *copies):
        assert np.allclose(each.decision_function(test), expected, atol=1e-12)
