import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.base import clone
from sklearn.linear_model import RidgeClassifier
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    parametrize_with_checks,
)

import streamhash as sh
from streamhash.sklearn import (
    MinHashClassifier,
    MinHashRegressor,
    MinHashTransformer,
    StreamHashClassifier,
    StreamHashRegressor,
)
from tests.helpers import topical_sets
from tests.learn.test_tables import orders

SETS, LABELS = topical_sets(300)
WORDS, NAMES = [[f"w{t}" for t in row] for row in SETS], np.array(["ham", "spam"])[LABELS]


@parametrize_with_checks(
    [
        MinHashTransformer(16, 4),
        MinHashTransformer(16, 4, scheme="sparse"),
        MinHashClassifier(16, 4),
        MinHashClassifier(100, scheme="weighted"),
        MinHashRegressor(16, 4),
        MinHashRegressor(100, scheme="weighted"),
        MinHashClassifier(16, 4, loss="logistic"),
        StreamHashClassifier(),
        StreamHashRegressor(),
    ],
    expected_failed_checks=lambda estimator: {
        f"check_sample_weight_equivalence_on_{kind}_data": "repeated rows change the held-out rows"
        for kind in ("dense", "sparse")
        if isinstance(estimator, StreamHashClassifier | StreamHashRegressor)
    },
)
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(hardly sees the values|gives the label away|unlike those)")
def test_estimator_checks(estimator, check):
    check(estimator)


def test_the_transformer_gives_the_expansion(dataset):
    transformer = MinHashTransformer(30, 5, 2)
    assert (
        transformer.fit_transform(iter(SETS)) != dataset(SETS, k=30, b=5, seed=2).to_csr()
    ).nnz == 0
    with pytest.warns(sh.StreamHashWarning, match="read as a matrix, but .* fitted on tokens"):
        assert (
            transformer.transform([[0.0, 2.5, 1.0]]) != transformer.transform([{1, 2}])
        ).nnz == 0
    assert len(transformer.get_feature_names_out()) == 960


def test_strings_have_pinned_ids():
    transformer = MinHashTransformer().fit([["x"]])
    assert (
        transformer.transform([["spam"], [b"spam"]])
        != transformer.transform([[0xADF53C74919647AD]] * 2)
    ).nnz == 0
    with pytest.raises(sh.StreamHashError, match="split texts first"):
        transformer.transform(["a whole text"])


def test_the_classifier_is_the_packed_solver(dataset):
    classifier = MinHashClassifier(loss="hinge", C=2).fit(SETS, NAMES)
    assert np.array_equal(
        classifier.decision_function(SETS),
        sh.train(dataset(SETS, LABELS), "hinge", 2).decision_function(SETS),
    )


@pytest.mark.parametrize(
    ("estimator", "name"),
    [
        (MinHashClassifier(), "k"),
        (make_pipeline(MinHashTransformer(), RidgeClassifier()), "minhashtransformer__k"),
    ],
)
def test_grid_search_clone_and_pickle(estimator, name):
    search = GridSearchCV(clone(estimator), {name: [2, 300]}, cv=3).fit(WORDS, NAMES)
    assert search.best_params_ == {name: 300}
    assert search.best_score_ > 0.85
    assert np.array_equal(pickle.loads(pickle.dumps(search)).predict(WORDS), search.predict(WORDS))


def test_the_sparse_scheme_has_its_own_defaults_and_sees_values(dataset):
    matrix = np.array([[0.0, 2.5, 1.0], [4, 0, -1]])
    transformer = clone(MinHashTransformer(scheme="sparse"))
    expected = dataset([{1: 2.5, 2: 1}, {0: 4, 2: -1}], scheme="sparse").to_csr()
    assert (transformer.fit_transform(matrix) != expected).nnz == 0
    assert MinHashTransformer().get_params()["k"] == 500
    assert MinHashClassifier(scheme="sparse").fit(WORDS, NAMES).score(WORDS, NAMES) > 0.95


