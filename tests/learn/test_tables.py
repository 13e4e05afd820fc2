"""Tables as people export them, with no flag but the label."""

import datetime
import json
import math
import random
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import streamhash as sh
from streamhash.jobs import cluster
from tests.formats.documents import as_csv, as_jsonl
from tests.helpers import DATA, arrays, as_text, topical_sets


def orders(count, seed=0):
    """The label depends on two categories together, and on neither alone."""
    draw, rows = random.Random(seed), []
    for number in range(count):
        site, ad, price = draw.randrange(6), draw.randrange(6), draw.randrange(100, 900_000)
        when = datetime.datetime(2024, 1, 1) + datetime.timedelta(minutes=draw.randrange(10**5))
        rows.append(
            {
                "No": 5000 + number,
                "Key": f"k{draw.getrandbits(40):x}",
                "Site": f"s{site}",
                "Ad": f"a{ad}",
                "Price": f"${price / 100:,.2f}",
                "When": f"{when:%d/%m/%Y %H:%M}",
                "Tags": "|".join(draw.sample("abcdefgh", draw.randrange(1, 4))),
                "Note": " ".join(f"w{draw.randrange(60)}" for _ in range(9)),
                "label": int(((site + ad) % 2 == 0) != (draw.random() < 0.05)),
            }
        )
    return rows


@pytest.fixture
def shop(run, write):
    write(as_csv(orders(2500)), "a.csv")
    write(as_jsonl(orders(500, seed=1)), "b.jsonl")
    return run


def test_kinds_and_crosses_are_found_and_the_flags_repeat_the_model(shop):
    report = shop("train a.csv -o m --test b.jsonl --json --verbose")
    kinds = ["id", "id", "category", "category", "number", "date", "list", "text"]
    assert report["columns"] == dict(zip(orders(1)[0], kinds, strict=False))
    assert ["Site", "Ad"] in report["crosses"]
    assert report["accuracy"] > 0.92
    assert {each["metric"] for each in report["trials"]} == {"log_loss"}
    assert "day first" in " ".join(report["notes"])
    shop(f"train a.csv -o again {report['flags']}")
    assert np.array_equal(
        *(sh.load_model(name).predict_proba("b.jsonl") for name in ("m", "again"))
    )
    assert shop("train a.csv --test b.jsonl --no-crosses --no-trees --json")["accuracy"] < 0.6


def test_numbers_whose_order_tells_nothing_lose_their_bins_unless_a_flag_says_so(run, write):
    rng = np.random.default_rng(0)
    effects = rng.normal(size=200)
    rows = [
        {"shop": shop, "size": size, "noise": noise}
        | {"label": effects[shop] + math.sin(size / 30) + rng.normal(scale=0.3)}
        for shop, size, noise in rng.integers(200, size=(4000, 3)).tolist()
    ]
    write(as_csv(rows), "a.csv")
    report = run("train a.csv -o m --json")
    assert "no order in their numbers: 'shop'" in " ".join(report["notes"])
    model = sh.load_model("m")
    assert [column.has_bins for column in model.reading.plan.columns] == [False, True, True]
    assert f"shop={rows[0]['shop']}" in dict(model.explain(rows[0]))
    assert model.predict_one(rows[0]) == pytest.approx(model.predict("a.csv")[0])
    told = sh.train("a.csv", columns={"Shop": "number"})
    assert all(column.has_bins for column in told.reading.plan.columns)
    assert model.choice.score > told.choice.score


@pytest.mark.parametrize("names", [("shuffled", "plain"), ("plain", "shuffled")])
def test_the_index_that_pandas_saves_is_no_feature(tmp_path, names):
    frame = pd.DataFrame({"colour": ["red", "blue"] * 200, "label": [0] * 200 + [1] * 200})
    frame.sample(frac=0.7, random_state=0).to_parquet(tmp_path / "shuffled")
    frame.to_parquet(tmp_path / "plain")
    model = sh.train([tmp_path / name for name in names])
    assert [column.name for column in model.reading.plan.used] == ["colour"]


def test_crosses_of_noise_do_not_flatter_the_held_out_score(write):
    draw = random.Random(0)
    rows = [
        {f"c{i}": f"v{draw.randrange(9)}" for i in range(25)} | {"label": draw.randrange(2)}
        for _ in range(2000)
    ]
    assert sh.train(write(as_csv(rows), "a.csv")).choice.score < 0.54


def test_rows_that_are_equal_by_chance_are_no_copies(write):
    rows = [
        {name: row[name] for name in ("Site", "Ad")}
        | {"label": (int(row["Site"][1]) + int(row["Ad"][1])) % 2}
        for row in orders(2000)
    ]
    assert sh.train(write(as_csv(rows), "a.csv")).choice.score == 1


