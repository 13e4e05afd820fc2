"""The forms that people's files take, and what we say of those we refuse."""

import csv
import json
import pickle

import numpy as np
import pytest

import streamhash as sh
from tests.helpers import DATA, read_sets, rows_of

FORMS = json.loads((DATA / "forms.json").read_text())
CLEAN = "1 2:1 5:0.5\n-1 3:2\n1\n"
with_and_without_values = pytest.mark.parametrize("values", [False, True], ids=["sets", "values"])


@with_and_without_values
@pytest.mark.parametrize(
    "form", [form for form in FORMS if "rows" in form], ids=lambda form: form["name"]
)
def test_accepted_forms(form, values, write):
    rows = rows_of(sh.read_libsvm(write(form["text"]), values=values))
    assert [row.ids for row in rows] == form["rows"]
    assert [list(row.labels) for row in rows] == [
        [] if label is None else np.atleast_1d(label).tolist() for label in form["labels"]
    ]


@with_and_without_values
@pytest.mark.parametrize(
    "form", [form for form in FORMS if "cause" in form], ids=lambda form: form["name"]
)
def test_refused_forms(form, values, write):
    path = write(form["text"])
    with pytest.raises(sh.ParseError, match=form["cause"]) as caught:
        read_sets(path, values=values)
    assert (caught.value.path, caught.value.line) == (str(path), form["error_line"])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1,0.5,2", "looks like CSV"),
        ("1,0,0,1", "looks like CSV"),
        ("1;0.5;2", "looks like CSV"),
        ("1\t0.5\t2", "looks like CSV"),
        ("1 2:1,3:1", "separated by spaces: '2:1,3:1'"),
        ("1 2:1e999", "value is not finite: '2:1e999'"),
        ("1 2:-inf", "value is not finite"),
        ("1 2: nan", "value is not finite"),
        ("nan 2:1", "label is not finite"),
        ("1, 2:1", "comma is not followed by a label"),
        ("1 2: 3:1", "no value"),
        ("1 18446744073709551616:0", "id too large"),
        ("1 2.0:1", "id is not a whole number"),
        ("1 word:1", "id is not a whole number"),
        ("1 qid:x 2:1", "qid is not a whole number"),
        ("1 2:1 qid:3", "qid must come once"),
        ("1\u00a02:1", "no-break space"),
        ("\u22121 2:1", "minus sign"),
        ('"1 2:1"', "quotation marks"),
        ("1 2:1\0\0\0", r"U\+0000"),
        ("@relation x", "ARFF"),
        ('{"a": 1}', "JSON"),
        ("<html>", "HTML"),
        ("1\0 \x002\0:\x001\0", "UTF-16 without a byte-order mark"),
    ],
)
def test_the_cause_is_named(line, message, write):
    with pytest.raises(sh.ParseError, match=f":2: .*{message}"):
        read_sets(write(f"1 1:1\n{line}\n"))


def test_text_in_a_message_is_short_and_harmless(write):
    with pytest.raises(sh.ParseError) as caught:
        read_sets(write("1 2:\x1b[31m\u202e" + "x" * 10_000, "evil\x1b.svm"))
    message = str(pickle.loads(pickle.dumps(caught.value)))
    assert message.isprintable()
    assert "2:\\x1b[31m\\u202exxx" in message
    assert len(caught.value.text) < 100


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.replace("\n", "\r\r\n").encode(),
        CLEAN.rstrip().encode(),
        CLEAN.encode() + b"\x1a",
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\n\ufeff").encode(),
        *(
            ("\ufeff# caf\xe9\r\n" + CLEAN).encode(name)
            for name in ("utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be")
        ),
        ("# caf\xe9 \u2026\n" + CLEAN).encode("cp1252"),
        CLEAN.replace("\n", " # \u65e5\u672c\u8a9e\n").encode("shift_jis"),
    ],
)
def test_however_it_was_saved(saved, write):
    assert rows_of(sh.read_libsvm(write(saved))) == rows_of(sh.read_libsvm(write(CLEAN)))


def test_utf16_cut_within_a_character_is_refused(write):
    with pytest.raises(sh.ParseError, match=":2: holds bytes that are not text"):
        read_sets(write("1 2:1\n1 3:12".encode("utf-16")[:-1]))


def test_a_header_that_miscounts_is_reported(write):
    with pytest.warns(sh.StreamHashWarning, match="declares 3 rows, but 1 follow"):
        assert read_sets(write("3 9 5\n0,4 1:1\n")) == [[1]]


def test_skipping_counts_all_and_shows_the_first(write):
    path = write("1 1:1\nbad\n" * 8)
    with pytest.warns(sh.StreamHashWarning, match="skipped 8 bad lines") as caught:
        assert read_sets(path, on_error="skip") == [[1]] * 8
    assert [line.split(":")[1] for line in str(caught[0].message).splitlines()[1:]] == [
        "2",
        "4",
        "6",
        "8",
        "10",
    ]


@with_and_without_values
def test_public_files(shared, values):
    with (shared / "public" / "expected.tsv").open() as table:
        expected = list(csv.DictReader(table, delimiter="\t"))
    assert len(expected) >= 13
    for entry in expected:
        batches = list(sh.read_libsvm(shared / "public" / entry["file"], values=values))
        sizes = np.concatenate([np.diff(batch.indptr) for batch in batches])
        found = (
            len(sizes),
            sizes.sum(),
            (sizes == 0).sum(),
            sum(int(batch.ids.sum()) for batch in batches),
        )
        assert found == tuple(
            int(entry[key]) for key in ("rows", "nonzeros", "empty_rows", "sum_of_ids")
        ), entry["file"]


@with_and_without_values
def test_weights_behind_labels(values, write):
    path = write("1:0.5 10:1\n-1 3:1\n2,3:2e1 qid:4 5:1\nqid:1 6:1\n-1:0\n")
    (batch,) = sh.read_libsvm(path, values=values, label_weights=True)
    assert batch.weights.tolist() == [0.5, 1, 20, 1, 0]
    assert rows_of([batch]) == [
        ((1,), None, [10]),
        ((-1,), None, [3]),
        ((2, 3), 4, [5]),
        ((), 1, [6]),
        ((-1,), None, []),
    ]
    for line in ("1:-1", "1:", "1:x", "1:1e999", "1:2:3"):
        with pytest.raises(sh.ParseError, match=":1: the label's weight"):
            read_sets(write(f"{line} 2:1"), label_weights=True)
