"""Choosing for all the rows: recurring ids, wide tables, false crosses and copies."""

import numpy as np
import pandas as pd
import pytest

import streamhash as sh
from streamhash.learn.policy import SampleSize
from tests.helpers import DATA, train_by

SMALL_SAMPLE = {"sample_rows": SampleSize(2000, 2000, 1), "table_sample_entries": 40_000}


def users(rows, as_numbers=False):
    """A user has four rows on average, and an effect of their own."""
    rng = np.random.default_rng(0)
    user, amount = rng.integers(rows // 4, size=rows + 3000), rng.normal(size=rows + 3000).round(2)
    label = rng.normal(size=rows // 4)[user] + amount > 0
    names = user if as_numbers else np.char.add("u", user.astype(str))
    table = pd.DataFrame({"user": names, "amount": amount, "label": 1 * label})
    return table[:rows], table[rows:]


@pytest.mark.parametrize(("streams", "as_numbers"), [(False, False), (True, False), (True, True)])
def test_ids_that_recur_only_in_the_whole_are_learned_and_scored(streams, as_numbers):
    train, test = users(120_000, as_numbers)
    policy = SMALL_SAMPLE | {"streamed_rows": 100 if streams else 10**9}
    model = train_by(policy, train, memory="2G" if not as_numbers else None)
    accuracy, choice = model.score(test), model.choice
    assert accuracy > 0.875
    assert choice.score == pytest.approx(accuracy, abs=0.02)
    assert choice.held_out_rows + choice.trained_rows == model.rows == 120_000
    given = {"solver": "online", "scale": "none", "C": choice.C, "max_passes": choice.passes}
    again = train_by(policy, train, step=choice.step, **given)
    assert np.allclose(again.predict_proba(test), model.predict_proba(test), atol=1e-6)


def wide(columns, effects, rows=2500):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, columns)).round(2)
    table = pd.DataFrame(X).add_prefix("c")
    table["label"] = 1 * (X[:, : len(effects)] @ effects + rng.normal(size=rows) / 2 > 0)
    return table[:1500], table[1500:]


def test_a_wide_table_keeps_the_columns_that_tell_and_those_that_are_named():
    train, test = wide(250, [1, 1])
    model = sh.train(train, columns={"c9": "number"})
    used = {column.name for column in model.reading.plan.used}
    assert {"c0", "c1", "c9"} <= used
    assert len(used) < 8
    assert model.score(test) > 0.85


def test_a_wide_table_of_many_weak_columns_keeps_them_all():
    train, _ = wide(220, np.ones(220))
    assert len(sh.train(train, crosses=[], features="binned", C=1).reading.plan.used) == 220


@pytest.mark.parametrize("seed", range(3))
def test_only_the_true_cross_of_a_large_table_is_kept(seed):
    rng = np.random.default_rng(seed)
    X = rng.integers(8, size=(12_000, 24))
    logit = rng.normal(0, 0.3, (24, 8))[np.arange(24), X].sum(axis=1)
    logit += rng.normal(size=(8, 8))[X[:, 3], X[:, 5]]
    table = pd.DataFrame(np.char.add("v", X.astype(str))).add_prefix("c")
    table["label"] = 1 * (rng.logistic(size=len(X)) < logit)
    assert train_by({"many_rows": 100}, table).reading.plan.crosses == (("c3", "c5"),)


def test_copies_are_recalled_and_new_rows_are_no_worse(tmp_path):
    folder = DATA / "cases" / "history"
    train, test = (
        pd.read_csv(folder / "copies.train.csv.xz"),
        pd.read_csv(folder / "copies.test.csv"),
    )
    new = test.merge(train.drop_duplicates(), how="left", indicator=True).query("_merge != 'both'")
    sh.train(train).save(tmp_path / "model.npz")
    model, plain = sh.load_model(tmp_path / "model.npz"), train_by({"many_copies": 1}, train)
    assert model.score(test) > 0.7 > plain.score(test)
    assert model.score(new) >= plain.score(new) - 0.01
    assert model.choice.has_copies
    assert model.choice.score == pytest.approx(model.score(new), abs=0.04)
    assert model.explain(train.iloc[0])[0][0] == "the whole row"
