"""Learning while parsing, and learning very many labels."""

import numpy as np
import pytest

import streamhash as sh
from streamhash.hashing.encoder import encode_rows
from streamhash.hashing.inputs import as_arrays
from streamhash.hashing.schemes import sparse
from streamhash.learn import flows, streaming
from streamhash.learn.solvers import shortlist
from tests.formats.documents import as_csv
from tests.helpers import as_text, random_sets, topical_sets
from tests.learn.test_tables import orders

SETS, LABELS = topical_sets(14_000)
TEST = SETS[12_000:], LABELS[12_000:]


@pytest.fixture
def stores(monkeypatch):
    """Files count as large, and this lists the temporary stores that are made."""
    made, hashed_input = [], flows.hashed_input
    monkeypatch.setattr(streaming, "ENOUGH_ROWS", 1000)
    monkeypatch.setattr(streaming, "_SAMPLE_BYTES", (1 << 18, 1 << 18))
    monkeypatch.setattr("streamhash.learn.selection.hasher._SAMPLE_BYTES", 1 << 16)
    monkeypatch.setattr(flows, "hashed_input", lambda *a: made.append(a) or hashed_input(*a))
    return made


@pytest.mark.parametrize("k", [8, 4096])
def test_the_unordered_columns_are_those_of_the_entries(k):
    sets, hasher = [*random_sets(300, size=40), []], sh.MinHasher(k, 5, 3, "sparse")
    entries, (indptr, ids, _) = encode_rows(hasher, sets)[0], as_arrays(sets)
    found = sparse.set_columns(sparse.make_tables(k, 3, 0), indptr, ids, 5)
    assert np.array_equal(found.indptr, entries.indptr)
    used = slice(found.indptr[-1])
    assert np.array_equal(
        found.ids[used][np.lexsort((found.ids[used], entries.rows))], entries.columns
    )
    assert np.allclose(found.values[used], entries.unit_values())


def test_one_pass_needs_no_store_and_is_the_same_on_any_threads(write, stores):
    path = write(as_text(SETS[:12_000], LABELS[:12_000]))
    one, three = (sh.train(path, threads=count) for count in (1, 3))
    again = sh.train(path, hasher=one.hasher, solver="online", scale="none", C=one.C, max_passes=1)
    assert not stores
    assert one.rows == 12_000
    for other in (three, again):
        assert np.array_equal(one.predict_proba(TEST[0]), other.predict_proba(TEST[0]))
    stored = sh.train(path, scale="none", max_passes=1, store=path.with_name("s"))
    assert one.score(*TEST) >= stored.score(*TEST) - 0.005


def test_a_table_is_learned_in_one_pass(write, stores):
    model = sh.train(write(as_csv(orders(6000)), "a.csv"), ignore=["note"])
    assert not stores
    assert model.score(write(as_csv(orders(500, seed=1)), "b.csv")) > 0.92


def test_a_sorted_file_goes_through_a_store(write, stores):
    order = np.argsort(LABELS[:12_000], kind="stable")
    model = sh.train(write(as_text([SETS[row] for row in order], LABELS[order])))
    assert stores
    assert model.score(*TEST) > 0.95


def test_a_class_or_a_fault_that_the_sample_missed_is_not_lost(write, stores):
    lines = as_text(SETS[:12_000], LABELS[:12_000]).splitlines(keepends=True)
    lines[500] = b"7 1:1\n"
    assert sh.train(write(b"".join(lines))).classes.tolist() == [0, 1, 7]
    lines[500] = b"1 1:x\n"
    with pytest.raises(sh.ParseError, match=":501:"):
        sh.train(write(b"".join(lines)))


def test_a_large_number_of_passes_is_a_limit(write):
    path = write(as_text(SETS[:1000], LABELS[:1000]))
    assert sh.train(path, max_passes=1000).choice.passes <= 64


def test_shortlists_learn_as_well_as_all_the_rows(dataset, monkeypatch):
    sets, labels = topical_sets(7000, 300)
    data, test = dataset(sets, labels, scheme="sparse").split(0.2)
    options = {"solver": "online", "scale": "idf", "C": 10, "max_passes": 4}
    one, two = (sh.train(data, threads=count, **options) for count in (1, 2))
    assert np.array_equal(one.decision_function(test), two.decision_function(test))
    monkeypatch.setattr(shortlist, "LEAST_OUTPUTS", 1000)
    dense = sh.train(data, **options)
    assert not np.array_equal(one.decision_function(test), dense.decision_function(test))
    assert one.score(test) >= dense.score(test) - 0.01
