"""Weights, what the labels are, rare classes, many labels and regression."""

import pickle

import numpy as np
import pytest
from sklearn.linear_model import Ridge
from sklearn.metrics import roc_auc_score

import streamhash as sh
from streamhash.learn.model import pruning
from tests.helpers import as_text, click_log, topical_sets, train_by
from tests.learn.solvers.test_training import train_liblinear

TIGHT = {"tol": 1e-6, "max_passes": 10**5}
SCHEMES = ["fast", "sparse"]


@pytest.mark.parametrize(
    "loss", ["hinge", "squared_hinge", "logistic", "squared", "epsilon_insensitive"]
)
@pytest.mark.parametrize("scale", ["none", "idf"])
def test_a_weight_of_2_is_a_repeated_row(loss, scale, dataset):
    data, weights = dataset(*topical_sets(120, 3), k=40), np.arange(120) % 3
    options = TIGHT | {"scale": scale} | ({"class_weight": "balanced"} if "hinge" in loss else {})
    weighted = sh.train(data, loss, sample_weight=weights, **options)
    repeated = sh.train(data[np.repeat(np.arange(120), weights)], loss, **options)
    assert np.allclose(
        weighted.decision_function(data), repeated.decision_function(data), atol=1e-4
    )


def test_weights_in_the_online_solver_and_in_tuning(dataset):
    sets, labels = topical_sets(600)
    lies = np.arange(600) % 3 > 0
    data, weights = dataset(sets, labels ^ lies, k=100), np.where(lies, 0.01, 1)
    online = sh.train(data, solver="online", sample_weight=weights)
    tuned = sh.tune(data, C=[0.1, 1], sample_weight=weights)
    assert (
        min(online.score(sets, labels), tuned.model.score(sets, labels), tuned.best.accuracy) > 0.9
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sample_weight": [1, 2]}, "4 rows, but the weights have shape"),
        ({"sample_weight": [1, -1, 1, 1]}, "weight of row 1 is -1"),
        ({"sample_weight": [1, 1, np.nan, 1]}, "weight of row 2 is nan"),
        ({"sample_weight": 0}, "every row's weight is zero"),
        ({"sample_weight": 1, "solver": "liblinear"}, "LIBLINEAR takes no sample weights"),
        ({"loss": "hinge", "task": "regression"}, "does not suit"),
        ({"loss": "squared", "scale": "nb"}, "needs classes"),
        ({"loss": "squared", "class_weight": "balanced"}, "no classes to weigh"),
    ],
)
def test_refusals(options, message, dataset):
    with pytest.raises(sh.StreamHashError, match=message):
        sh.train(dataset([[1], [2], [3], [4]], [0, 1, 0, 1]), **options)


@pytest.mark.parametrize(
    ("labels", "task"), [(np.arange(320) % 316, "multiclass"), (["", 1, 2, 1] * 80, "multilabel")]
)
def test_the_task_says_what_the_labels_are(labels, task, write):
    path = write(as_text([[7, 100 + (label or 0)] for label in labels], labels))
    with pytest.raises(sh.StreamHashError, match=f"--task {task}"):
        sh.train(path)
    assert sh.train(path, task=task, C=10).score(path) == 1


@pytest.mark.slow
def test_a_rare_class_is_chosen_by_auc_and_gives_probabilities(write, store):
    sets, labels = click_log(60_000)
    model = sh.train(write(as_text(sets[:40_000], labels[:40_000])), store=store)
    assert (model.choice.metric, model.loss) == ("auc", "logistic")

    def area(model):
        return roc_auc_score(labels[40_000:], model.decision_function(test))

    test = sh.hash_batches([(sets[40_000:], None)], store.with_name("test"), model.hasher)
    grid = [
        sh.train(store, "logistic", cost, "online", scale=scale, max_passes=2)
        for cost in (0.01, 0.1, 0.3, 1, 10, 100)
        for scale in ("none", "idf", "nb")
    ]
    assert area(model) >= max(map(area, grid)) - 0.01 > 0.6
    assert model.predict_proba(test)[:, 1].mean() == pytest.approx(labels.mean(), abs=0.01)


