"""Models of text and of tables, whose labels are names."""

import pandas as pd
import pytest

import streamhash as sh
from tests.formats.documents import TOPICS, as_csv, as_jsonl, documents, people


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("text")
    (folder / "a.csv").write_bytes(as_csv(documents(300)))
    sh.train(folder / "a.csv", text="body", label="topic", loss="logistic").save(folder / "m")
    return sh.load_model(folder / "m")


def test_a_text_model_takes_strings_records_and_any_file(model, write):
    records = documents(50, seed=1)
    truth, texts = ([record[name] for record in records] for name in ("topic", "body"))
    assert model.classes.tolist() == sorted(TOPICS)
    unlabelled = write(as_jsonl([{"Body": text} for text in texts]), "new.jsonl")
    for form in (
        texts,
        iter(texts),
        pd.Series(texts),
        records,
        pd.DataFrame(records),
        unlabelled,
        [unlabelled],
    ):
        assert model.predict(form).tolist() == truth
    assert model.classes[model.predict_proba(texts).argmax(axis=1)].tolist() == truth
    assert model.score(texts, truth) == model.score(records) == 1
    assert len(model.predict([])) == 0


def test_an_unknown_name_is_told(model):
    with pytest.warns(sh.StreamHashWarning, match=r"the label golf \(1 rows"):
        assert model.score(["goal", "goal"], ["golf", "sport"]) == 0.5


def test_rows_of_another_kind_are_refused(model, write, store):
    with pytest.raises(sh.StreamHashError, match="pass strings"):
        model.predict([[1, 2]])
    with pytest.raises(sh.StreamHashError, match="read differently"):
        model.predict(sh.hash_files(write("1 1:1\n"), store, model.hasher))


def test_a_table_of_numbers_and_categories(write):
    model = sh.train(write(as_csv(people(1500)), "a.csv"), class_weight={"tall": 1.1})
    assert (model.hasher.scheme, model.reading.plan.crosses) == ("direct", (("height", "city"),))
    records = people(300, seed=1)
    figures = model.evaluate(write(as_jsonl(records), "b.jsonl"))
    assert figures["accuracy"] > 0.93
    assert figures["auc"] > 0.97
    assert model.evaluate(records) == model.evaluate(pd.DataFrame(records)) == figures
    with pytest.raises(sh.StreamHashError, match="row 0: column 'height'"):
        model.predict([records[0] | {"height": "tall"}])


def test_names_are_no_amounts(write):
    path = write(as_csv(people(60)), "a.csv")
    with pytest.raises(sh.StreamHashError, match="a regression needs numbers"):
        sh.train(path, task="regression")
    with pytest.raises(sh.StreamHashError, match="60 distinct labels in 60 rows"):
        sh.train(write(as_csv(documents(60)), "b.csv"), text="body", label="url")


def test_sets_of_names(write):
    records = [
        {"text": f"{a} {b} w{n}", "labels": [a, b]} for n in range(20) for a in "xy" for b in "pq"
    ]
    model = sh.train(write(as_jsonl(records), "a.jsonl"), text="text")
    assert model.predict(["y p", "q x"]) == [("p", "y"), ("q", "x")]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "least"), [("agnews", 0.887), ("zh-shopping", 0.929)])
def test_public_corpora(shared, name, least):
    model = sh.train(shared / "text" / f"{name}.train.csv.xz", text="text", label="label")
    assert model.score(shared / "text" / f"{name}.test.csv.xz") >= least
