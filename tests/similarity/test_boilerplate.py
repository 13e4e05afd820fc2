"""Lines that many pages share, and the records that a job leaves out."""

import json
import random
import subprocess
import sys
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import streamhash as sh
from streamhash._support.counting import KeyCounts
from streamhash.formats.cells import Cells
from streamhash.similarity.dedupe.lines import lines_in, without_lines
from tools.crawl import crawl


def pages_of(seed, count=600):
    draw = random.Random(seed)
    words = ["".join(draw.choices("abcdeéfghik", k=draw.randrange(2, 9))) for _ in range(3000)]
    sentences = [" ".join(draw.choices(words, k=35)) + ' "so", \\' for _ in range(5000)]
    return crawl(sentences, count, seed, sites=5)


PAGES = pages_of(0)


def write_jsonl(path, records):
    Path(path).write_text("".join(json.dumps(each) + "\n" for each in records))


@pytest.mark.parametrize("seed", range(4))
def test_only_the_copies_go_once_the_sites_lines_are_ignored(seed):
    pages = pages_of(seed)
    result = sh.dedupe([each["text"] for each in pages], boilerplate="ignore")
    kept = Counter(pages[row]["kind"] for row in result.kept)
    made = Counter(each["kind"] for each in pages)
    assert kept == {"article": made["article"], "short": made["short"], "viral": 1}
    assert result.boilerplate_lines == 1 + 3 * 5
    assert result.commonest_lines[0].records == len(pages)


def test_by_default_there_is_a_warning_and_the_previews_skip_those_lines():
    with pytest.warns(sh.StreamHashWarning, match="--boilerplate ignore"):
        result = sh.dedupe([each["text"] for each in PAGES])
    assert result.boilerplate_lines == 0
    assert not any("Home" in each.words for each in result.families)


@pytest.mark.filterwarnings("ignore:.*resembling a single one")
def test_an_article_whose_copies_each_have_another_slip_has_no_boilerplate():
    draw = random.Random(0)
    words = next(each["body"] for each in PAGES if each["body"].count("\n") == 3).split(" ")
    places = [draw.randrange(len(words)) for _ in range(300)]
    copies = [" ".join([*words[:at], f"slip{at}", *words[at + 1 :]]) for at in places]
    result = sh.dedupe(copies, boilerplate="ignore")
    assert (result.boilerplate_lines, len(result.kept)) == (0, 1)


def test_a_record_of_only_such_lines_is_compared_and_written_whole(run):
    bare = [{"text": each["text"].replace(each["body"] + "\n", "")} for each in PAGES]
    write_jsonl("a.jsonl", [*PAGES, *bare[:50]])
    run("dedupe a.jsonl -o k.jsonl --text text --boilerplate strip")
    kept = [json.loads(line) for line in Path("k.jsonl").read_text().splitlines()]
    assert {each["text"] for each in kept[-5:]} == {each["text"] for each in bare}
    assert "kind" in kept[-6]


@pytest.mark.parametrize("suffix", ["jsonl", "json", "csv", "tsv", "parquet"])
def test_stripping_alters_only_the_text_and_the_dropped_are_as_they_were(run, suffix):
    table = pd.DataFrame(PAGES).assign(copy=lambda rows: rows["text"], row=range(len(PAGES)))
    write, read = {
        "jsonl": (
            lambda name: table.to_json(name, orient="records", lines=True, force_ascii=False),
            lambda name: pd.read_json(name, lines=True),
        ),
        "json": (lambda name: table.to_json(name, orient="records", indent=1), pd.read_json),
        "csv": (lambda name: table.to_csv(name, index=False), pd.read_csv),
        "tsv": (
            lambda name: table.to_csv(name, index=False, sep="\t", quoting=1),
            lambda name: pd.read_csv(name, sep="\t"),
        ),
        "parquet": (table.to_parquet, pd.read_parquet),
    }[suffix]
    write(f"a.{suffix}")
    run(f"dedupe a.{suffix} -o k.{suffix} --dropped d.{suffix} --boilerplate strip")
    kept, dropped = (read(f"{name}.{suffix}").to_dict("records") for name in "kd")
    rows = table.to_dict("records")
    assert sorted(each["row"] for each in kept + dropped) == list(range(len(rows)))
    assert kept == [rows[each["row"]] | {"text": each["body"]} for each in kept]
    assert dropped == [rows[each["row"]] for each in dropped] != []


