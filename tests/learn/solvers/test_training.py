"""The packed solver minimises what LIBLINEAR minimises."""

import warnings

import numpy as np
import pytest

import streamhash as sh
from streamhash.rows import Targets
from streamhash.store import loaders
from streamhash.store.view import memory_view
from tests.helpers import topical_sets
from tests.learn.reference import expanded

losses = pytest.mark.parametrize("loss", ["hinge", "squared_hinge", "logistic"])


def objective(model, data, row_weights=1.0):
    """The primal objective, from the explicit matrix and not from our kernels."""
    matrix = expanded(model, data)
    positives = model.classes[-len(model.weights) :]
    margins = np.where(data.labels[:, None] == positives, 1, -1) * (
        matrix @ model.weights.T + model.intercepts
    )
    slack = np.maximum(1 - margins, 0)
    loss = {"hinge": slack, "squared_hinge": slack**2, "logistic": np.logaddexp(0, -margins)}[
        model.loss
    ]
    return ((model.weights**2).sum() + (model.intercepts**2).sum()) / 2 + model.C * (
        row_weights * loss
    ).sum()


def train_liblinear(data, *arguments, **options):
    with warnings.catch_warnings():  # it has a fixed limit of passes
        warnings.simplefilter("ignore", sh.StreamHashWarning)
        return sh.train(data, *arguments, solver="liblinear", **options)


@losses
@pytest.mark.parametrize(
    ("hasher", "view", "options"),
    [
        ({"k": 50}, {}, {}),
        ({"k": 41, "b": 11}, {"k": 30, "b": 5}, {"intercept": False}),
        ({"k": 30, "b": 16}, {}, {"vw_bins": 200}),
        ({"scheme": "sparse", "k": 99, "b": 7}, {"k": 70, "b": 5}, {"scale": "idf"}),
        ({"scheme": "sparse"}, {}, {"vw_bins": 200}),
        ({"k": 50, "b": 3}, {}, {"class_weight": {0: 3, 1: 0.5}}),
    ],
)
@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.slow
def test_the_solution_equals_liblinears(loss, hasher, view, options, classes, dataset):
    sets, labels = topical_sets(400, classes)
    sets[::9] = [[]] * len(sets[::9])
    data = dataset(sets, labels, **hasher).select(**view)
    ours, theirs = (
        sh.train(data, loss, 0.3, tol=1e-5, max_passes=10**5, **options),
        train_liblinear(data, loss, 0.3, tol=1e-5, **options),
    )
    assert np.allclose(ours.weights, theirs.weights, atol=3e-3)
    assert np.allclose(ours.intercepts, theirs.intercepts, atol=3e-3)
    matrix = expanded(ours, data)
    assert np.allclose(
        ours.decision_function(data).reshape(400, -1), matrix @ ours.weights.T + ours.intercepts
    )


@pytest.fixture(
    scope="module", params=["rcv1/train.svm.xz", "public/a9a", "public/w8a", "public/news20.bz2"]
)
def real(request, shared, tmp_path_factory):
    return sh.hash_files(
        shared / request.param, tmp_path_factory.mktemp("real"), sh.MinHasher(100)
    ).split(0.3)


@losses
@pytest.mark.slow
def test_objective_and_accuracy_on_real_data(real, loss):
    train, test = real
    tight = objective(sh.train(train, loss, tol=0.005, max_passes=10**4), train)
    assert tight == pytest.approx(
        objective(train_liblinear(train, loss, tol=0.005), train), rel=1e-3
    )
    assert sh.train(train, loss).score(test) == pytest.approx(
        train_liblinear(train, loss).score(test), abs=0.003
    )


@pytest.mark.parametrize(("loss", "cost"), [("hinge", 1), ("squared_hinge", 1), ("logistic", 10)])
@pytest.mark.parametrize("solver", ["packed", "liblinear"])
@pytest.mark.slow
def test_accuracy_on_rcv1(loss, cost, solver, rcv1, shared):
    assert sh.train(rcv1, loss, cost, solver).score(shared / "rcv1" / "test.svm.xz") >= 0.955


