"""The kinds that columns are taken for, whatever their names."""

import datetime
import random

import pytest

import streamhash as sh
from tests.formats.documents import as_csv, as_jsonl

START = 1_650_000_000


def day(draw):
    return datetime.date(2022, 1, 1) + datetime.timedelta(draw.randrange(700))


COLUMNS = {
    "stamps in order": ("date", lambda row, draw: START + 1000 * row + draw.randrange(999)),
    "milliseconds": ("date", lambda row, draw: 1000 * START + draw.randrange(10**10)),
    "compact dates": ("date", lambda row, draw: f"{day(draw):%Y%m%d}"),
    "dates or never": ("date", lambda row, draw: draw.choice([day(draw), "never"])),
    "ids as large as stamps": ("id", lambda row, draw: START + row),
    "shuffled ids in steps": ("id", lambda row, draw: 10 * (row * 7919 % 400)),
    "large amounts": ("number", lambda row, draw: draw.randrange(10**10)),
    "codes of eight digits": ("number", lambda row, draw: draw.randrange(19 * 10**6, 21 * 10**6)),
    "often unknown": ("number", lambda row, draw: draw.choice([draw.random(), "unknown"])),
    "weights": ("number", lambda row, draw: f"{draw.uniform(1, 99):.1f} kg"),
    "times": ("number", lambda row, draw: f"{draw.randrange(24):02}:{draw.randrange(60):02}"),
    "terms": ("category", lambda row, draw: draw.choice(["36 months", "60 months"])),
    "padded codes": ("category", lambda row, draw: f"{draw.randrange(40) * 5 * 10**7:010}"),
    "codes of both sorts": ("category", lambda row, draw: draw.choice("123456AB")),
}


def test_each_column_gets_its_kind(write):
    draw = random.Random(0)
    records = [
        {"label": draw.randrange(2)}
        | {name: make(row, draw) for name, (_, make) in COLUMNS.items()}
        for row in range(400)
    ]
    model = sh.train(write(as_csv(records), "a.csv"), features="binned", crosses=())
    assert model.reading.kinds == {name: kind for name, (kind, _) in COLUMNS.items()}
    assert [model.predict_one(each) for each in records] == model.predict(rows=records).tolist()
    with pytest.raises(sh.StreamHashError, match="column 'weights'"):
        model.predict_one(records[0] | {"weights": "5 lb"})


def test_a_given_scheme_still_reads_stamps_as_numbers(write):
    draw = random.Random(0)
    records = [{"label": row % 2, "at": START + draw.randrange(10**7)} for row in range(100)]
    model = sh.train(write(as_csv(records), "a.csv"), hasher=sh.MinHasher(scheme="sparse"))
    assert (model.reading.plan, model.reading.numeric) == (None, ("at",))


def test_half_stars_are_amounts(write):
    draw = random.Random(0)
    sizes = [draw.uniform(1, 10) for _ in range(2000)]
    records = [{"size": each, "label": round(each + draw.gauss(0, 1)) % 12 / 2} for each in sizes]
    assert sh.train(write(as_csv(records), "a.csv")).loss == "squared"


def test_classes_that_differ_only_in_case_draw_a_warning(write):
    records = [{"size": row % 7, "label": ["Yes", "yes", "no"][row % 3]} for row in range(60)]
    with pytest.warns(sh.StreamHashWarning, match="differ only in case"):
        sh.train(write(as_csv(records), "a.csv"))


def test_a_column_gives_away_an_amount_with_a_long_tail(write):
    draw = random.Random(0)
    prices = [draw.lognormvariate(5, 2) for _ in range(2000)]
    records = [{"tax": each / 5, "size": draw.random(), "label": each} for each in prices]
    with pytest.warns(sh.StreamHashWarning, match="'tax' gives the label away"):
        sh.train(write(as_csv(records), "a.csv"))


def test_numbers_in_lists_of_many_lengths_draw_a_warning(write):
    draw = random.Random(0)
    records = [
        {"v": [draw.random() for _ in range(9 + row % 3)], "label": row % 2} for row in range(200)
    ]
    with pytest.warns(sh.StreamHashWarning, match="list 'v' hardly recur"):
        sh.train(write(as_jsonl(records), "a.jsonl"))
