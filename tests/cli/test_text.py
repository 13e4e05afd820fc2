import gzip
import itertools
import json
import lzma
from collections import defaultdict
from pathlib import Path

import pytest
from pyarrow import parquet

from streamhash._support.display import tsv_cell
from tests.formats.documents import WRITERS, as_csv, as_jsonl, documents
from tests.helpers import as_text


def cells(text):
    return [line.split("\t") for line in text.splitlines()]


def with_copies(records):
    """Every third record is followed by itself with its last word changed."""
    for row, record in enumerate(records):
        yield record
        if row % 3 == 0:
            yield record | {"url": f"copy/{row}", "body": record["body"].rsplit(" ", 1)[0] + " x"}


def test_a_model_and_a_store_need_no_flags_later(run):
    records = documents(200)
    Path("a.csv").write_bytes(as_csv(records))
    Path("new.jsonl").write_bytes(as_jsonl([{"url": "=a\tb", "body": "vote law"}, records[5]]))
    trained = run(
        "train a.csv -o m --text Body --label topic --id url --store s --test a.csv --json"
    )
    assert (trained["classes"], trained["accuracy"]) == (["=news", "café life", "sport"], 1)
    topic = tsv_cell(records[5]["topic"])
    assert cells(run("predict m new.jsonl").out) == [["'=a\\tb", "'=news"], ["doc/5", topic]]
    assert cells(run("predict m s --top 2").out)[5][:2] == ["doc/5", topic]
    header, _, nearest = cells(run("neighbors s new.jsonl -n 1").out)
    assert (
        dict(zip(header, nearest, strict=True)).items()
        >= {"query_id": "doc/5", "id": "doc/5"}.items()
    )
    assert run("neighbors s new.jsonl -n 1 --json")["neighbors"][1][0]["id"] == "doc/5"
    assert run("info m --json")["reading"] == run("info s --json")["reading"]
    assert "café life: " in run("info s").out
    assert run("verify s --json")["ok"]
    exported = run("export s")
    assert {line.split()[0] for line in exported.out.splitlines()} == {"0", "1", "2"}
    assert "=news, café life, sport" in exported.err
    assert run("tune s -C 1 --folds 2 --json")["best"]["accuracy"] > 0.9


def test_libsvm_rows_are_traced_to_their_lines(run):
    Path("a.svm").write_text("# about\n1 1:1 2:1\n\n1 7:1\n-1 1:1 2:1\n")
    run("hash a.svm -o s --id @line")
    assert cells(run("duplicates s").out) == [
        ["group", "row", "id"],
        ["0", "0", "a.svm:2"],
        ["0", "2", "a.svm:5"],
    ]
    assert run("duplicates s --json")["ids"] == [["a.svm:2", "a.svm:5"]]


@pytest.mark.parametrize(
    ("text", "cell"),
    [
        ("=1+1", "'=1+1"),
        (" @x", "' @x"),
        ('"a', "'\"a"),
        ("-1.5", "-1.5"),
        ("a\r\nb", "a\\r\\nb"),
        ("é", "é"),
    ],
)
def test_text_stays_one_cell_and_no_formula(text, cell):
    assert tsv_cell(text) == cell


@pytest.mark.parametrize("suffix", WRITERS)
def test_dedupe_keeps_the_first_unchanged(run, suffix):
    records = [*documents(150), *({"url": f"empty/{n}", "topic": "x", "body": ""} for n in (1, 2))]
    copied = [*with_copies(records[:150]), *records[150:]]
    for name, part in (("a", copied[:101]), ("b", copied[101:])):
        Path(f"{name}.{suffix}").write_bytes(WRITERS[suffix](part))
    found = run(f"dedupe a.{suffix} b.{suffix} -o kept --text body --id url --report r.tsv --json")
    assert (found["rows"], found["kept"], found["dropped"]) == (202, 152, 50)
    if suffix == "parquet":
        assert parquet.read_table("kept").to_pylist() == records
    else:
        assert Path("kept").read_bytes() == WRITERS[suffix](records)
    header, *rows = cells(Path("r.tsv").read_text())
    assert header == ["row", "id", "kept_row", "kept_id", "resemblance"]
    assert [(row[1], row[3]) for row in rows] == [
        (f"copy/{n}", f"doc/{n}") for n in range(0, 150, 3)
    ]
    assert all(int(row[0]) == int(row[2]) + 1 and 0.8 <= float(row[4]) <= 1 for row in rows)