@pytest.mark.parametrize(
    "flags", ["--features plain", "--scheme weighted", "--scheme fast --features binned"]
)
def test_kinds_hold_in_any_scheme(shop, write, flags):
    shop(f"train a.csv -o m --column site=id --cross ad,when.hour -k 64 {flags}")
    model, rows = sh.load_model("m"), orders(50, seed=1)
    respelt = [
        row
        | {
            "Site": "new",
            "Ad": row["Ad"].upper(),
            "Price": row["Price"][1:].replace(",", ""),
            "Tags": row["Tags"].split("|"),
            "When": datetime.datetime.strptime(row["When"], "%d/%m/%Y %H:%M"),
        }
        for row in rows
    ]
    assert np.array_equal(model.decision_function(rows), model.decision_function(respelt))


def test_a_store_keeps_its_plan_when_appending_resuming_and_on_a_cluster(
    shop, write, client, monkeypatch
):
    report = shop("hash a.csv b.jsonl -o whole --features binned --cross site,ad --json")
    assert (report["hasher"]["scheme"], report["crosses"]) == ("direct", [["Site", "Ad"]])
    monkeypatch.setattr(cluster, "MIN_PIECE_BYTES", 20_000)
    sh.hash_files(
        ["a.csv", "b.jsonl"], "spread", features="binned", crosses=[("site", "ad")], client=client
    )
    assert arrays(Path("spread")) == arrays(Path("whole"))
    write("{broken\n", "c.jsonl")
    shop("hash b.jsonl c.jsonl -o whole --append", 1)
    write(as_jsonl(orders(1)), "c.jsonl")
    shop("hash b.jsonl c.jsonl -o whole --resume")
    data = sh.open_dataset("whole")
    assert np.array_equal(data[2500:3000].codes(), data[3000:3500].codes())
    assert "cannot change" in shop("hash b.jsonl -o whole --append --no-crosses", 2).err
    assert sh.train("whole").score("b.jsonl") > 0.9


def test_a_given_hasher_keeps_the_reading_of_hash(cases):
    hasher = sh.MinHasher(scheme="sparse")
    model = sh.train("base.train.csv", hasher=hasher)
    assert np.array_equal(
        model.predict(sh.hash_files("base.test.csv", "s", hasher)), model.predict("base.test.csv")
    )


@pytest.mark.parametrize(
    ("name", "flags", "metric", "least", "told"),
    [
        ("base", "", "accuracy", 0.85, "numbers: 'age', 'spend'"),
        ("int-years", "", "r2", 0.95, "--task"),
        ("int-count", "", "r2", 0.4, "--task"),
        ("sortedid", "", "accuracy", 0.85, "left out: 'id'"),
        ("dates", "", "accuracy", 0.9, "dates: 'when'"),
        ("textcols", "", "accuracy", 0.95, "texts: 'text'"),
        ("textcols", "--text text", "accuracy", 0.5, "'tier', 'days_open' goes unused"),
        ("zeromiss", "", "accuracy", 1, ""),
        ("csvtags", "--task multilabel", "f1", 0.95, "set of labels"),
    ],
)
def test_learning_cases(cases, name, flags, metric, least, told):
    report = cases(f"train {name}.train.csv --test {name}.test.csv {flags} --json")
    assert report[metric] >= least
    assert told in " ".join(report["notes"])


def test_copies_stay_on_one_side(cases):
    report = cases("train dups.train.csv --test dups.test.csv --json")
    assert report["held_out"]["score"] == pytest.approx(report["accuracy"], abs=0.07)


@pytest.mark.parametrize("name", ["blanklabel", "qmarklabel"])
def test_rows_without_a_label_are_left_out_and_counted(cases, name):
    lines = Path(f"{name}.train.csv").read_text().splitlines()
    count = sum(line.endswith((",", "?")) for line in lines)
    assert f"{count} rows without a label" in cases(f"train {name}.train.csv -o m").err
    assert sh.load_model("m").classes.tolist() == ["no", "yes"]


def test_warnings_name_the_column_and_advice_fits_its_cause(cases, write):
    leak = cases("train leak.train.csv --test leak.test.csv").err
    assert "'closed' gives the label away" in leak
    assert "'closed' is empty or absent in all 400 rows" in leak
    assert "warning" not in cases("train base.train.csv -o m --test base.test.csv").err
    assert "'age' is empty or absent" in cases("predict m missingkey-nolabel.test.jsonl").err
    dotted = cases("predict m dotlabel.test.csv").err
    assert "how the labels are spelled" in dotted
    assert "--class-weight" not in dotted
    write(as_jsonl([{"age": 30, "spend": 9e5, "plan": "P1", "region": "east"}] * 40), "new.jsonl")
    changed = cases("predict m new.jsonl").err
    assert "column 'plan' has values that training had not: 'P1'" in changed
    assert "column 'spend' has moved: its median is 9e+05" in changed
    with pytest.warns(sh.StreamHashWarning, match="'agee' is unknown and 'age' is absent"):
        sh.load_model("m").predict_one({"agee": 30, "spend": 9, "plan": "pro", "region": "east"})


