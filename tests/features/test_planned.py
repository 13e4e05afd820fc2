"""A plan's kernels, beside plain Python."""

import bisect
import datetime
import math
import random
import re
from decimal import Decimal

import numpy as np
import pytest

from streamhash.features.planned.amounts import usual_unit
from streamhash.features.planned.collections import ELEMENT_BREAK, list_elements
from streamhash.features.planned.fields import Spelling, are_words, fields_of, values_as
from streamhash.features.planned.planning import quantile_edges
from streamhash.features.planned.rows import PlannedFeatures
from streamhash.features.planned.terms import NO_BIN, BinTable
from streamhash.features.tokens import IGNORED
from streamhash.formats.cells import CellTable
from streamhash.formats.plan import Column, Plan
from streamhash.formats.spelling import cell_of
from tests.features import reference
from tests.reference import GOLDEN, M64, mix


def table(rows):
    return CellTable.of(
        [(cell.encode(), 0) for row in rows for cell in row], len(rows), len(rows[0])
    )


def read(kind, texts, unit="", **spelling):
    values = values_as(
        kind, table([[text] for text in texts]), np.zeros(1, int), Spelling(**spelling), [unit]
    )[0]
    if kind == "category":
        return values.tolist()
    return [
        "word" if word else None if math.isnan(each) else each
        for word, each in zip(are_words(values), values.view(float).tolist(), strict=True)
    ]


@pytest.mark.parametrize(
    ("text", "decimal", "expected"),
    [
        ("$2,298.36", ".", 2298.36),
        ("-$5", ".", -5),
        ("$-5", ".", -5),
        ("($1,200)", ".", -1200),
        ("1.234,50 €", ".", 1234.5),
        ("1.234", ",", 1234),
        ("1,234", ".", 1234),
        ("1,234", ",", 1.234),
        ("3,50 €", ".", 3.5),
        ("1\u202f234,5", ",", 1234.5),
        ("1'234.5", ".", 1234.5),
        ("₹12,34,567", ".", 1234567),
        ("1,200.50-", ".", -1200.5),
        ("12.3%", ".", 0.123),
        ("\u22127", ".", -7),
        (" ", ".", None),
        ("?", ".", None),
        *(
            (text, ".", "word")
            for text in ("8,20", "1,23,4", "$", "5 kg", "1.2.3", "$5%", "5-", "0,123", "1 2")
        ),
    ],
)
def test_amounts(text, decimal, expected):
    assert read("number", [text], decimal=decimal) == [expected]


@pytest.mark.parametrize(
    ("text", "unit", "expected", "other"),
    [
        ("USD 2,345.60", "USD", 2345.6, "EUR 5"),
        ("-R$ 2.345,60", "R", -2345.6, "US$5"),
        ("2,5 kg", "kg", 2.5, "5 lb"),
        ("-4°C", "°C", -4, "4°F"),
        ("36 months", "months", 36, "3 years"),
        ("5:30 PM", "h:mm", 17.5, "10:00-12:00"),
        ("100:15:00", "h:mm", 100.25, "1:75"),
    ],
)
def test_a_column_takes_its_own_unit_and_no_other(text, unit, expected, other):
    assert usual_unit([text, text, "unknown"]) == unit
    assert read("number", [text, "7", other], unit) == [expected, 7, "word"]
    assert read("number", [text]) == ["word"]


def test_codes_have_no_unit():
    assert not any(usual_unit([text]) for text in ("A12", "ORD-001", "Store 5", "12", "$5"))


def test_formatted_amounts_are_the_numbers_that_were_formatted():
    draw = random.Random(0)
    numbers = [round(draw.uniform(-1, 1) * 10 ** draw.randrange(12), 2) for _ in range(2000)]
    assert read("number", [f"${each:,.2f}" for each in numbers]) == numbers
    swapped = [f"{each:,.2f} €".translate({44: 46, 46: 44}) for each in numbers]
    assert read("number", swapped, decimal=",") == numbers


@pytest.mark.parametrize(
    ("form", "day_first"),
    [
        ("%Y-%m-%d", False),
        ("%Y-%m-%dT%H:%M:%S.%f%z", True),
        ("%Y/%m/%d %H:%M", False),
        ("%-m/%-d/%Y %-I:%M:%S %p", False),
        ("%d.%m.%Y", True),
        ("%d/%m/%y", True),
        ("%d-%b-%y", False),
        ("%B %-d, %Y", True),
        ("%a, %d %b %Y %H:%M:%S GMT", False),
        ("%d/%b/%Y:%H:%M:%S %z", False),
        ("%a %b %d %H:%M:%S %z %Y", False),
        ("%a %b %-d %H:%M:%S %Y", True),
        ("%Y%m%d", False),
        ("%Y%m%d%H", False),
        ("%Y%m%d%H%M%S", False),
    ],
)
def test_dates_are_those_of_strptime(form, day_first):
    draw = random.Random(0)
    zones = [datetime.timezone(datetime.timedelta(minutes=each)) for each in (0, 330, -480)]
    texts = [
        datetime.datetime.fromtimestamp(
            draw.randrange(-(10**9), 4 * 10**9), draw.choice(zones)
        ).strftime(form)
        for _ in range(500)
    ]
    parsed = (datetime.datetime.strptime(text, form.replace("%-", "%")) for text in texts)
    expected = [each.replace(tzinfo=each.tzinfo or datetime.UTC) for each in parsed]
    assert read("date", texts, day_first=day_first) == [each.timestamp() for each in expected]
    plan = Plan((Column("when", "date"),), bins=(2,))
    values = PlannedFeatures(plan).values(
        table([[each] for each in texts]), np.zeros(1, int), Spelling(".", day_first)
    )[0]
    moments = [each.astimezone(datetime.UTC) for each in expected]
    assert values[1:].view(float).T.tolist() == [
        [each.hour, each.isoweekday(), each.month, each.day] for each in moments
    ]


