"""No distinct record is dropped, and what is kept is given back."""

import csv
import gzip
import json
import os
import random
import signal
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pyarrow import parquet

import streamhash as sh
from streamhash._support.dask_tasks import Tasks
from streamhash.jobs import cluster
from streamhash.similarity.dedupe import local
from tests.formats.documents import WRITERS, as_jsonl
from tests.helpers import as_text, python, valued_rows, valued_text
from tests.similarity.test_memory_budget import SETS


def corpus(count=900, seed=0):
    """A third of the records are edited copies, of any earlier one."""
    draw, texts = random.Random(seed), []
    for _ in range(count):
        words = [f"w{draw.randrange(9999)}" for _ in range(draw.randrange(30, 60))]
        if texts and draw.random() < 0.33:
            words = draw.choice(texts).split() + words[: draw.randrange(12)]
        texts.append(" ".join(words))
    return [
        {"id": f"r{row}", "score": draw.randrange(999), "text": text}
        for row, text in enumerate(texts)
    ]


def shingles(record):
    words = record["text"].split()
    return set(zip(words, words[1:], words[2:], strict=False))


def jaccard(one, other):
    return len(one & other) / len(one | other)


def greedy(sets, order):
    """The rows that comparing with every kept row would drop."""
    dropped, holders = [], {}
    for row in order:
        others = {other for feature in sets[row] for other in holders.get(feature, ())}
        if any(jaccard(sets[row], sets[other]) >= 0.8 for other in others):
            dropped.append(row)
            continue
        for feature in sets[row]:
            holders.setdefault(feature, []).append(row)
    return set(dropped)


def check(result, sets, order):
    assert not set(result.kept_for) & set(result.dropped)
    for row, kept, figure in zip(result.dropped, result.kept_for, result.resemblances, strict=True):
        assert figure == jaccard(sets[row], sets[kept]) >= 0.8
    expected = greedy(sets, order)
    assert len(expected) > 100
    assert len(expected ^ set(result.dropped)) <= 0.015 * len(expected)


def test_every_drop_is_exact_and_nearly_none_is_missed(write):
    result = sh.dedupe(write(as_text(SETS, [1] * len(SETS))))
    check(result, list(map(set, SETS)), range(len(SETS)))


@pytest.mark.parametrize(
    ("keep", "worth"),
    [
        ("first", lambda each: 0),
        ("longest", lambda each: len(each["text"])),
        ("max:score", lambda each: each["score"]),
    ],
)
def test_which_is_kept(keep, worth):
    records = corpus()
    order = sorted(range(len(records)), key=lambda row: -worth(records[row]))
    check(sh.dedupe(records, keep=keep), list(map(shingles, records)), order)


@pytest.mark.parametrize("few_pairs", [0, 10**6])
def test_long_texts_that_wait_unsorted_are_compared_exactly(monkeypatch, few_pairs):
    monkeypatch.setattr(local, "_FEW_PAIRS", few_pairs)
    records = [each | {"text": " ".join([each["text"]] * 3)} for each in corpus()]
    check(sh.dedupe(records), list(map(shingles, records)), range(len(records)))


def test_the_latest_can_be_kept():
    rows = [
        {"text": "a b c", "when": when}
        for when in ("2024-03-01", None, "2024-11-01 10:00", "2023-12-31")
    ]
    assert sh.dedupe(rows, keep="max:when").kept.tolist() == [2]
    with pytest.raises(sh.StreamHashError, match="'soon'"):
        sh.dedupe([*rows, {"text": "a", "when": "soon"}], keep="max:when")