@pytest.mark.filterwarnings("ignore:.*conversations? went")
@pytest.mark.parametrize("suffix", ["jsonl", "parquet"])
def test_the_turns_of_chats_are_stripped(run, suffix):
    def chats(key):
        turns = ([{"role": "user", "content": each[key]}] for each in PAGES)
        return [{"messages": each, "row": row} for row, each in enumerate(turns)]

    write_jsonl("a.jsonl", chats("text"))
    pd.DataFrame(chats("text")).to_parquet("a.parquet")
    kept = sh.dedupe(f"a.{suffix}", f"k.{suffix}", boilerplate="strip").kept
    read = pd.read_parquet if suffix == "parquet" else lambda name: pd.read_json(name, lines=True)
    found = pa.Table.from_pandas(read(f"k.{suffix}")).to_pylist()
    assert found == [chats("body")[row] for row in kept]


def test_documents_in_files_are_stripped(run):
    Path("in/a").mkdir(parents=True)
    for row, page in enumerate(PAGES[:200]):
        Path(f"in/a/{row:03}.txt").write_text(page["text"])
    kept = sh.dedupe("in", "k/", format="files", boilerplate="strip").kept
    written = [path.read_text() for path in sorted(Path("k").rglob("*.txt"))]
    assert written == [PAGES[row]["body"] for row in kept]


def test_a_pipe_in_little_memory_gives_the_same(run):
    write_jsonl("a.jsonl", PAGES)
    run("dedupe a.jsonl -o k.jsonl --text text --boilerplate strip")
    words = [
        "-m",
        "streamhash",
        "dedupe",
        "-",
        "-o",
        "-",
        "--text",
        "text",
        "--boilerplate",
        "strip",
        "--memory",
        "200K",
    ]
    piped = subprocess.run(
        [sys.executable, *words],
        input=Path("a.jsonl").read_bytes(),
        capture_output=True,
        check=True,
    )
    assert piped.stdout == Path("k.jsonl").read_bytes()


@pytest.mark.slow
@pytest.mark.parametrize("dropped", ["{}-dropped/", "{}-dropped.jsonl"])
def test_a_cluster_gives_the_same(run, client, dropped):
    Path("in").mkdir()
    for number in range(3):
        write_jsonl(f"in/{number}.jsonl", PAGES[number::3])

    def outcome(name, **options):
        result = sh.dedupe(
            "in", f"{name}/", dropped=dropped.format(name), boilerplate="strip", **options
        )
        paths = sorted([*Path().glob(f"{name}*/*"), *Path().glob(f"{name}*.jsonl")])
        return result.commonest_lines, result.families, [each.read_bytes() for each in paths]

    assert outcome("here") == outcome("there", client=client)


@pytest.mark.parametrize("flags", ["", "--best 0.3"])
def test_what_a_filter_keeps_and_drops_adds_up_to_its_input(run, flags):
    run("train train.svm -o m")
    found = run(f"filter m train.svm -o k.svm --dropped d.svm {flags} --json")
    kept, dropped, whole = (Path(f"{x}.svm").read_text().splitlines() for x in ("k", "d", "train"))
    assert sorted(kept + dropped) == sorted(whole)
    assert len(dropped) == found["dropped"] > 0
    assert "collide" in run("filter m train.svm -o k.svm --dropped k.svm", status=2).err
    assert "also an input" in run("dedupe train.svm -o k.svm --dropped train.svm", status=2).err


@pytest.mark.parametrize("memory", [1000, 100_000, 10**9])
def test_keys_are_counted_alike_in_any_memory(memory):
    draw = np.random.default_rng(0)
    keys = draw.choice(draw.integers(0, 2**64, 3000, np.uint64), 20_000)
    with ExitStack() as stack:
        counts = KeyCounts(memory, stack)
        for part in np.array_split(keys, 30):
            counts.add(part)
        found = np.hstack([np.array(part, np.uint64) for part in counts.parts()])
    assert np.array_equal(found, np.array(np.unique(keys, return_counts=True), np.uint64))


@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_leaving_out_lines_equals_the_slow_rule(end):
    draw = random.Random(0)
    texts = [draw.choices(["a b", " ab ", "c", "", " "], k=draw.randrange(6)) for _ in range(3000)]
    cells = Cells.of(map(end.join, texts))
    lines = lines_in(cells)
    found = without_lines(cells, lines, lines.keys == lines_in(Cells.of(["ab"])).keys[0])
    for row, text in enumerate(texts):
        expected = [line for line in text if "a" not in line] if "c" in text else text
        assert found.raw(row).decode() == end.join(expected)
