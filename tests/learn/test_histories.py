"""Histories, groups, weights and named labels, and the warnings of new data."""

import gzip

import numpy as np
import pandas as pd
import pytest

import streamhash as sh
from streamhash.learn.data.expansion import RowBlock
from streamhash.learn.data.labels import Labels
from streamhash.learn.settings import Params
from streamhash.learn.solvers.aging import Aging
from tests.helpers import DATA, train_by

CASES = DATA / "cases" / "history"


@pytest.fixture
def case(cases):
    """Train on a case and test on its test rows. Return the report, with the notes as one text."""

    def case(name, flags=""):
        train, test = (next(CASES.glob(f"{name}.{part}.*")).name for part in ("train", "test"))
        report = cases(f"train {train} --test {test} -o m --json {flags}")
        return report | {"notes": "\n".join(report["notes"])}

    return case


def payments(count, start=0, seed=0):
    """Every 12,000 steps a shop may go bad or mend, and a bad one's payments are mostly fraud."""
    rng, steps = np.random.default_rng(seed), start + np.arange(count)
    shop, fixed = rng.integers(300, size=count), np.random.default_rng(1)
    spell = (steps + fixed.integers(12_000, size=300)[shop]) // 12_000
    is_bad = rng.random(count) < np.where(fixed.random((300, 4))[shop, spell] < 0.3, 0.9, 0.02)
    return pd.DataFrame(
        {
            "at": pd.Timestamp("2024-01-01") + pd.to_timedelta(5 * steps, "min"),
            "shop": np.char.add("s", shop.astype(str)),
            "amount": rng.lognormal(3, 1, count).round(2),
            "label": 1 * is_bad,
        }
    )


PAYMENTS, LATER = payments(30_000), payments(700, 30_000, seed=2)


@pytest.fixture(scope="module")
def model():
    return sh.train(PAYMENTS)


def test_a_history_learns_what_has_been_true_of_late(model):
    timeless = sh.train(PAYMENTS, time=False, ignore=["at"])
    assert (model.choice.split, timeless.choice.split) == ("time", "random")
    assert model.choice.half_life
    assert model.choice.span[1] == str(PAYMENTS["at"].max())
    assert model.rows == len(PAYMENTS)
    assert model.evaluate(LATER)["log_loss"] < 0.8 * timeless.evaluate(LATER)["log_loss"]


def test_the_flags_of_a_choice_and_its_file_repeat_it(model, tmp_path):
    choice = model.choice
    given = {"solver": "online", "scale": "none", "C": choice.C, "step": choice.step}
    again = sh.train(
        PAYMENTS, crosses=model.reading.plan.crosses, max_passes=choice.passes, **given
    )
    model.save(tmp_path / "m")
    loaded = sh.load_model(tmp_path / "m")
    assert (loaded.choice, loaded.reading) == (choice, model.reading)
    for other in (again, loaded):
        assert np.array_equal(other.predict_proba(LATER), model.predict_proba(LATER))
    row = LATER.iloc[0].to_dict()
    assert model.predict_proba_one(row)[1] == pytest.approx(model.predict_proba(LATER)[0, 1])
    assert sum(share for _, share in model.explain(row)) == pytest.approx(
        model.decision_function(LATER)[0]
    )


@pytest.mark.parametrize(
    "form", ["shuffled", "newest first", "shards", "partitions", "store", "number"]
)
def test_a_history_in_any_form(form, model, tmp_path, caplog):
    caplog.set_level("INFO", "streamhash")
    data, job, policy, later = tmp_path, {}, {"streamed_rows": 100}, LATER
    if form == "shuffled":
        data, job = PAYMENTS.sample(frac=1, random_state=0), {"time": "at"}
    elif form == "newest first":
        data = PAYMENTS[::-1]
    elif form == "number":
        data, job = PAYMENTS.assign(at=np.arange(30_000) / 7), {"time": "at"}
        later = LATER.drop(columns="at")
    elif form == "shards":
        for number in range(10):
            text = PAYMENTS[3000 * number :][:3000].to_csv(index=False)
            (tmp_path / f"{number}.csv.gz").write_bytes(gzip.compress(text.encode()))
    elif form == "partitions":
        days = PAYMENTS.assign(at=PAYMENTS["at"].dt.date).sample(frac=1, random_state=0)
        days.to_parquet(tmp_path, partition_cols=["at"], index=False)
    else:
        PAYMENTS.to_csv(tmp_path / "all.csv", index=False)
        sh.train(tmp_path / "all.csv", store=(data := tmp_path / "store"))
    found = train_by(policy, data, job)
    assert found.choice.split == "time"
    assert "temporary store" not in caplog.text
    assert found.evaluate(later)["auc"] > model.evaluate(LATER)["auc"] - 0.03