def test_dedupe_drops_nothing_through_a_chain(run):
    sets = [range(start, start + 400) for start in (1, 41, 81, 121)]
    Path("a.svm").write_bytes(as_text(sets, [0, 1, 2, 3]))
    found = run("dedupe a.svm -o - --threshold 0.74 -k 2000 --report r.tsv")
    assert found.out.encode() == as_text(sets[::2], [0, 2])
    assert [row[1:4] for row in cells(Path("r.tsv").read_text())[1:]] == [
        ["a.svm:2", "0", "a.svm:1"],
        ["a.svm:4", "2", "a.svm:3"],
    ]


def test_dedupe_of_plain_text_and_of_a_table(run):
    Path("a.txt").write_bytes(b"One two\r\n\r\none, TWO!\r\n\r\nlast")
    run("dedupe a.txt -o kept.gz")
    assert gzip.decompress(Path("kept.gz").read_bytes()) == b"One two\r\n\r\n\r\nlast\n"
    Path("a.csv").write_text("x;é\n1;2\n1;3\n1;2\n", "utf-16")
    run("dedupe a.csv -o kept.csv")
    assert Path("kept.csv").read_text("utf-16") == "x;é\n1;2\n1;3\n"


@pytest.mark.parametrize("scheme", ["fast", "sparse"])
def test_dedupe_against_a_store(run, scheme):
    old, new = documents(60), documents(20, seed=1)
    Path("old.csv").write_bytes(as_csv(old))
    Path("new.jsonl").write_bytes(as_jsonl([*list(with_copies(old))[1::4], *new, new[0]]))
    run(f"hash old.csv -o s --text body --id url --scheme {scheme}")
    found = run("dedupe new.jsonl -o kept --against s --report r.tsv --json")
    assert (found["dropped"], found["dropped_for_stored"]) == (21, 20)
    assert Path("kept").read_bytes() == as_jsonl(new)
    assert cells(Path("r.tsv").read_text())[2][:4] == ["1", "copy/3", "", "doc/3"]


def test_dedupe_destroys_nothing(run):
    Path("a.jsonl").write_bytes(content := as_jsonl(documents(9)) + b"oops\n")
    Path("b.csv").write_bytes(as_csv(documents(9)))
    assert "also an input" in run("dedupe a.jsonl -o a.jsonl --text body", 2).err
    assert "collide" in run("dedupe a.jsonl -o k --report k --text body", 2).err
    assert "a.jsonl:10" in run("dedupe a.jsonl -o k --text body", 1).err
    assert "another format" in run("dedupe b.csv a.jsonl -o k --text body --skip-bad-lines", 1).err
    assert Path("a.jsonl").read_bytes() == content
    assert not Path("k").exists()


def test_true_duplicates_among_citations(run, shared):
    path = shared / "text" / "citations.jsonl.xz"
    run(f"dedupe {path} -o kept --text text --tokens chars:5 --threshold 0.7 --report r.tsv")
    clusters = [
        json.loads(line)["cluster"] for line in lzma.decompress(path.read_bytes()).splitlines()
    ]
    firsts = {int(row[0]): int(row[2]) for row in cells(Path("r.tsv").read_text())[1:]}

    def pairs(keys):
        groups = defaultdict(list)
        for row, key in enumerate(keys):
            groups[key].append(row)
        return {pair for group in groups.values() for pair in itertools.combinations(group, 2)}

    true, found = pairs(clusters), pairs(firsts.get(row, row) for row in range(len(clusters)))
    assert 2 * len(true & found) / (len(true) + len(found)) >= 0.97