def test_values_count_exactly_in_the_weighted_scheme(write):
    rows = [dict(row) for row in valued_rows(60) if len(row) > 3]
    rows += [
        {name: value * (0.9, 0.7)[i % 2] for name, value in row.items()}
        for i, row in enumerate(rows)
    ]
    with pytest.warns(sh.StreamHashWarning, match="had another label"):
        result = sh.dedupe(write(valued_text(rows)), scheme="weighted")
    assert result.dropped.tolist() == list(range(len(rows) // 2, len(rows), 2))
    assert np.allclose(result.resemblances, 0.9)


def test_texts_frames_files_and_pipes_give_the_same(write, tmp_path):
    records = corpus(300)
    texts, path = (
        [each["text"] for each in records],
        write(gzip.compress(as_jsonl(records)), "a.jsonl.gz"),
    )
    os.mkfifo(pipe := tmp_path / "pipe.jsonl")
    threading.Thread(target=pipe.write_bytes, args=(as_jsonl(records),), daemon=True).start()
    expected = sh.dedupe(texts).dropped.tolist()
    odd = pd.DataFrame(records).assign(odd=[{1}] * 300)
    for data in (
        pipe,
        path,
        [str(path)],
        pd.Series(texts),
        odd,
        pl.DataFrame(records).lazy(),
        pa.Table.from_pylist(records),
    ):
        assert sh.dedupe(data, text="text").dropped.tolist() == expected
    assert sh.dedupe([]).kept.tolist() == []
    assert sh.dedupe(["", None, "a", "A!", ""]).kept.tolist() == [0, 1, 2, 4]


def read_back(path):
    if path.suffix == ".parquet":
        return parquet.read_table(path).to_pylist()
    if path.suffix in (".csv", ".tsv"):
        with path.open(newline="") as file:
            return list(csv.DictReader(file, delimiter="\t" if path.suffix == ".tsv" else ","))
    text = path.read_text()
    return json.loads(text) if path.suffix == ".json" else list(map(json.loads, text.splitlines()))


@pytest.mark.parametrize("suffix", [*WRITERS, "json"])
def test_the_kept_and_the_dropped_together_are_the_input(write, tmp_path, suffix):
    path = write(
        WRITERS.get(suffix, lambda rows: json.dumps(rows).encode())(corpus(300)), f"a.{suffix}"
    )
    result = sh.dedupe(path, kept := tmp_path / f"k.{suffix}", keep="longest")
    assert len(result.dropped) > 30
    assert read_back(kept) == [
        row for i, row in enumerate(read_back(path)) if i not in result.dropped
    ]
    assert result.families[0].words.startswith("w")


def test_against_files_is_exact(run, write):
    records = corpus()
    write(as_jsonl(records[:400]), "old.jsonl")
    write(WRITERS["csv"](records[400:]), "new.csv")
    report = run("dedupe new.csv -o k.csv --against old.jsonl --report r.tsv --id id --json")
    assert report["dropped"] > report["dropped_for_stored"] > 50
    by_id = {each["id"]: shingles(each) for each in records}
    for line in read_back(Path("r.tsv")):
        assert line["resemblance"] == f"{jaccard(by_id[line['id']], by_id[line['kept_id']]):.4f}"
        assert (line["kept_row"] == "") == (int(line["kept_id"][1:]) < 400)
    run("hash old.jsonl -o s --text text --tokens words:3")
    assert "estimate" in run("dedupe new.csv -o k.csv --against s").err


@pytest.mark.parametrize(
    "name",
    [
        "content_meta.jsonl",
        "products.csv",
        "wide_rows.csv",
        "operators.jsonl",
        "template_075.jsonl.xz",
    ],
)
def test_distinct_records_stay(cases, name):
    assert cases(f"dedupe {name} -o k.{name} --json")["dropped"] == 0


def test_case_and_ordinary_punctuation_do_not_count_but_signs_do():
    same = ["A well-known fact - sadly! (So: it goes.)", "a well known fact, sadly; so it goes"]
    assert len(sh.dedupe(same).kept) == 1
    assert (
        len(
            sh.dedupe(
                ["x = -y", "x = y", "x != y", "pay $5", "pay €5", "pay 5%", "a ≤ b", "a ≥ b"]
            ).dropped
        )
        == 0
    )
    assert len(sh.dedupe(["3 \u2212 2", "3 - 2"]).kept) == 1


def test_equal_rows_of_a_table_go_even_if_all_their_cells_are_common():
    rows = [{"a": "x", "b": "y", "c": "z"}] * 9 + [{"a": "x", "b": "y", "c": "w"}]
    assert sh.dedupe(rows).kept.tolist() == [0, 9]


def test_what_happened_is_shown(cases):
    shown = cases("dedupe system_prompt.jsonl.xz -o k.jsonl")
    assert "199 of them differ from it: 'SYSTEM: " in shown.err
    assert "99.5%" in shown.out
    assert "199 for row 0: SYSTEM: " in shown.out
    assert "15 repeats; --id id would find them" in cases("dedupe titles.csv -o k.csv").err
    assert cases("dedupe titles.csv -o k.csv --id id --json")["dropped"] == 15


def test_an_input_is_never_the_output(write):
    path = write(as_jsonl(corpus(9)), "a.jsonl")
    with pytest.raises(ValueError, match="also an input"):
        sh.dedupe(path, path)


def test_a_full_disk_names_the_file(write, tmp_path):
    sh.dedupe(path := write(as_jsonl(corpus(9)), "a.jsonl"))
    done = python("-m", "streamhash", "dedupe", path, "-o", "/dev/full")
    assert (done.returncode, b"cannot write /dev/full: No space" in done.stderr) == (1, True)


@pytest.mark.slow
def test_a_cluster_gives_the_same_even_if_a_worker_is_killed(client, write, tmp_path, monkeypatch):
    records = corpus(3000)
    for number, (suffix, writer) in enumerate([*WRITERS.items()][1:]):
        write(writer(records[500 + 800 * number :][:800]), f"in/part{number}.{suffix}")
    old = write(as_jsonl(records[:500]), "old.jsonl")
    monkeypatch.setattr(cluster, "MIN_PIECE_BYTES", 50_000)
    submit, victims = Tasks.submit, []

    def killing(tasks, function, *arguments, **options):
        if "_verify" in repr(function) and victims:
            os.kill(victims.pop(), signal.SIGKILL)
        return submit(tasks, function, *arguments, **options)

    def outcome(name, **options):
        options |= {"keep": "longest", "against": old, "report": tmp_path / f"{name}.tsv"}
        result = sh.dedupe(tmp_path / "in", f"{tmp_path}/{name}/", **options)
        assert len(result.dropped) > 400
        return (
            result.families,
            options["report"].read_text(),
            [read_back(each) for each in sorted((tmp_path / name).iterdir())],
        )

    monkeypatch.setattr(Tasks, "submit", killing)
    expected = outcome("local")
    assert outcome("spread", client=client) == expected
    victims.append(min(client.run(os.getpid).values()))
    assert outcome("killed", client=client) == expected
    assert not victims
    client.wait_for_workers(2, timeout=120)
    stored = sh.hash_files(old, tmp_path / "s", text="text", tokens="terms:3")
    for name, more in (("one.jsonl", {}), ("other.jsonl", {"client": client})):
        sh.dedupe(tmp_path / "in" / "part1.jsonl", tmp_path / name, against=stored, **more)
    assert (tmp_path / "one.jsonl").read_bytes() == (tmp_path / "other.jsonl").read_bytes()


def chat(*turns):
    return {"messages": [{"role": "user", "content": [{"type": "text", "text": "Look"}]}, *turns]}


def image(address):
    return {"role": "user", "content": [{"type": "image_url", "image_url": {"url": address}}]}


def call(arguments):
    calls = [{"function": {"name": "f", "arguments": arguments}}]
    return {"role": "assistant", "content": None, "tool_calls": calls}


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (chat(image("cat.png")), chat(image("dog.png"))),
        (chat(call("Paris")), chat(call("Rome"))),
        ({"pixels": [0, 1, 1, 0]}, {"pixels": [1, 0, 0, 1]}),
        ({"text": "(12 + 4) * 2"}, {"text": "12 + 4 * 2"}),
    ],
)
def test_records_that_differ_beside_their_words_are_kept(first, second):
    records = [first, second, first]
    assert sh.dedupe(records).kept.tolist() == [0, 1]