@pytest.mark.slow
def test_a_history_on_a_cluster(model, client, tmp_path):
    policy = {"shard_rows": 3000, "averaged_shard_rows": 12_000}
    PAYMENTS.to_csv(tmp_path / "all.csv", index=False)
    found = train_by(policy, tmp_path / "all.csv", store=tmp_path / "store", client=client)
    assert found.choice.half_life
    assert found.evaluate(LATER)["auc"] > model.evaluate(LATER)["auc"] - 0.02


def test_a_daily_job_keeps_up_with_training_anew(model):
    daily = sh.train(PAYMENTS[:27_000])
    for first in range(27_000, 30_000, 1000):
        daily = sh.train(PAYMENTS[first : first + 1000], init=daily)
    assert daily.evaluate(LATER)["auc"] > model.evaluate(LATER)["auc"] - 0.003
    one_instant = LATER.assign(at=LATER["at"].min())
    assert sh.train(one_instant, init=daily).rows == 30_700


@pytest.mark.parametrize("seed", range(4))
def test_aged_rows_equal_their_plain_definition(seed):
    rng, columns = np.random.default_rng(seed), 50
    aging = Aging(
        Params(has_periods=bool(seed % 2), half_life=[0.3, 0.02][seed // 2]), now=0.1 * seed
    )
    indptr = np.append(0, np.cumsum(rng.integers(6, size=40)))
    values = rng.choice([-1, 0.5], indptr[-1] + 16).astype(np.float32)
    block = RowBlock(indptr, rng.integers(columns, size=len(values)).astype(np.uint32), values)
    ages = rng.random(40).astype(np.float32)
    aged = aging.applied(block, Labels(40, *[np.empty(0)] * 3, None, ages=ages), columns, 0.25)
    for row, age in enumerate(ages):
        plain = slice(*indptr[row : row + 2])
        expected = list(zip(block.columns[plain], values[plain], strict=True))
        if (factor := 3 * 0.5 ** (max(age - aging.now, 0) / aging.params.half_life)) > 0.05:
            expected += [
                (columns + place, factor * value) for place, value in expected if value < 0
            ]
        if aging.params.has_periods:
            expected += [
                (2 * columns + int(64 * age), 0.25),
                (2 * columns + 64 + int(8 * age), 0.25),
            ]
        found = slice(*aged.indptr[row : row + 2])
        assert np.allclose(
            list(zip(aged.columns[found], aged.values[found], strict=True)), expected
        )


@pytest.mark.parametrize(
    ("name", "metric", "most"), [("drift", "accuracy", 0.56), ("trend", "r2", 0)]
)
def test_the_printed_score_is_that_of_the_latest_rows(case, cases, name, metric, most):
    report = case(name)
    assert "--no-time" in report["notes"]
    assert (report["held_out"]["split"], report["held_out"]["metric"]) == ("time", metric)
    assert report["held_out"]["score"] < min(most, report[metric] + 0.03)
    at_random = case(name, "--no-time")["held_out"]
    assert (at_random["split"], at_random["score"] > 0.85) == ("random", True)
    assert " to 202" in cases(f"train {name}.train.csv -o m").out


def test_the_order_of_the_lines_is_suggested_and_can_be_the_time(cases, case, write):
    assert case("drift", "--time @line")["held_out"]["score"] < 0.6  # 0.89 at random
    steps = np.arange(30_000)
    runs = PAYMENTS.assign(label=(steps // 2000 + (steps % 17 == 0)) % 2, at=steps // 50 / 3)
    write(runs.to_csv(index=False), "runs.csv")
    assert "--time @line" in " ".join(cases("train runs.csv -o m --json --no-crosses")["notes"])
    assert cases("train train.svm -o m --time @line --json")["held_out"]["split"] == "time"
    cases("hash train.svm -o s --scheme sparse")
    assert cases("train s -o m --time @line --json")["held_out"]["split"] == "time"


def test_groups_are_suggested_and_held_out(case, cases):
    assert "pass --group machine" in case("entities")["notes"]
    assert "gives the label away" not in cases("train entities.train.csv -o m").err
    report = case("entities", "--group machine")
    assert report["held_out"]["split"] == "group"
    assert report["held_out"]["score"] == pytest.approx(0.7, abs=0.05)


def test_time_and_groups_together():
    choice = sh.train(PAYMENTS, time="at", group="shop").choice
    assert choice.split == "time"
    assert dict(choice.other_scores).get("auc", choice.score) < 0.65


def test_class_weights_count_in_choosing_and_are_kept(case, cases):
    report = case("classweight", "--class-weight balanced")
    assert report["balanced_accuracy"] > 0.73
    further = cases("train classweight.more.csv --init m -o n --test classweight.test.csv --json")
    assert further["balanced_accuracy"] > 0.73
    assert not cases("predict n classweight.test.csv -o p").err


@pytest.mark.parametrize(
    ("name", "flags", "metric", "least"),
    [
        ("tail", "", "f1", 0.9),
        ("weights", "--weight-column count", "accuracy", 0.82),
        ("attacks", "--positive normal", "auc", 0.965),
        ("bigids", "", "accuracy", 0.999),
    ],
)
def test_the_cases(case, name, flags, metric, least):
    assert case(name, flags)[metric] > least


def test_a_rare_lower_tail_is_learned_too():
    train, test = (pd.read_csv(CASES / f"tail.{part}.csv.xz") for part in ("train", "test"))
    model = sh.train(train.assign(amount=-train["amount"]))
    assert model.evaluate(test.assign(amount=-test["amount"]))["f1"] > 0.9


@pytest.mark.parametrize("policy", [{}, {"streamed_rows": 100}])
def test_positive_labels_on_every_path(policy):
    train, test = (pd.read_csv(CASES / f"attacks.{part}.csv") for part in ("train", "test"))
    others = sorted(set(train["label"]) - {"normal"})
    model = train_by(policy, train, positive=others)
    test = test[test["label"].isin([*others, "normal"])]
    assert model.classes.tolist() == [0, 1]
    assert model.score(test) == np.mean(model.predict(test) == (test["label"] != "normal")) > 0.88
    assert model.score(test.drop(columns="label"), test["label"]) == model.score(test)
    assert sh.train(test, init=model).positive == tuple(others)


def test_a_column_of_weights_is_those_weights():
    table = pd.read_csv(CASES / "weights.train.csv")
    given = {"crosses": [], "solver": "packed", "C": 1, "scale": "none"}
    by_column = sh.train(table, weight_column="count", **given)
    by_array = sh.train(table.drop(columns="count"), sample_weight=table["count"], **given)
    assert np.array_equal(by_column.predict_proba(table), by_array.predict_proba(table))


@pytest.mark.parametrize(
    ("file", "message"),
    [
        ("shipping-pounds", "'weight' are about 2.2 times"),
        ("shipping-tonnes", "'weight' are about 0.00098 times"),
        ("shipping-renamed", "'route' has values that training had not: 'train', 'plane'"),
    ],
)
def test_changed_columns_are_named(case, cases, file, message):
    case("shipping")
    assert message in cases(f"predict m {file}.test.csv -o p").err
    assert "warning" not in cases("predict m shipping.test.csv -o p").err


def test_later_months_and_counters_draw_no_warning(case, cases):
    assert case("months")["columns"]["month"] == "date"
    assert "warning" not in cases("predict m months.test.csv -o p").err
    table = PAYMENTS.assign(
        at=PAYMENTS["at"].dt.strftime("week %U"), order=np.arange(30_000) // 3 + 0.5
    )
    assert len(sh.train(table[:15_000], crosses=[]).predict(table[25_000:])) == 5000


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": "shop"}, "needs dates or numbers"),
        ({"time": "absent"}, "no column 'absent'"),
        ({"time": "same"}, "the same time"),
        ({"group": "same"}, "at least 5 groups"),
        ({"weight_column": "shop"}, ":1: column 'shop' holds weights"),
        ({"positive": [1, 7]}, "the label '7', which --positive names"),
        ({"positive": 1, "task": "regression"}, "no regression"),
    ],
)
def test_refusals(options, message):
    table = PAYMENTS[:500].assign(same=3)
    with pytest.raises(sh.StreamHashError, match=message):
        sh.train(table, **{"time": False} | options)


@pytest.mark.parametrize(
    ("name", "titles"),
    [
        ("shipping", ["Precision and recall of yes", "Calibration", "Over time"]),
        ("attacks", ["The commonest confusions", "Calibration", "In the order of the rows"]),
        ("trend", ["True against predicted", "Errors", "Over time"]),
    ],
)
def test_the_plots(case, cases, name, titles, tmp_path):
    case(name, "--plot a.svg")
    cases(f"predict m {name}.test.csv -o p --plot b.svg")
    for picture in ("a.svg", "b.svg"):
        assert all(title in (tmp_path / picture).read_text() for title in titles)
    assert "--test" in cases(f"train {name}.train.csv -o m --plot c.png", 2).err


@pytest.mark.parametrize("keeps_level", [False, True])
def test_new_rows_get_the_level_however_the_periods_share_it(keeps_level):
    level = Aging(Params(has_periods=True, keeps_level=keeps_level), now=0.25).level
    weights = np.zeros((64 + 8, 1))
    weights[16:64], weights[66:] = 3, -1  # the later periods have not been learned
    assert level(weights) == pytest.approx(2)
    weights[66] += 1
    assert level(weights) == pytest.approx(3 if keeps_level else 2.246, abs=0.001)