@pytest.mark.parametrize("solver", ["packed", "online"])
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.slow
def test_many_classes_keep_only_the_weights_that_matter(scheme, solver, dataset, tmp_path):
    train, test = dataset(*topical_sets(4000, 40), k=500, b=8, scheme=scheme).split(0.7)
    options = {"solver": solver, "max_passes": None if solver == "packed" else 2}
    model = sh.train(train, **options)
    whole = train_by({"pruned_outputs": 99}, train, **options)
    weights, kept = whole.weights, model.weights != 0
    assert np.allclose(model.weights[kept], weights[kept], atol=1e-6)
    assert ((weights * ~kept) ** 2).sum() <= pruning.DROPPED_SHARE * (weights**2).sum()
    assert kept.sum() < 0.8 * np.count_nonzero(weights)
    assert model.score(test) == pytest.approx(whole.score(test), abs=0.01)
    model.save(tmp_path / "model")
    for each in (sh.load_model(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert np.allclose(
            each.decision_function(test), test.to_csr() @ model.weights.T + model.intercepts
        )


def test_settings_are_chosen_for_many_classes(write):
    sets, labels = topical_sets(9000, 300)
    model = sh.train(write(as_text(sets[:8000], labels[:8000])))
    assert model.choice.score == pytest.approx(model.score(sets[8000:], labels[8000:]), abs=0.04)
    assert model.score(sets[8000:], labels[8000:]) > 0.85


def test_bibtex(shared, tmp_path):
    model = sh.train(shared / "text" / "bibtex.train.svm.xz")
    model.save(tmp_path / "model")
    assert model.evaluate(shared / "text" / "bibtex.test.svm.xz")["precision_at_1"] >= 0.63
    assert (tmp_path / "model").stat().st_size < 5e6


def amounts(rows):
    sets, labels = topical_sets(rows, 9)
    return sets, 300_000 + 40_000 * labels + np.random.default_rng(0).normal(0, 9000, rows)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_squared_loss_is_ridge_regression(scheme, dataset):
    sets, targets = amounts(300)
    data = dataset(sets, targets, k=40, b=5, scheme=scheme)
    ridge = Ridge(1 / (2 * 3), fit_intercept=False, solver="cholesky").fit(data.to_csr(), targets)
    assert np.allclose(
        sh.train(data, "squared", 3, intercept=False, **TIGHT).weights[0], ridge.coef_, atol=3
    )


@pytest.mark.parametrize("loss", ["squared", "epsilon_insensitive"])
@pytest.mark.parametrize("scheme", [*SCHEMES, "weighted"])
def test_every_solver_finds_the_same_regression(loss, scheme, dataset, tmp_path):
    sets, targets = amounts(400)
    data = dataset(sets, targets, k=64, b=6, scheme=scheme)
    sh.train(data, loss, 0.5, "packed", **TIGHT).save(tmp_path / "model")
    expected = sh.load_model(tmp_path / "model").predict(data)
    assert np.abs(train_liblinear(data, loss, 0.5, tol=1e-5).predict(data) - expected).max() < 100
    assert (
        np.std(sh.train(data, loss, 0.5, "online", max_passes=200).predict(data) - expected) < 3000
    )
    assert sh.tune(data, loss, [0.001, 1], folds=2).best.C == 1


def test_real_valued_targets_are_recognised_in_files(write):
    sets, targets = amounts(3000)
    for written in (targets, targets.round(-2)):
        model = sh.train(write(as_text(sets[:2500], written[:2500])))
        assert (model.loss, model.choice.metric) == ("squared", "r2")
        assert model.score(sets[2500:], targets[2500:]) > 0.8


def test_very_many_class_ids_with_few_rows_each_stay_classes(write):
    labels = [*range(300)] * 3
    rows = [[label + 1, 1000 + row % 7] for row, label in enumerate(labels)]
    path = write(as_text(rows, labels))
    model = sh.train(path)
    assert len(model.classes) == 300
    assert model.score(path) > 0.95
