import inspect
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import streamhash as sh
from streamhash._support.threads import Stop
from streamhash.cli import main
from streamhash.learn.data.task import read_labels
from streamhash.learn.fitting import stored_rows
from streamhash.learn.settings import LOSSES, SETTING_NAMES, Params, checked_settings
from streamhash.learn.solvers.dual import costs_of, dual_terms, primal_terms
from streamhash.learn.solvers.packed import Descent
from streamhash.learn.solvers.problem import Problem
from tests.helpers import topical_sets


@pytest.mark.parametrize("loss", ["hinge", "squared_hinge", "logistic"])
@pytest.mark.parametrize("kind", ["two classes", "three classes", "label sets"])
def test_accuracies_equal_those_of_cold_starts(loss, kind, dataset):
    sets, labels = topical_sets(300, 2 if kind == "two classes" else 3)
    data = dataset(
        sets, [(y, 3)[: 1 + (y == 0)] for y in labels] if kind == "label sets" else labels, k=60
    )
    options = {"tol": 1e-4, "max_passes": 10**5}
    folds = read_labels(data._view, checked_settings()).folds(3, 0)
    for trial in sh.tune(data, loss, [3, 0.02, 0.3], folds=3, **options).trials:
        scores = [
            sh.train(data[folds != fold], loss, trial.C, **options).score(data[folds == fold])
            for fold in range(3)
        ]
        assert trial.accuracy == pytest.approx(np.mean(scores), abs=0.004)


@pytest.mark.parametrize("loss", ["hinge", "squared_hinge", "logistic"])
def test_warm_starts_save_passes(loss, dataset, monkeypatch):
    data, one_pass, passes = dataset(*topical_sets(2000), k=100), Descent.one_pass, []
    monkeypatch.setattr(
        Descent, "one_pass", lambda self, *bounds: (passes.append(None), one_pass(self, *bounds))[1]
    )
    sh.tune(data, loss, [1, 1.0001], folds=5)
    path = len(passes)
    sh.tune(data, loss, [1], folds=5)
    assert path < 1.6 * (len(passes) - path)


def test_the_best_of_k_and_b_is_refitted_on_all_rows(dataset):
    data = dataset(*topical_sets(500), k=200)
    result = sh.tune(data, C=[0.1, 1], k=[4, 200], b=[1, 8])
    assert [(trial.k, trial.b, trial.bytes_per_row) for trial in result.trials[::2]] == [
        (4, 1, 1),
        (4, 8, 4),
        (200, 1, 25),
        (200, 8, 200),
    ]
    assert (result.best.k, result.best.b) == (200, 8)
    assert result.best.accuracy == max(trial.accuracy for trial in result.trials)
    assert np.array_equal(result.model.weights, sh.train(data, C=result.best.C).weights)


def test_tuning_within_a_budget(dataset):
    data = dataset(*topical_sets(9000), k=1000, b=4)
    blocked, whole = (
        sh.tune(data, C=[0.01, 0.1], folds=2, memory=memory).trials for memory in ("4.5M", None)
    )
    assert [trial.accuracy for trial in blocked] == pytest.approx(
        [trial.accuracy for trial in whole], abs=0.005
    )


@pytest.mark.parametrize("loss", LOSSES)
def test_the_duality_gap_closes_at_the_optimum(loss, dataset):
    view = dataset(*topical_sets(300), k=30)._view
    settings = checked_settings(loss=loss, tol=1e-6, sample_weight=1 + np.arange(300) % 3)
    problem = Problem(stored_rows(view, read_labels(view, settings), settings), settings)
    solver = Descent(problem, problem.rows.loaders.factory(None)(), problem.labels.signs(0), Stop())
    state, rows, costs = solver.state, np.arange(300), np.array([0.1, 0.2])

    def gap():
        primal = primal_terms(state, rows, solver.scores(rows >= 0)[:, 0])
        return (
            primal
            + dual_terms(state, rows, state.duals, costs_of(state, rows))
            + solver.squared_norm
        )

    state.costs[:] = costs
    solver.one_pass(1, None)
    assert gap() > 0.1
    assert solver.solve(Params(), costs)
    assert abs(gap()) < 1e-4


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize(
    ("solver", "scale"), [("online", "none"), ("online", "idf"), ("packed", "nb")]
)
def test_any_solver_and_scale_score_as_training_on_each_fold_does(solver, scale, classes, dataset):
    data = dataset(*topical_sets(900, classes), scheme="sparse")
    options = {
        "solver": solver,
        "scale": scale,
        "max_passes": 30 if solver == "online" else 999,
        "tol": 1e-3,
    }
    folds = read_labels(data._view, checked_settings()).folds(3, 0)
    result = sh.tune(data, "logistic", [0.1, 10], folds=3, metric="log_loss", **options)
    for trial in result.trials:
        models = [
            sh.train(data[folds != fold], "logistic", trial.C, **options) for fold in range(3)
        ]
        losses = [
            model.evaluate(data[folds == fold])["log_loss"] for fold, model in enumerate(models)
        ]
        assert trial.score == pytest.approx(np.mean(losses), rel=0.02)
    refitted = sh.train(data, "logistic", result.best.C, **options)
    assert np.array_equal(result.model.decision_function(data), refitted.decision_function(data))


def test_a_store_is_taken_by_its_path(store):
    data = sh.hash_batches([topical_sets(200)], store)
    assert sh.tune(store, C=1).best.accuracy == sh.tune(data, C=1).best.accuracy


@pytest.mark.parametrize("function", [sh.train, sh.tune])
def test_the_signatures_have_the_defaults_of_the_settings(function):
    defaults = {name: each.default for name, each in inspect.signature(function).parameters.items()}
    shared = set(SETTING_NAMES) & set(defaults) - {"solver", "scale", "C"}
    given = checked_settings(**{name: defaults[name] for name in shared})
    assert replace(given, memory=1) == replace(checked_settings(), memory=1)


@pytest.mark.filterwarnings("ignore:.*unlike those seen")
def test_a_store_is_tuned_on_new_groups(shared, tmp_path, capsys):
    folder, store = shared / "cases" / "history", str(tmp_path / "store")
    train, test = folder / "entities.train.csv", folder / "entities.test.csv"
    assert main(["hash", str(train), "-o", store, "--group", "machine", "--scheme", "auto"]) == 0
    result = sh.tune(store, C=[1, 10])
    assert result.split == "group"
    assert result.best.accuracy == pytest.approx(result.model.score(test), abs=0.1)
    assert main(["tune", store, "-C", "1"]) == 0
    assert "judged on rows with new values of 'machine'" in capsys.readouterr().out


@pytest.mark.parametrize("solver", ["packed", "online"])
def test_a_history_is_tuned_on_its_latest_rows(solver, tmp_path):
    """Each day has a label of its own, which random folds would learn and later rows cannot."""
    rng = np.random.default_rng(0)
    days = np.repeat(np.arange(200), 10)
    labels = rng.integers(2, size=200)[days]
    table = pd.DataFrame({"t": days, "day": [f"d{day}" for day in days], "label": labels})
    table.to_csv(path := tmp_path / "days.csv", index=False)
    timed, timeless = str(tmp_path / "timed"), str(tmp_path / "timeless")
    assert main(["hash", str(path), "-o", timed, "--scheme", "auto", "--time", "t"]) == 0
    assert main(["hash", str(path), "-o", timeless, "--scheme", "auto", "--no-time"]) == 0
    assert sh.tune(timeless, C=10, solver=solver).best.accuracy > 0.95
    result = sh.tune(timed, C=10, solver=solver)
    assert result.split == "time"
    assert result.best.accuracy < 0.7