def test_a_misspelt_path_in_a_list_draws_a_warning(write):
    path = write(as_jsonl(corpus(5)), "a.jsonl")
    with pytest.warns(sh.StreamHashWarning, match="no file 'b.jsonl'"):
        sh.dedupe([str(path), "b.jsonl"])


def test_an_arrow_array_is_its_texts():
    assert sh.dedupe(pa.array(["one two", "three", "One two"])).dropped.tolist() == [2]


@pytest.mark.parametrize("on_cluster", [False, True])
def test_shards_without_records_are_mirrored_too(on_cluster, client, write, tmp_path):
    shards = {"0.csv": "", "1.csv": "a,b\n", "2.csv": "a,b\nx,y\n", "3.csv": "a,b\nx,y\n"}
    for name, text in shards.items():
        write(text, f"in/{name}")
    sh.dedupe(tmp_path / "in", f"{tmp_path}/out/", client=client if on_cluster else None)
    written = {path.name: path.read_text() for path in (tmp_path / "out").iterdir()}
    assert written == shards | {"3.csv": "a,b\n"}


@pytest.mark.parametrize("name", ["qa.jsonl.xz", "preferences.jsonl"])
def test_records_with_several_texts_are_copies_only_if_each_is(cases, name):
    assert cases(f"dedupe {name} -o k.jsonl --json")["dropped"] == 0