@losses
@pytest.mark.slow
def test_a_label_sorted_store_of_four_times_the_budget(loss, dataset, monkeypatch):
    sets, labels = topical_sets(70_000)
    data = dataset(
        [sets[row] for row in np.argsort(labels[:60_000])], np.sort(labels[:60_000]), b=4, k=1000
    )
    load, sizes = loaders._BlockLoader._load, []
    monkeypatch.setattr(
        loaders._BlockLoader,
        "_load",
        lambda self, runs: (sizes.append(sum(map(len, runs))), load(self, runs))[1],
    )
    whole, blocked = sh.train(data, loss, 0.1), sh.train(data, loss, 0.1, memory=60_000 * 500 // 4)
    assert 0 < max(sizes) < 15_000
    assert blocked.score(sets[60_000:], labels[60_000:]) == pytest.approx(
        whole.score(sets[60_000:], labels[60_000:]), abs=0.003
    )


@pytest.mark.slow
def test_blocks_of_a_scattered_view_reach_the_same_optimum(dataset):
    sets, labels = topical_sets(9000, 3)
    sets[::7] = [[]] * len(sets[::7])
    data = dataset(sets, labels, k=600, b=7)[
        np.random.default_rng(0).permutation(9000)[:8000]
    ].select(400, 3)
    blocked = sh.train(data, C=0.05, tol=0.005, memory="4M")
    assert objective(blocked, data) == pytest.approx(
        objective(sh.train(data, C=0.05, tol=0.005), data), rel=1e-4
    )


@pytest.mark.parametrize("solver", ["packed", "liblinear"])
def test_training_is_repeatable(solver, dataset):
    data = dataset(*topical_sets(300, 4), k=50)
    first, second, other = (
        sh.train(data, solver=solver, seed=seed, threads=threads).weights
        for seed, threads in [(5, 1), (5, 3), (6, 1)]
    )
    assert np.array_equal(first, second)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize("solver", ["packed", "liblinear"])
@pytest.mark.parametrize("names", [[0.5, 0.25], [7, -3, 1e12]])
def test_any_numeric_labels(solver, names, dataset):
    sets, labels = topical_sets(200, len(names))
    data = dataset(sets, np.array(names)[labels])
    assert np.array_equal(sh.train(data, C=10, solver=solver).predict(data), data.labels)


@pytest.mark.parametrize("solver", ["packed", "liblinear"])
def test_label_sets(solver, dataset):
    label_sets = [(), (1,), (4,), (1, 4)] * 30
    sets = [
        [1000 + row, *(10 * label + i for label in labels for i in range(5))]
        for row, labels in enumerate(label_sets)
    ]
    data = dataset(sets, label_sets)
    model = sh.train(data, C=10, solver=solver)
    assert model.predict(data) == label_sets
    assert model.score(data) == 1
    assert model.score(sets[:4], [(), (4,), (4,), (1,)]) == 0.5


def test_balanced_weights(dataset):
    sets, _ = topical_sets(100)
    data = dataset(sets, [0] * 80 + [1] * 20)
    assert np.array_equal(
        sh.train(data, class_weight="balanced").weights,
        sh.train(data, class_weight={0: 0.625, 1: 2.5}).weights,
    )


def test_stopping_early_is_reported(dataset):
    with pytest.warns(sh.StreamHashWarning, match="before it converged"):
        assert not sh.train(dataset(*topical_sets(200)), max_passes=1).converged


@pytest.mark.parametrize(
    ("labels", "options", "message"),
    [
        (None, {}, "row 0 .* has no label"),
        ([1, 2, np.nan] * 20, {}, "row 2 .* has no label"),
        ([3] * 60, {}, "only one class: 3"),
        (np.linspace(0, 1, 60), {}, "regression"),
        (np.arange(60) * 1000, {}, "regression"),
        ([0, 1] * 30, {"memory": "1M"}, "weights need .*--vw-bins"),
        (
            [0, 1] * 30,
            {"memory": "1M", "vw_bins": 60_000, "solver": "liblinear"},
            "LIBLINEAR needs .* solver='packed'",
        ),
        ([0, 1] * 30, {"memory": "lots"}, "memory must be a size"),
        ([0, 1] * 30, {"C": 0}, "C must be"),
        ([0, 1] * 30, {"C": float("nan")}, "C must be"),
        ([0, 1] * 30, {"loss": "l1"}, "loss must be"),
        ([0, 1] * 30, {"class_weight": {2: 1}}, "names 2, which is not"),
    ],
)
def test_refusals(labels, options, message, dataset):
    with pytest.raises(sh.StreamHashError, match=message):
        sh.train(dataset(topical_sets(60)[0], labels), **options)


def test_a_model_past_int32_is_refused_but_can_be_folded():
    hasher = sh.MinHasher(65_536, 16)
    data = sh.Dataset(
        memory_view(
            hasher,
            hasher.hash([[1], [2]]).view(np.uint8),
            np.ones(2, int),
            Targets(np.array([0.0, 1.0])),
        )
    )
    with pytest.raises(sh.StreamHashError, match="int32"):
        sh.train(data)
    assert sh.train(data, vw_bins=1 << 16).score(data) == 1
