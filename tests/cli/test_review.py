"""The figures behind `--plot`, and the metrics that go with them, beside scikit-learn's."""

import numpy as np
import pytest
from sklearn import metrics

import streamhash as sh
from streamhash.cli import review
from streamhash.learn.model.scoring import scored_parts
from tests.helpers import topical_sets


def reviewed(dataset, classes, most_rows=500_000, **options):
    sets, labels = topical_sets(1500, classes)
    labels = np.where(np.arange(1500) % 7 == 0, (labels + 1) % classes, labels)
    train, test = dataset(sets, labels, scheme="sparse").split(0.6)
    found = review.Review(model := sh.train(train, **options), most_rows)
    for part in scored_parts(model, test):
        found.add(*part)
    return found, model, test


def test_two_classes(dataset):
    found, model, test = reviewed(dataset, 2)
    chances, results = model.predict_proba(test)[:, 1], model.evaluate(test)
    assert results["average_precision"] == pytest.approx(
        metrics.average_precision_score(test.labels, chances)
    )
    assert results["calibration"] == pytest.approx(chances.mean() / test.labels.mean())
    assert found.score_of(found.rows) == pytest.approx(results["auc"])
    means, rates = review.calibration_of(found.rows)
    assert (np.diff(means) > 0).all()
    assert np.abs(means - rates).mean() < 0.1


def test_many_classes(dataset):
    found, model, test = reviewed(dataset, 4)
    matrix = metrics.confusion_matrix(test.labels, model.predict(test))
    confusions = review.confusions_of(found.rows)
    assert all(matrix[truth, guess] == count for truth, guess, count in confusions)
    assert sum(count for *_, count in confusions) == matrix.sum() - matrix.trace()
    assert found.over_time()[1].mean() == pytest.approx(model.score(test))


def test_amounts(dataset):
    found, model, test = reviewed(dataset, 4, task="regression")
    expected = metrics.mean_absolute_error(test.labels, model.predict(test))
    assert model.evaluate(test)["mae"] == pytest.approx(expected) == found.score_of(found.rows)


def test_very_many_rows_are_sampled(dataset):
    assert 300 < len(reviewed(dataset, 2, most_rows=500)[0].rows.numbers) <= 500