@pytest.mark.parametrize("scheme", ["fast", "weighted"])
def test_the_resemblance_of_several_texts_is_the_least_of_theirs(scheme):
    draw, (passage, *others) = random.Random(0), (each["text"] for each in corpus(200))
    questions = [" ".join(f"q{draw.randrange(10**6)}" for _ in range(30)) for _ in others]
    rows = [{"a": passage, "b": "", "c": question} for question in questions]
    rows += [row | {"c": row["c"] + " more"} for row in rows]
    rows += [rows[0] | {"b": "something"}, {"a": questions[0], "b": "", "c": passage}]
    result = sh.dedupe(rows, text=["a", "b", "c"], scheme=scheme)
    assert result.dropped.tolist() == list(range(len(questions), 2 * len(questions)))
    assert result.kept_for.tolist() == list(range(len(questions)))
    assert np.allclose(result.resemblances, 28 / 29)


def test_copies_with_another_label_are_counted_and_marked(cases):
    assert "6 of the 10 dropped copies" in cases("dedupe conflicts.jsonl -o k.jsonl").err
    assert cases("dedupe conflicts.jsonl -o k.jsonl --report r.tsv --json")["label_conflicts"] == 6
    labels = [each["label"] for each in read_back(Path("conflicts.jsonl"))]
    for line in read_back(Path("r.tsv")):
        differs = labels[int(line["row"])] != labels[int(line["kept_row"])]
        assert line["reason"] == ("label_conflict" if differs else "duplicate")


@pytest.mark.parametrize(
    ("name", "text", "options"),
    [
        ("a.txt", "__label__x a b\n__label__x a b\n__label__y a b\na b\n", {}),
        ("a.svm", "1,2 1:1\n2,1 1:1\n0 1:1\n1,2 1:1\n", {}),
        ("a.vw", "1 | a b\n1 | a b\n-1 | a b\n1 | a b\n", {}),
        ("a.csv", "text,y\na b,x\na b,x\na b,z\na b,\n", {"label": "y"}),
        ("a.csv", "text,y,n\na b,x,9\na b,x,1\na b,z,2\na b,,3\n", {"label": "y", "keep": "max:n"}),
        ("a.csv", "text,class,n\na b,x,9\na b,x,1\na b,z,2\na b,,3\n", {"keep": "max:n"}),
    ],
)
def test_labels_are_compared_in_every_format(write, name, text, options):
    with pytest.warns(sh.StreamHashWarning, match="1 of the 3 dropped copies"):
        assert sh.dedupe(write(text, name), **options).conflicts.tolist() == [2]


def test_a_store_with_other_tokens_draws_a_warning(cases):
    cases("hash seen.jsonl --text text -o usual")
    assert "--tokens terms:3" in cases("dedupe fresh.jsonl --against usual -o k.jsonl").err
    cases("hash seen.jsonl --text text --tokens terms:3 -o agreeing")
    assert "warning" not in cases("dedupe fresh.jsonl --against agreeing -o k.jsonl").err


def test_shards_that_are_taken_for_documents_draw_a_warning(cases):
    assert "leave out the flag" in cases("dedupe jsonl_shards --format files -o k/").err
    assert cases("dedupe jsonl_shards -o k.jsonl --json")["kept"] == 20


def test_arrays_are_compared_by_all_their_numbers():
    vectors = np.random.default_rng(0).integers(1, 1000, (10, 2000))
    vectors[:, :3] = vectors[:, -3:] = 0
    assert sh.dedupe([{"v": each} for each in [*vectors, vectors[3]]]).dropped.tolist() == [10]


def test_with_keep_all_only_what_resembles_the_other_files_goes(write):
    old = write(as_jsonl([{"text": "a b c"}]), "old.jsonl")
    result = sh.dedupe(["x y z", "a b c", "x y z", "a b c"], against=old, keep="all")
    assert result.dropped.tolist() == [1, 3]
    with pytest.raises(ValueError, match="would drop nothing"):
        sh.dedupe(["a"], keep="all")