def test_no_flag_is_ignored_in_silence(cases):
    assert "no effect" in cases("train textcols.train.csv -o m --text text --categorical tier").err
    assert (
        "--column NAME=text"
        in cases("train textcols.train.csv -o m --text text --features binned", 2).err
    )
    cases("hash base.train.csv -o s --scheme auto")
    assert "--ignore has no effect" in cases("train s -o m --ignore age").err
    assert "no columns" in cases("train train.svm -o m --features binned", 2).err
    assert "cannot cross" in cases("train base.train.csv -o m --cross age,nothing", 2).err
    assert "--label. It has 'id', 'title'" in cases("train titles.csv -o m", 1).err


def test_the_same_rows_spelled_otherwise_get_the_same_scores(cases):
    cases("train table_train.csv -o m")
    expected = cases("predict m table_train.csv --scores").out
    for name in ("date_us600.csv", "upper_city.csv", "table_dates.parquet"):
        assert cases(f"predict m {name} --scores").out == expected, name
    cases("train codes_train.csv --categorical store -o m")
    assert cases("predict m codes_test_float.csv").out == cases("predict m codes_test.csv").out
    assert cases("train dollar_train.csv --test dollar_test.csv --json")["accuracy"] >= 0.9


def test_ambiguous_dates_are_told_and_a_flag_settles_them(run, write):
    rows = [
        {"when": f"{1 + i % 12}/{1 + i % 7}/2024", "x": i % 5, "label": i * i % 3}
        for i in range(90)
    ]
    write(as_csv(rows), "a.csv")
    assert "either way; if not, pass --day-first" in run("train a.csv -o m").err
    assert "either way" not in run("train a.csv -o m --day-first").err
    write(as_csv([*rows, rows[0] | {"when": "soon"}]), "b.csv")
    assert "b.csv:92: column 'when' holds dates" in run("predict m b.csv").err


def test_amounts_can_be_labels_and_words_among_numbers_are_values(write):
    rows = [
        {
            "size": "unknown" if i % 20 == 0 else i % 50,
            "kind": "ab"[i % 2],
            "label": f"${1000 + 90 * (i % 50):,}",
        }
        for i in range(600)
    ]
    model = sh.train(write(as_csv(rows), "a.csv"))
    assert model.predict_one({"size": 31, "kind": "b"}) == pytest.approx(3790, rel=0.05)
    assert np.isfinite(model.predict_one({"size": "Unknown", "kind": "a"}))
    with pytest.raises(ValueError, match="'size' holds numbers"):
        model.predict_one({"size": "3l", "kind": "a"})


@pytest.mark.parametrize(
    "ids", [np.arange(60), 1000 + 37 * np.arange(60) ** 2], ids=["from 0", "scattered"]
)
def test_whole_numbers_that_are_class_ids_stay_classes(write, ids):
    sets, labels = topical_sets(500, 60)
    assert len(sh.train(write(as_text(sets, ids[labels]))).classes) == 60


def test_a_model_and_a_store_of_format_3_keep_their_meaning():
    folder = DATA / "format3"
    scores = sh.load_model(folder / "model.npz").decision_function(folder / "rows.csv")
    assert np.allclose(scores, json.loads((folder / "scores.json").read_text()), atol=1e-9)
    assert np.array_equal(
        sh.load_model(folder / "model.npz").decision_function(folder / "store.zarr"), scores
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options", "metric", "least"),
    [
        ("adult.{}.data", {"header": False, "label": "15"}, "auc", 0.924),
        ("bank.{}.csv", {"label": "y"}, "auc", 0.925),
        ("amazon.{}.csv", {"label": "ACTION"}, "auc", 0.86),
        ("criteo.{}.csv", {}, "auc", 0.66),
        ("diamonds.{}.csv", {"label": "price"}, "r2", 0.977),
        (
            "bikeshare.{}.csv",
            {"label": "count", "ignore": ["casual", "registered"], "time": False},
            "r2",
            0.94,
        ),
        ("winereviews.{}.csv", {"label": "points"}, "r2", 0.55),
        ("ames.{}.csv", {"label": "SalePrice"}, "r2", 0.83),
        ("banking77.{}.csv", {"label": "category"}, "accuracy", 0.87),
    ],
)
@pytest.mark.filterwarnings("ignore:the accuracy of")
def test_exports(shared, name, options, metric, least):
    train, test = (shared / "exports" / f"{name.format(part)}.xz" for part in ("train", "test"))
    assert sh.train(train, **options).evaluate(test)[metric] >= least
