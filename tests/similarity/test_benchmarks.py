"""Benchmarks as they are published, and records that have their questions in any field."""

import json
import random

import pandas as pd
import pytest

import streamhash as sh
from streamhash.formats.cells import Cells
from streamhash.formats.parsed import Dialect, RawRecords
from streamhash.formats.strings import fields_of, joined_strings
from tests.helpers import DATA

CASES = DATA / "cases" / "contamination"


def records_of(name):
    return [json.loads(line) for line in (CASES / name).read_text().splitlines()]


@pytest.mark.parametrize(
    ("corpus", "benchmark"),
    [
        *(("pages", each) for each in ("questions", "bench_turns", "bench_chat", "bench_text")),
        *((each, "questions") for each in ("in_other", "in_system", "in_reasoning")),
        *((each, f"{each}.bench") for each in ("entities", "dotless", "vowels")),
    ],
)
@pytest.mark.parametrize("suffix", ["jsonl", "parquet"])
def test_every_planted_question_is_found(corpus, benchmark, suffix, tmp_path):
    paths = [CASES / f"{name}.jsonl" for name in (corpus, benchmark)]
    if suffix == "parquet":
        paths = [tmp_path / "corpus.parquet", tmp_path / "benchmark.parquet"]
        for name, path in zip((corpus, benchmark), paths, strict=True):
            pd.DataFrame(records_of(f"{name}.jsonl")).to_parquet(path)
    result = sh.dedupe(paths[0], containing=paths[1], keep="all")
    assert len(result.containing) == result.benchmarks[0].found == 20


@pytest.mark.parametrize("options", [{"text": "text"}, {"ignore": "title"}])
def test_the_search_can_be_narrowed(options):
    result = sh.dedupe(CASES / "in_other.jsonl", containing=CASES / "questions.jsonl", **options)
    assert not len(result.dropped)


def test_the_report_accounts_for_each_benchmark(run, write):
    pd.DataFrame(records_of("bench_turns.jsonl")).to_csv("turns.csv", index=False)
    questions = [each["question"] for each in records_of("questions.jsonl")]
    write(json.dumps({"text": " and ".join(questions[:5])}).encode(), "a.jsonl")
    found = run(f"dedupe a.jsonl -o k --containing turns.csv {CASES}/bench_short.csv --json")
    turns, short = found["benchmarks"]
    assert (turns["fields"], turns["queries"], turns["found"]) == (["turns"], 40, 5)
    assert (short["fields"], short["too_short"]) == (["Question", "Best Answer"], 3)
    assert "3 records too short to look for in 'Question'" in found["warnings"][0]


def test_a_benchmarks_own_prompt_and_its_links_are_no_queries():
    prompt, link = "You are a helpful assistant.", "https://example.org/questions/about/"
    benchmark = [
        {"system": prompt, "source": f"{link}{row}", **each}
        for row, each in enumerate(records_of("questions.jsonl"))
    ]
    result = sh.dedupe([f"{prompt} See {link}7", benchmark[3]["question"]], containing=benchmark)
    assert result.dropped.tolist() == [1]
    assert (result.benchmarks[0].templates, result.benchmarks[0].unread_fields) == (1, ["source"])


def test_what_was_not_compared_is_told(run):
    assert "not by its prose in 'question'" in run(f"dedupe {CASES}/text_beside.jsonl -o k").err
    assert "18 conversations went" in run(f"dedupe {CASES}/long_context.jsonl -o k").err


@pytest.mark.parametrize("seed", range(20))
def test_the_strings_of_json_are_those_that_python_finds(seed):
    draw = random.Random(seed)

    def text():
        return "".join(draw.choices('ab "\\:{}\né😀', k=draw.randrange(90)))

    def value(depth):
        kind = draw.randrange(5 if depth else 3)
        if kind < 3:
            return [text(), text(), draw.choice([1.5, None, True])][kind]
        values = [value(depth - 1) for _ in range(draw.randrange(4))]
        return values if kind == 3 else {text(): each for each in values}

    style = {"ensure_ascii": seed % 2, "separators": (" , ", " : ") if seed % 3 else (",", ":")}
    starts, stops, data = Cells.of(json.dumps({"a": value(3)}, **style) for _ in range(30))
    raw, dialect = RawRecords(data, starts, stops), Dialect("jsonl")
    expected = ["".join(f"{each.text} " for each in fields) for fields in fields_of(raw, dialect)]
    found = joined_strings(raw, dialect, ())
    assert [found.raw(row).decode() for row in range(30)] == expected