@pytest.mark.parametrize("ending", ["", ".25", "250", "250000", "250000000"])
def test_time_stamps_in_any_unit(ending):
    seconds = random.Random(0).sample(range(2 * 10**8, 19 * 10**8), 500)
    assert read("date", [f"{each}{ending}" for each in seconds]) == seconds


def test_what_is_no_date():
    texts = [
        "2023-02-29",
        "2024-13-01",
        "1.2.10",
        "10.0.0.1",
        "555-12-3456",
        "2024",
        "may",
        "1 2 2024",
        "2024-01-01 x",
    ]
    assert read("date", texts) == ["word"] * len(texts)


def category_key(text):
    text = text.strip("".join(map(chr, range(33))))
    if text.lower() in ("na", "n/a", "#n/a", "nan", "null", "\\n"):
        return 0
    if re.fullmatch(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)", text):
        text = f"{Decimal(text):f}" if Decimal(text) else "0"
        text = text.rstrip("0").rstrip(".") if "." in text else text
    kinds, folds = reference.tables()
    points = (each for own in map(ord, text) for each in folds.get(own, [own]))
    spaced = "".join(chr(max(each, 32)) for each in points if each < 128 or kinds[each] != IGNORED)
    raw = bytearray()
    for point in map(ord, " ".join(filter(None, spaced.split(" ")))):
        while point >= 128:
            raw, point = raw + bytes([point & 127 | 128]), point >> 7
        raw.append(point)
    key = 0
    for start in range(0, len(raw), 8):
        key = (mix(key) if start else 0) + int.from_bytes(raw[start : start + 8], "little") & M64
    return key


def test_categories_are_those_of_the_reference():
    draw = random.Random(0)
    pieces = [
        *"aZ0019.-+ _@[`{",
        "00",
        "NA",
        "null",
        "É",
        "e\u0301",
        "ß",
        "\uff21",
        "\xa0",
        "\u200b",
        "中",
        "abcdefgh",
    ]
    texts = ["".join(draw.choices(pieces, k=draw.randrange(7))) for _ in range(20_000)]
    assert read("category", texts) == list(map(category_key, texts))


@pytest.mark.parametrize(
    "same",
    [["Paris", " PARIS ", "paris"], ["3", "3.0", "+03"], ["New York", "new  york"], ["", "NA"]],
)
def test_spellings_of_one_category(same):
    assert len(set(read("category", same))) == 1
    assert len(set(read("category", ["1" * 20 + "1", "1" * 20 + "2", "1e5", "10e4", "0", ""]))) == 6


def test_ids_are_those_of_the_reference():
    draw = random.Random(0)
    edges = tuple(sorted(draw.sample(range(100), 40)))
    columns = Column("x", "number", edges, repeats=True), Column("Plan", "category")
    rows = [
        [draw.choice(["", str(draw.randrange(-5, 105))]), draw.choice("aB ")] for _ in range(300)
    ]
    plan = Plan(columns, bins=(3, 96), crosses=(("x", "Plan"),))
    found = (
        PlannedFeatures(plan).rows(table(rows), np.arange(2), Spelling())[0].ids.reshape(300, -1)
    )

    def member(name, bins, code):
        return (mix(reference.polynomial(map(ord, name))) | 1) + bins * GOLDEN + code

    for (number, category), ids in zip(rows, found.tolist(), strict=True):
        whole = int(np.float64(number or "nan").view(np.uint64))

        def binned(bins, number=number, whole=whole):
            if not (bins and number):
                return member("x", bins, whole)
            return member(
                "x", bins, bisect.bisect_right(edges, int(number)) * -(-(bins << 16) // 41) >> 16
            )

        own = member("plan", 0, category_key(category))
        expected = [
            *map(binned, (3, 41, 0)),
            own,
            *(mix(binned(bins) & M64) + own for bins in (6, 20, 0)),
        ]
        assert ids == [each & M64 for each in expected]


@pytest.mark.parametrize("others", [[], [0.5, -1, -0.0, 2047, 2048, 1e300, -1e300]])
def test_counts_get_the_bins_that_a_search_would_find(others):
    rng = np.random.default_rng(0)
    edges = tuple(np.unique(rng.integers(-4, 4200, 120) / 2).tolist())
    numbers = rng.choice([*range(2048), *[np.nan] * 99, *others * 3], 5000)
    binner = BinTable.of(fields_of([Column("x", "number", edges)]))
    expected = np.where(np.isnan(numbers), NO_BIN, np.searchsorted(edges, numbers, "right"))
    assert binner.bins(numbers[None].view(np.uint64))[0].tolist() == expected.tolist()


def test_a_common_value_leaves_the_bins_to_the_others():
    counts = np.append(100_000, np.ones(999, int))
    assert len(quantile_edges(np.arange(1000.0), counts, 50)) >= 40


def test_written_lists_are_split_as_the_pattern_says():
    def keys(cells):
        found = list_elements(CellTable.of(cells, len(cells), 1), 0)
        return found.indptr.tolist(), found.ids.tolist()

    draw = random.Random(0)
    texts = ["".join(draw.choices("ab'\"[], \n|", k=draw.randrange(12))) for _ in range(3000)]
    written = [cell_of(text) for text in texts]
    assert keys(written) == keys([cell_of(ELEMENT_BREAK.split(text)) for text in texts])
    names = ["new york", "it's", *map(str, range(40))]
    assert keys([cell_of(str(np.array(names)))]) == keys([cell_of(names)])
