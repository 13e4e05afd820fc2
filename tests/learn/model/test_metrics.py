"""The metrics equal scikit-learn's, however the rows are cut into parts."""

import numpy as np
import pytest
from sklearn import metrics

import streamhash as sh
from streamhash.learn.data.task import read_labels
from streamhash.learn.model.metrics import AreaUnderCurve
from streamhash.learn.model.scoring import evaluation_of, scored_parts
from streamhash.learn.settings import checked_settings
from tests.helpers import click_log, topical_sets


def precision_at(n, scores, truth):
    return (
        np.take_along_axis(truth, np.argsort(-scores, axis=1, kind="stable")[:, :n], axis=1)
        .sum(axis=1)
        .mean()
        / n
    )


@pytest.mark.parametrize("classes", [2, 7])
def test_classes(classes, dataset):
    sets, labels = topical_sets(900, classes)
    train, test = dataset(sets, labels * 3 - 1, k=12, b=4).split(0.5)
    model, truth = sh.train(train, "logistic"), test.labels
    predicted, scores = model.predict(test), model.decision_function(test)
    expected = {
        "accuracy": metrics.accuracy_score(truth, predicted),
        "balanced_accuracy": metrics.balanced_accuracy_score(truth, predicted),
        "log_loss": metrics.log_loss(truth, model.predict_proba(test)),
        "majority_accuracy": np.unique(truth, return_counts=True)[1].max() / 450,
    }
    if classes == 2:
        expected |= {
            "f1": metrics.f1_score(truth, predicted, pos_label=2),
            "precision": metrics.precision_score(truth, predicted, pos_label=2),
            "recall": metrics.recall_score(truth, predicted, pos_label=2),
            "threshold": 0.5,
            "auc": metrics.roc_auc_score(truth, scores),
            "average_precision": metrics.average_precision_score(truth, scores, pos_label=2),
            "calibration": model.predict_proba(test)[:, 1].sum() / (truth == 2).sum(),
        }
    else:
        expected["f1"] = metrics.f1_score(truth, predicted, average="macro")
        expected |= {
            f"precision_at_{n}": precision_at(n, scores, truth[:, None] == model.classes)
            for n in (1, 5)
        }
    assert model.evaluate(test) == model.evaluate(test, truth) == pytest.approx(expected, rel=1e-9)


def test_label_sets(dataset):
    sets, labels = topical_sets(600, 8)
    label_sets = [(y, 8 + y % 3, y)[: row % 4] for row, y in enumerate(labels)]
    train, test = dataset(sets, label_sets, k=100).split(0.5)
    model = sh.train(train, C=10)
    truth, scores = (
        np.array([np.isin(model.classes, row) for row in test.label_sets]),
        model.decision_function(test),
    )
    expected = {
        "accuracy": metrics.accuracy_score(truth, scores > 0),
        "f1": metrics.f1_score(truth, scores > 0, average="micro"),
    } | {f"precision_at_{n}": precision_at(n, scores, truth) for n in (1, 5)}
    assert model.evaluate(test) == pytest.approx(expected)
    best, figures = model.predict_top(test, 3)
    assert np.array_equal(best, model.classes[np.argsort(-scores, axis=1)[:, :3]])
    assert np.array_equal(figures, -np.sort(-scores, axis=1)[:, :3])


def test_regression(dataset):
    sets, labels = topical_sets(900, 9)
    train, test = dataset(sets, 1e9 + labels * 0.7, k=50).split(0.5)
    model = sh.train(train, "squared")
    pair = test.labels, model.predict(test)
    assert model.evaluate(test) == pytest.approx(
        {
            "r2": metrics.r2_score(*pair),
            "rmse": metrics.root_mean_squared_error(*pair),
            "mae": metrics.mean_absolute_error(*pair),
        }
    )
    assert model.score(test) == model.evaluate(test)["r2"] > 0.3


@pytest.mark.parametrize("order", ["random", "by label", "by score"])
def test_a_binned_auc_stays_within_its_tolerance(order):
    """With 64 times fewer bins than in use, so 64 times the documented 0.00001."""
    rng, curve = np.random.default_rng(0), AreaUnderCurve(1 << 14)
    positive = rng.random(300_000) < 0.03
    scores = np.where(
        rng.random(300_000) < 0.3, -1, -1 + (rng.normal(size=300_000) + positive) / 1000
    )
    rows = np.argsort(
        {"random": rng.random(300_000), "by label": positive, "by score": scores}[order],
        kind="stable",
    )
    for part in np.array_split(rows, 100):
        curve.add(scores[part], positive[part], np.ones(len(part)))
    assert sum(part.shape[1] for part in curve._parts) <= 1.5 * (1 << 14)
    assert curve.value() == pytest.approx(metrics.roc_auc_score(positive, scores), abs=64e-5)


def test_labels_that_the_model_does_not_know_are_named(dataset):
    sets, labels = topical_sets(200)
    model = sh.train(dataset(sets, 2 * labels - 1))
    with pytest.warns(
        sh.StreamHashWarning,
        match=rf"classes are -1, 1, .* label 0 \({np.sum(labels == 0)} rows\)$",
    ):
        assert model.score(sets, labels) == labels.mean()


def test_accuracy_that_guessing_would_give_draws_warnings(dataset):
    train = dataset(*click_log(3000), k=50)
    with pytest.warns(sh.StreamHashWarning, match="trials tie at .* commonest class"):
        model = sh.tune(train, C=[0.001, 0.01]).model
    sets, labels = click_log(3000)
    with pytest.warns(sh.StreamHashWarning, match="no better than always guessing"):
        model.evaluate(sets, labels[::-1])
    assert model.evaluate(train)["auc"] > 0.75  # which draws no warning, whatever the accuracy


@pytest.mark.parametrize("metric", ["auc", "log_loss"])
def test_tuning_by_a_metric_equals_cold_starts(metric, dataset):
    data = dataset(*topical_sets(400), k=10, b=4)
    result = sh.tune(data, "logistic", [0.01, 1], folds=2, metric=metric, tol=1e-4)
    folds = read_labels(data._view, checked_settings()).folds(2, 0)
    for trial in result.trials:
        models = [sh.train(data[folds != fold], "logistic", trial.C, tol=1e-4) for fold in (0, 1)]
        figures = [
            model._evaluation(data[folds == fold], None).results()[metric]
            for fold, model in enumerate(models)
        ]
        assert trial.score == pytest.approx(np.mean(figures), abs=1e-4)
    assert result.best.C == 1


@pytest.mark.parametrize("labels", ["two classes", "classes", "sets", "amounts"])
def test_metrics_do_not_depend_on_the_parts_that_they_are_gathered_in(labels, dataset):
    sets, truth = topical_sets(900, 2 if labels == "two classes" else 7)
    if labels == "sets":
        truth = [(label, 9)[: 1 + label % 2] for label in truth]
    train, test = dataset(sets, truth, k=20).split(0.5)
    model = sh.train(train, "squared" if labels == "amounts" else "logistic")
    in_parts = evaluation_of(model)
    for first in range(0, len(test), 70):
        for scores, targets in scored_parts(model, test[first : first + 70]):
            in_parts.add(scores, targets)
    assert in_parts.results() == pytest.approx(model._evaluation(test, None).results())
