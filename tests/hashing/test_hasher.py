import dataclasses
import pickle

import numpy as np
import pytest
from scipy import sparse

import streamhash as sh


def test_a_hasher_is_a_frozen_value():
    hasher = sh.MinHasher(np.int64(500), 8, 0, "fast")
    assert hasher == sh.MinHasher() == pickle.loads(pickle.dumps(hasher)) != sh.MinHasher(seed=1)
    assert type(hasher.k) is int
    with pytest.raises(dataclasses.FrozenInstanceError):
        hasher.k = 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"k": 0}, "k must be"),
        ({"k": 65_537}, "65,536"),
        ({"k": 2.5}, "k must be"),
        ({"b": 17}, "b must be"),
        ({"b": True}, "b must be"),
        ({"seed": -1}, "seed must be"),
        ({"scheme": "slow"}, "'fast', 'universal', 'permutation'"),
        ({"interactions": "quads"}, "interactions must be"),
        ({"scheme": "universal"}, "needs a dimension"),
        ({"scheme": "universal", "dimension": 2**63}, "dimension must be"),
        ({"scheme": "permutation", "dimension": 10**9}, "too large to store"),
        ({"scheme": "permutation", "dimension": 9, "interactions": "pairs"}, "cannot be stored"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(sh.StreamHashError, match=message):
        sh.MinHasher(**arguments)


def test_every_form_of_a_set_gives_the_same_codes():
    hasher = sh.MinHasher(40)
    expected = hasher.hash([[2, 9], [], [0]])
    matrix = sparse.csr_matrix(([1.0, 0, 3, 1, -1, 5], [9, 4, 2, 7, 7, 0], [0, 3, 5, 6]))
    forms = [
        matrix,
        sparse.coo_array(matrix),
        [{9, 2}, (), np.array([0])],
        iter([[9, 2, 9], range(0), {0: 1, 3: 0}]),
    ]
    for rows in forms:
        assert np.array_equal(hasher.hash(rows), expected)
    assert matrix.indices.tolist() == [9, 4, 2, 7, 7, 0]
    assert hasher.hash([]).shape == (0, 40)
    assert (expected.dtype, sh.MinHasher(b=9).hash([[1]]).dtype) == (np.uint8, np.uint16)


@pytest.mark.parametrize(
    "row", [[-1], np.array([-1]), [2**64], [1.5], np.ones(2), "12", b"12", 7, ["a", None]]
)
def test_a_bad_row_is_named(row):
    with pytest.raises(sh.StreamHashError, match="row 1 must be"):
        sh.MinHasher().hash([[1], row])


def test_a_matrix_with_nan_is_refused():
    with pytest.raises(sh.StreamHashError, match="row 1 has a value that is not finite"):
        sh.MinHasher().hash(sparse.csr_matrix([[1, 0], [0, np.nan]]))


@pytest.mark.parametrize("scheme", ["fast", "universal", "permutation"])
def test_an_id_outside_the_dimension(scheme, write, store):
    hasher = sh.MinHasher(8, scheme=scheme, dimension=10)
    with pytest.raises(sh.StreamHashError, match="row 1: id 10 is outside dimension 10"):
        hasher.hash([[9], [10, 1]])
    path = write("1 9:1\n\n1 10:1 1:1\nbad\n2,3 4:1\n")
    with pytest.raises(sh.ParseError, match=":3: id 10 is outside"):
        sh.hash_files(path, store, hasher)
    with pytest.warns(sh.StreamHashWarning, match="skipped 2"):
        data = sh.hash_files(path, store, hasher, on_error="skip")
    assert data.label_sets == [(1,), (2, 3)]
    assert np.array_equal(data.codes(), hasher.hash([[9], [4]]))


def test_too_many_interactions_are_refused_with_the_line(write, store):
    path = write("# x\n1 1:1\n1 1:1 2:1 3:1 4:1\n")
    hasher = sh.MinHasher(interactions="pairs")
    with pytest.raises(
        sh.ParseError, match=r":3: its 4 features would expand to 10.*--max-features"
    ):
        sh.hash_files(path, store, hasher, max_features=9)
    assert sh.hash_files(path, store, hasher, max_features=10).sizes.tolist() == [1, 10]
    with pytest.raises(sh.StreamHashError, match="past the limit of 100,000,000"):
        sh.MinHasher(interactions="triples").hash([range(50_000)])


def test_strings_and_bytes_are_tokens_and_text_values_are_categories():
    hasher = sh.MinHasher(40)
    assert np.array_equal(
        hasher.hash([["spam", 7], iter([b"spam", 7])]), hasher.hash([{0xADF53C74919647AD, 7}] * 2)
    )
    rows = [{"city": "paris", "n": 2, "none": ""}, {"city": "rome", "tags": ["a", b"b"]}]
    assert np.array_equal(
        hasher.hash(rows), hasher.hash([["city=paris", "n"], ["city=rome", "tags=a", "tags=b"]])
    )


@pytest.mark.parametrize(
    "rows", [np.eye(2, dtype=int), np.eye(3, dtype=int).tolist(), [[0, 0, 3, 0, 7]] * 2]
)
def test_rows_that_look_like_a_matrix_draw_a_warning_and_stay_sets(rows):
    with pytest.warns(sh.StreamHashWarning, match="like a matrix"):
        codes = sh.MinHasher().hash(rows)
    assert np.array_equal(codes[:1], sh.MinHasher().hash([set(rows[0])]))


def test_the_class_has_the_default_k_and_b():
    assert (sh.MinHasher.k, sh.MinHasher.b) == (sh.MinHasher().k, sh.MinHasher().b) == (500, 8)
