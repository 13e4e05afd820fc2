"""`containing` finds short texts inside long ones, just as the slow rule would."""

import random
import unicodedata
from collections import Counter
from pathlib import Path

import pytest

import streamhash as sh
from tests.formats.documents import as_csv, as_jsonl
from tests.similarity.test_dedupe import read_back

INSTRUCTION = "Choose the one answer below that best completes the following sentence about it: "


def words(draw, count):
    return " ".join(
        "".join(draw.choices("abcdefghij", k=draw.randrange(2, 8))) for _ in range(count)
    )


def letters(text):
    return "".join(filter(str.isalnum, text.lower()))


def shingles(text):
    return {text[start : start + 16] for start in range(len(text) - 15)}


def slow_search(pages, queries, threshold):
    """Return the greatest share of a query that each page has, where that is enough."""
    queries = list(dict.fromkeys(map(letters, queries)))
    sharing = Counter(each for query in queries for each in shingles(query))
    most = min(max(len(queries) // 2, 1), 8)
    telling = [{each for each in shingles(query) if sharing[each] <= most} for query in queries]
    found = {}
    for row, page in enumerate(map(letters, pages)):
        present = shingles(page)
        share = max(
            len(wanted & present) / len(wanted) if len(wanted) >= 32 else float(query in page)
            for query, wanted in zip(queries, telling, strict=True)
        )
        found |= {row: share} if share >= threshold else {}
    return found


@pytest.mark.parametrize(("seed", "threshold"), [(0, 0.8), (1, 0.5), (2, 1.0)])
def test_the_search_equals_the_slow_rule(seed, threshold):
    draw = random.Random(seed)
    queries = [
        INSTRUCTION * (row % 3 == 0) + words(draw, draw.randrange(10, 40)) for row in range(60)
    ]
    queries += [words(draw, 10)[:35] for _ in range(10)] + queries[:5]
    pages = []
    for _ in range(400):
        inside = draw.choice(queries).split()
        for _ in range(draw.randrange(3)):
            inside[draw.randrange(len(inside))] = words(draw, 1)
        inside = inside[: draw.choice([4, 14, 99, 99])] * draw.choice([1, 1, 2])
        pages.append(
            " ".join([words(draw, draw.randrange(30)), *inside, words(draw, draw.randrange(3))])
        )
    expected = slow_search(pages, queries, threshold)
    result = sh.dedupe(pages, containing=queries, keep="all", threshold=threshold)
    assert 40 < len(expected) < 360
    assert result.dropped.tolist() == result.containing.tolist() == list(expected)
    assert result.resemblances.tolist() == pytest.approx(list(expected.values()))


@pytest.mark.parametrize(
    ("query", "inside"),
    [
        ("John's e-mail costs $3.50, doesn't it?", "JOHNS EMAIL\ncosts 350 doesnt   it"),
        (
            "Where is the café of Zoë Müller?",
            unicodedata.normalize("NFD", "**where is the CAFÉ of zoë müller**"),
        ),
        ("Какой город является столицей Франции?", "какой город, является столицей франции"),
        ("法国的首都是哪一个城市", "法国的首都, 是哪一个城市"),
    ],
)
def test_case_spacing_and_punctuation_do_not_count(query, inside):
    pages = [f"Before. {inside} After.", f"Before. {inside[:-8]} After.", ""]
    assert sh.dedupe(pages, containing=[query]).dropped.tolist() == [0]


def test_a_shared_instruction_proves_nothing():
    draw = random.Random(0)
    queries = [INSTRUCTION + words(draw, 3) for _ in range(20)]
    assert sh.dedupe([INSTRUCTION, "See: " + queries[7]], containing=queries).dropped.tolist() == [
        1
    ]


def test_short_queries_are_reported_and_not_looked_for():
    with pytest.warns(sh.StreamHashWarning, match="1 record too short.*'Who is he"):
        result = sh.dedupe(["Who is he? I ask."], containing=["Who is he?", INSTRUCTION])
    assert not len(result.dropped)
    with pytest.raises(sh.StreamHashError, match="no text of 20 letters"):
        sh.dedupe(["Who is he? I ask."], containing=["Who is he?"])


def test_just_the_planted_pages_are_found_and_their_questions_named(cases):
    line = "dedupe pages.jsonl.xz --containing bench.jsonl -o k.jsonl --id id --report r.tsv --json"
    summary = cases(line)
    assert (
        summary["dropped"],
        summary["dropped_for_containing"],
        summary["dropped_for_stored"],
    ) == (40, 40, 0)
    found = {
        (each["id"], each["kept_id"], each["resemblance"]) for each in read_back(Path("r.tsv"))
    }
    truth = read_back(Path("pages_truth.tsv"))
    assert found == {(each["page"], each["question"], "1.0000") for each in truth}


def test_a_page_that_goes_takes_no_copy_with_it_and_duplicates_may_stay():
    draw = random.Random(0)
    page, other, query = words(draw, 300), words(draw, 50), words(draw, 15)
    pages = [f"{page} {query}", page, other, other]
    assert sh.dedupe(pages, containing=[query]).dropped.tolist() == [0, 3]
    assert sh.dedupe(pages, containing=[query], keep="all").dropped.tolist() == [0]


def test_each_text_of_a_benchmark_with_its_own_columns_is_a_query(run, write):
    draw = random.Random(0)
    bench = [
        {"question": words(draw, 20), "solution": words(draw, 30), "answer": n} for n in range(30)
    ]
    write(as_csv(bench), "bench.csv")
    pages = [bench[3]["question"], words(draw, 20), bench[9]["solution"]]
    write(as_jsonl([{"body": f"{words(draw, 50)} {page}"} for page in pages]), "a.jsonl")
    run("dedupe a.jsonl --text body --containing bench.csv -o k.jsonl --report r.tsv")
    assert [each["kept_id"] for each in read_back(Path("r.tsv"))] == ["bench.csv:5", "bench.csv:11"]
    assert "also an input" in run("dedupe a.jsonl --containing bench.csv -o bench.csv", 2).err
    assert "LibSVM" in run("dedupe train.svm --containing bench.csv -o k.svm", 2).err


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:6 of the 10 dropped copies")
@pytest.mark.parametrize("keep", ["first", "all"])
def test_a_cluster_finds_the_same(cases, client, keep):
    def outcome(name, **options):
        sh.dedupe(
            ["pages.jsonl.xz", "conflicts.jsonl"],
            f"{name}.jsonl",
            containing="bench.jsonl",
            keep=keep,
            report=f"{name}.tsv",
            **options,
        )
        return Path(f"{name}.jsonl").read_bytes(), Path(f"{name}.tsv").read_text()

    here = outcome("here")
    assert here[1].count("containing") == 40
    assert outcome("there", client=client) == here
