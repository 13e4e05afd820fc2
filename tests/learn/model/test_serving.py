"""A model at work: single rows, probabilities, reasons, and tomorrow's data."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegressionCV
from sklearn.metrics import log_loss

import streamhash as sh
from tests.formats.documents import as_csv, as_jsonl, documents, people
from tests.helpers import DATA, as_text, topical_sets, train_by
from tests.learn.test_tables import orders

TEXT = {"text": "body", "label": "topic"}
SPARSE = sh.MinHasher(scheme="sparse")


def plain(rows):
    return [
        {name: each for name, each in row.items() if name not in ("label", "topic")} for row in rows
    ]


KINDS = {
    "text": (documents, TEXT),
    "characters": (documents, TEXT | {"tokens": "chars:4", "scale": "idf"}),
    "folded": (documents, TEXT | {"vw_bins": 64}),
    "binned": (orders, {}),
    "planned values": (orders, {"features": "plain", "hasher": SPARSE}),
    "plain": (people, {"hasher": SPARSE}),
    "weighted": (people, {"hasher": sh.MinHasher(64, scheme="weighted")}),
}


@pytest.fixture(scope="module", params=KINDS)
def trained(request, tmp_path_factory):
    make, options = KINDS[request.param]
    (path := tmp_path_factory.mktemp("data") / "a.csv").write_bytes(as_csv(make(900)))
    return sh.train(path, **options), make(60, seed=1)


def test_one_row_has_the_scores_of_a_batch_from_any_thread(trained):
    model, rows = trained
    rows = [row | {"When": "25" + row["When"][2:]} if "When" in row else row for row in rows]
    with ThreadPoolExecutor(4) as pool:
        chances = list(pool.map(model.predict_proba_one, rows * 5))
    assert [list(each.values()) for each in chances] == model.predict_proba(rows=rows).tolist() * 5
    assert list(map(model.predict_one, rows)) == model.predict(rows).tolist()
    assert pickle.loads(pickle.dumps(model)).predict_one(rows[0]) == model.predict_one(rows[0])


def test_a_mapping_and_a_frame_s_row_are_one_row_and_lists_are_columns(trained):
    model, rows = trained
    frame, expected = pd.DataFrame(rows), model.decision_function(rows)
    for row in (rows[3], frame.iloc[3]):
        assert np.array_equal(model.decision_function(row), expected[3:4])
    assert np.array_equal(model.decision_function(frame.to_dict("list")), expected)


def test_reasons_have_real_names_and_sum_to_the_score(trained):
    model, rows = trained
    if model.hasher.scheme == "weighted":
        with pytest.raises(sh.StreamHashError, match="cannot be traced"):
            model.explain(rows[0])
        return
    for row in rows[:8]:
        reasons = dict(model.explain(row))
        assert sum(reasons.values()) == pytest.approx(model.decision_function(row).max(), abs=1e-9)
        assert "(intercept)" in reasons
        assert len(reasons) > 1
        assert not [name for name in reasons if "(other)" in name]


def test_the_reasons_are_the_true_ones(run, write):
    write(as_csv(rows := orders(2500)), "a.csv")
    run("train a.csv -o m")
    row = rows[7]
    reasons = sh.load_model("m").explain(row)
    assert reasons[0][0] == f"Site={row['Site']} & Ad={row['Ad']}"
    low, high = next(
        map(float, name.split()[2::2]) for name, _ in reasons if name.startswith("Price in")
    )
    assert low <= float(row["Price"][1:].replace(",", "")) < high
    assert run("explain m a.csv --row 7 --json")["contributions"] == list(map(list, reasons))
    assert next(iter(run("explain m a.csv --plot p.png --json")["importances"])) == "Site & Ad"
    assert Path("p.png").stat().st_size > 10_000
    write(as_csv(documents(300)), "b.csv")
    run("train b.csv -o m --text body --label topic")
    words = {name for name, _ in run("explain m b.csv --json")["strongest"]["sport"][:3]}
    assert words == {f'body: "{word}"' for word in ("goal", "match", "team")}
    assert "has only 300 rows" in run("explain m b.csv --row 300", 1).err


def test_ids_and_namespaces_can_be_explained(cases):
    cases("train train.svm -o m")
    assert cases("explain m train.svm --row 0 --json")["contributions"][0][0].isdigit()
    cases("train rows.train.vw -o m")
    assert "c^plan=pro" in dict(sh.load_model("m").explain("|n age:3 |c plan=pro"))


def test_a_text_that_names_a_file_stays_text(write):
    model = sh.train(write(as_csv(documents(90)), "a.csv"), **TEXT)
    name = str(write("hunter2,secret\n1,2\n", "private.csv"))
    assert (
        model.predict(rows=[name]).tolist()
        == [model.predict_one(name)]
        == model.predict([name, "x"])[:1].tolist()
    )
    with (
        pytest.warns(sh.StreamHashWarning, match="rows="),
        pytest.raises(sh.StreamHashError) as caught,
    ):
        model.predict([name])
    assert "hunter2" not in str(caught.value)
    assert caught.value.__suppress_context__


def test_a_hinge_model_s_probabilities_are_as_good_as_a_logistic_regression_s(write, store):
    sets, labels = topical_sets(9000)
    labels = np.where(np.random.default_rng(0).random(9000) < 0.15, 1 - labels, labels)
    model = sh.train(write(as_text(sets[:4000], labels[:4000])))
    assert model.loss == "squared_hinge"
    matrix = sh.hash_batches([(sets, labels)], store, SPARSE).to_csr()
    matrix = matrix[:, np.unique(matrix.indices)]
    with warnings.catch_warnings(action="ignore"):
        peer = LogisticRegressionCV(Cs=6, scoring="neg_log_loss").fit(matrix[:4000], labels[:4000])
    ours, theirs = (
        log_loss(labels[4000:], each)
        for each in (model.predict_proba(sets[4000:]), peer.predict_proba(matrix[4000:]))
    )
    assert ours <= 1.03 * theirs


def test_the_threshold_is_a_probability(cases):
    cases("train base.train.csv -o m")
    chances = np.array(cases("predict m base.test.csv --proba").out.split(), float)
    for threshold in (0.1, 0.9):
        found = np.array(cases(f"predict m base.test.csv --threshold {threshold}").out.split())
        assert np.array_equal(found == "yes", chances > threshold)
    assert "between 0 and 1" in cases("predict m base.test.csv --threshold 2", 2).err


def test_the_cut_for_label_sets_is_chosen(shared):
    model = sh.train(shared / "text" / "bibtex.train.svm.xz")
    test = shared / "text" / "bibtex.test.svm.xz"
    at_zero = np.mean(~(model.decision_function(test) > 0).any(axis=1))
    assert np.mean([not labels for labels in model.predict(test)]) < at_zero / 2
    assert model.evaluate(test)["f1"] > 0.42


@pytest.mark.parametrize("suffix", ["csv", "jsonl"])
def test_a_skipped_record_keeps_its_line(run, write, suffix):
    writer = as_csv if suffix == "csv" else as_jsonl
    rows = people(30_000)
    write(writer(rows[:500]), f"a.{suffix}")
    run(f"train a.{suffix} -o m")
    bad = {0, 1, *range(700, 720), 8191, 20_000, 29_999}
    write(writer(rows), f"good.{suffix}")
    write(
        writer([row | {"height": "tall"} if i in bad else row for i, row in enumerate(rows)]),
        f"b.{suffix}",
    )
    expected = run(f"predict m good.{suffix} --scores").out.splitlines()
    found = run(f"predict m b.{suffix} --scores --skip-bad-lines").out.splitlines()
    assert found == [r"\N" if i in bad else line for i, line in enumerate(expected)]


@pytest.mark.parametrize("streams", [False, True])
def test_one_half_and_then_the_other_is_like_both_at_once(run, write, streams):
    policy = {"streamed_rows": 1000 if streams else 10**9}
    rng = np.random.default_rng(0)
    sets, worth = (3000 ** rng.random((50_000, 12))).astype(int), rng.normal(0, 0.6, 3000)
    labels = 1 * (rng.logistic(size=50_000) < [worth[np.unique(each)].sum() for each in sets])
    for name, rows in {
        "a": slice(20_000),
        "b": slice(20_000, 40_000),
        "t": slice(40_000, None),
    }.items():
        write(
            as_text([sorted(set(each)) for each in sets[rows].tolist()], labels[rows]),
            f"{name}.svm",
        )
    given = {"loss": "logistic", "scale": "none", "max_passes": 1, "C": 10}
    both, first = (train_by(policy, data, **given) for data in (["a.svm", "b.svm"], "a.svm"))
    second = train_by(policy, "b.svm", init=first)
    after, at_once, before = (each.evaluate("t.svm")["auc"] for each in (second, both, first))
    assert after >= at_once - 0.002 > before
    assert second.rows == 40_000


def test_new_classes_and_words_are_learned_and_the_old_model_is_unharmed(write):
    records = documents(300)
    monday = sh.train(
        write(as_csv([each for each in records if each["topic"] != "sport"]), "a.csv"), **TEXT
    )
    before = pickle.dumps(monday)
    tuesday = sh.train(write(as_jsonl(records[:90]), "b.jsonl"), init=monday)
    assert pickle.dumps(monday) == before
    assert tuesday.score(documents(90, seed=1)) > 0.95
    only_sport = write(
        as_jsonl([each for each in records if each["topic"] == "sport"][:9]), "c.jsonl"
    )
    assert sh.train(only_sport, init=tuesday).score(documents(90, seed=1)) > 0.95
    with pytest.raises(ValueError, match="its own loss"):
        sh.train(only_sport, init=tuesday, loss="hinge")


def test_a_regression_goes_on_in_its_own_unit(cases):
    cases("train int-years.train.csv -o m")
    before = sh.load_model("m").score("int-years.test.csv")
    Path("few.csv").write_text(
        "".join(Path("int-years.train.csv").read_text().splitlines(True)[:20])
    )
    assert sh.train("few.csv", init="m").score("int-years.test.csv") == pytest.approx(
        before, abs=0.01
    )


@pytest.mark.parametrize(
    "path",
    sorted(DATA.glob("format[12]/*.npz")),
    ids=lambda path: f"{path.parent.name}-{path.stem}",
)
def test_released_models_go_on(path, write):
    model = sh.load_model(path)
    if not model.reading.is_libsvm:
        rows = [
            dict.fromkeys([*model.reading.text, *model.reading.categorical], "a b")
            | dict.fromkeys(model.reading.numeric, 1)
        ] * 2
        labels = model.classes.tolist() or [1, 2]
        data = write(
            as_jsonl(
                [
                    row | {model.reading.label: label}
                    for row, label in zip(rows, labels, strict=False)
                ]
            ),
            "a.jsonl",
        )
    else:
        data = write(as_text([[1, 2], [3, 4]], model.classes[:2] if len(model.classes) else [1, 2]))
    further = sh.train(data, init=model, C=1e-9)
    assert np.allclose(
        further.decision_function(data), model.decision_function(data), rtol=1e-4, atol=1e-4
    )