def test_the_list_of_a_fitted_array_draws_a_warning():
    rows = np.arange(12).reshape(4, 3)
    with pytest.warns(sh.StreamHashWarning, match="read as tokens, but .* fitted on a matrix"):
        MinHashTransformer().fit(rows).transform(rows.tolist())


@pytest.mark.parametrize(
    ("X", "tokens"),
    [
        (pd.Series([["a", "b"], ["c"]]), [["a", "b"], ["c"]]),
        (pd.DataFrame({"words": [["a", "b"], ["c"]]}), [["a", "b"], ["c"]]),
        (np.array([["a", "b"], ["c", None]], object), [["a", "b"], ["c"]]),
        (
            pd.DataFrame({"from": ["a", None], "to": ["b", "a"], "n": [0, 2]}),
            [["from=a", "to=b"], ["to=a", "n"]],
        ),
        (pd.DataFrame({"to": pd.array(["b", None], "string")}), [["to=b"], []]),
    ],
)
def test_tables_of_strings(X, tokens):
    assert (
        MinHashTransformer().fit_transform(X) != MinHashTransformer().fit_transform(tokens)
    ).nnz == 0


ORDERS = pd.DataFrame(orders(900))
TABLE = ORDERS.drop(columns="label")


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.from_pandas, lambda X: X.to_dict("records")])
def test_the_classifier_is_train(frame):
    classifier = StreamHashClassifier().fit(frame(TABLE[:700]), ORDERS["label"][:700])
    expected = sh.train(ORDERS[:700])
    assert np.allclose(classifier.predict_proba(frame(TABLE)), expected.predict_proba(TABLE))
    assert classifier.score(frame(TABLE[700:]), ORDERS["label"][700:]) > 0.8


def test_in_a_pipeline_and_cross_validation():
    X = pd.DataFrame({"a": np.arange(300) % 17, "b": list("xyz") * 100})
    pipeline = make_pipeline(FunctionTransformer(), StreamHashRegressor(crosses=[]))
    assert cross_val_score(pipeline, X, X["a"] + 9 * (X["b"] == "x"), cv=2).min() > 0.95
    texts = [" ".join(row) for row in WORDS]
    assert cross_val_score(StreamHashClassifier(), texts, NAMES, cv=2).min() > 0.9


@pytest.mark.parametrize("estimator", [StreamHashClassifier(), StreamHashRegressor()])
def test_column_names_are_checked(estimator):
    check_dataframe_column_names_consistency(type(estimator).__name__, estimator)


@pytest.mark.parametrize("columns", [["a"], ["a", "b"]])
@pytest.mark.parametrize("estimator", [MinHashClassifier(), MinHashRegressor()])
def test_the_set_estimators_warn_of_a_table_of_amounts(estimator, columns):
    X = pd.DataFrame({"a": np.arange(60) * 1.5, "b": list("xyz") * 20})
    with pytest.warns(sh.StreamHashWarning, match="use StreamHashClassifier"):
        estimator.fit(X[columns], np.arange(60) % 2)


@pytest.mark.filterwarnings("ignore:.*gives the label away")
@pytest.mark.parametrize("estimator", [StreamHashClassifier, StreamHashRegressor])
def test_the_estimators_take_times_groups_and_weights(estimator):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"t": np.arange(600), "shop": rng.choice(list("abcdefghij"), 600)})
    X["side"] = rng.choice(["left", "right"], 600)
    y = 1 * (X["side"] == "left").to_numpy()
    assert estimator(time="t").fit(X, y).model_.choice.split == "time"
    assert estimator(group="shop").fit(X, y).model_.choice.split == "group"
    is_wrong = np.arange(600) % 3 > 0
    weighted = estimator().fit(X, y ^ is_wrong, sample_weight=np.where(is_wrong, 0.01, 1))
    assert weighted.score(X, y) > 0.8
