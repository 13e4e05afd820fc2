"""Tables as spreadsheets and databases export them, with rows and cells that are not tidy."""

import csv
import datetime
import gzip
import random
import sys
from pathlib import Path

import openpyxl
import pytest

import streamhash as sh
from streamhash.errors import InputError, SetupError
from streamhash.sources.workbooks import sheet_of

SPARSE = sh.MinHasher(scheme="sparse")
pytestmark = pytest.mark.filterwarnings("ignore:.*gives the label away")


def sales(count, seed=0):
    draw = random.Random(seed)
    units = [draw.randrange(1, 90) for _ in range(count)]
    return [f"{draw.choice('nsew')},{each},{each * 2.5 + draw.random():.2f}" for each in units]


def table(*lines):
    return "\n".join(["Region,Units,label", *lines]) + "\n"


@pytest.mark.parametrize(
    ("line", "rows", "told"),
    [
        ("total.train.csv --label revenue", 400, ":402: this is taken for a total"),
        ("headers.csv", 300, ":77: the header is repeated; 3 such rows are left out"),
        ("short_rows.csv", 200, "65 such rows are filled with empty cells"),
        ("same_names.csv", 200, "are called 'answer.1'"),
        ("odd_na.csv", 300, ":172: column 'area' holds numbers"),
        ("odd_range.csv", 300, "'2100 - 2850'; 1 such cell is taken as missing"),
        ("odd_inf.csv", 300, "'inf'; 1 such cell is taken as missing"),
        ("odd_k.csv", 300, "'12.5K'; 1 such cell is read as the amount"),
        ("ctrl_a.txt", 200, "cells are split by U+0001"),
        (r"ctrl_a.txt --delimiter \x01", 200, "numbers: 'weight'"),
        ("thousands_points.csv", 300, "numbers: 'Months', 'Total'"),
        ("prices_few.csv", 480, "this is a regression"),
        ("spark_quotes.csv", 60, "a backslash is an escape"),
        ("spark_nulls.json", 60, "6 such rows are read as empty"),
        ("base.vw", 200, "has a base prediction"),
        ("versions.txt", 120, "'3.1' and '3.10' stay apart"),
        ("evolved", 400, "other files have the column 'kind'"),
        ("text_label.parquet --text text", 40, ""),
    ],
)
def test_an_untidy_file_is_read_and_that_is_told(cases, line, rows, told):
    printed = cases(f"train {line} -o m")
    assert f"trained on {rows} rows" in printed.out
    assert told in printed.err + printed.out


@pytest.mark.parametrize(
    ("train", "test", "least"),
    [
        ("total.train.csv --label revenue", "total.test.csv", 0.98),
        ("yymmddhh.train.csv", "yymmddhh.test.csv", 1),
        ("oracle.train.csv", "oracle.test.csv", 1),
        ("strings.vw", "strings.vw", 1),
        ("float32.train.parquet", "float32.test.csv", 1),
        ("duration.train.parquet", "duration-s.test.parquet", 1),
        ("map.train.parquet", "map.test.parquet", 1),
        ("embedding.train.parquet", "embedding.test.parquet", 0.98),
    ],
)
def test_the_values_are_understood(cases, train, test, least):
    report = cases(f"train {train} --test {test} --json")
    assert report.get("r2", report.get("accuracy")) >= least


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("shop.sqlite", "SQLite database; export a table with `sqlite3"),
        ("stock.arff", "an ARFF file; convert it"),
        ("clicks.ffm", "libffm's format; drop the fields"),
        ("by_class", "read them with --format files"),
    ],
)
def test_another_format_is_named_with_what_to_do(cases, name, advice):
    assert advice in cases(f"train {name} -o m", 1).err


def test_tags_name_the_rows_though_the_model_had_none(cases):
    cases("train untagged.vw -o m")
    assert cases("predict m tags.vw").out.startswith("row0\t")


@pytest.mark.parametrize("foot", ["Grand total,{},{}", "Yhteensä,{},{}", ",{},{}", "TOTAL:,,{1}"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_total_is_known_by_its_title_or_its_sums(write, store, either_reader, foot, pack):
    rows = sales(200)
    sums = (round(sum(float(row.split(",")[place]) for row in rows), 2) for place in (1, 2))
    path = write(pack(table(*rows, foot.format(*sums), "").encode()), "a.csv")
    with pytest.warns(sh.StreamHashWarning, match=":202: this is taken for a total"):
        assert len(sh.hash_files(path, store, SPARSE)) == 200
    assert len(sh.hash_files(path, store, SPARSE, mode="overwrite", totals=False)) == 201


def test_a_name_that_recurs_is_no_total(write, store):
    rows = [*sales(100), "Total,3,7.5", *sales(100), "Total,4,10"]
    assert len(sh.hash_files(write(table(*rows), "a.csv"), store, SPARSE)) == 202


def test_a_line_that_is_no_record_keeps_its_place_among_the_predictions(run, write):
    write(table(*sales(60)) + table(*sales(60)), "a.csv")
    run("train a.csv -o m")
    lines = run("predict m a.csv").out.splitlines()
    assert (len(lines), lines[60]) == (121, r"\N")


@pytest.mark.parametrize(
    "damage",
    [
        ["n,5"],  # a single one
        ["n,5", "1,2.5"],  # the halves of one
        ["5,x", "7,y", "9,z"],  # a cell is gone from the middle
        ["n,5", "n,6", "n,7,"],  # the writer does write empty cells
    ],
)
def test_short_rows_that_look_like_damage_are_refused(write, store, damage):
    path = write(table(*sales(40), *damage, *sales(9)), "a.csv")
    with pytest.raises(sh.ParseError, match=r":42: the row has 2 cells.*--short-rows"):
        sh.hash_files(path, store, SPARSE)


def test_most_rows_may_be_short(write, store):
    lines = ["label,a,b,c", *(f"{row % 2},x" + ",y,z" * (row % 9 == 8) for row in range(90))]
    short = sh.hash_files(write("\n".join(lines), "short.csv"), store, SPARSE).codes()
    full = "\n".join(line + "," * (3 - line.count(",")) for line in lines)
    assert (
        short == sh.hash_files(write(full, "full.csv"), store, SPARSE, mode="overwrite").codes()
    ).all()


def test_odd_cells_are_missing_until_they_are_many(write):
    model = sh.train(write(table(*sales(300)), "a.csv"))
    rows = sales(100)
    expected = model.predict(write(table(*rows, "n,,1", "s,12500,1", "e,,1"), "b.csv"))
    odd = write(table(*rows, "n,#DIV/0!,1", "s,12.5K,1", "e,?!,1"), "c.csv")
    with pytest.warns(sh.StreamHashWarning) as caught:
        assert model.predict(odd).tolist() == expected.tolist()
    assert "c.csv:102: column 'Units'" in str(caught[0].message)
    assert "2 such cells are taken as missing" in str(caught[0].message)
    with pytest.raises(sh.ParseError, match=r":102: column 'Units' .* nor are 9 more"):
        model.predict(write(table(*rows, *["n,#REF!,1"] * 10), "d.csv"))
    records = list(csv.DictReader(odd.read_text().splitlines()))
    with pytest.warns(sh.StreamHashWarning, match="row 10[01]: column 'Units'"):
        assert model.predict(rows=records).tolist() == expected.tolist()
    with pytest.raises(ValueError, match="row 0: column 'Units'"):
        model.predict_one(records[100])


def test_an_odd_cell_among_amounts_to_predict_is_no_label(run, write):
    write(table(*sales(200), "n,5,#DIV/0!", *sales(20)), "a.csv")
    printed = run("train a.csv -o m")
    assert "one like '#DIV/0!' has no label" in printed.err
    assert "220 rows with real-valued targets" in printed.out


def test_thousands_and_millions_are_one_scale(write):
    draw = random.Random(0)
    numbers = [round(10 ** draw.uniform(1, 8)) for _ in range(600)]

    def short(number):
        power = (len(str(number)) - 1) // 3
        return f"{number / 1000**power:.3g}{' KM'[power].strip()}"

    lines = (f"{short(each)},{int(each > 40_000)}\n" for each in numbers)
    model = sh.train(write("followers,label\n" + "".join(lines), "a.csv"))
    cells = ["950", "9K", "90K", "2M", "2000000"]
    assert model.predict(rows=[{"followers": each} for each in cells]).tolist() == [0, 0, 1, 1, 1]


@pytest.mark.parametrize("form", ["%Y-%m", "%b %Y", "%B %Y", "%m/%Y", "%Y%m"])
def test_months_are_dates(write, form):
    months = [datetime.date(2015 + row % 7, 1 + row * 5 % 12, 1) for row in range(400)]
    lines = (f"{month:{form}},{int(month.month > 9)}\n" for month in months)
    model = sh.train(write("month,label\n" + "".join(lines), "a.csv"), C=10)
    later = [{"month": f"{datetime.date(2023, month, 1):{form}}"} for month in (2, 11)]
    assert model.reading.kinds == {"month": "date"}
    assert model.predict(rows=later).tolist() == [0, 1]


def test_scattered_codes_stay_classes(write):
    draw = random.Random(0)
    codes = [draw.randrange(100, 90_000) for _ in range(60)]
    lines = (f"w{row % 60},{draw.randrange(9)},{codes[row % 60]}\n" for row in range(1200))
    assert len(sh.train(write("word,size,label\n" + "".join(lines), "a.csv"), C=1).classes) == 60


def test_the_escapes_of_copy_are_read_and_nulls_stay(cases):
    kept = cases("dedupe copy_escapes.tsv -o -").out.splitlines()
    assert [line.split("\t")[0] for line in kept] == ["n", "1", "3", "5", "6", "7"]


def test_a_path_of_windows_is_no_escape(write, run):
    write("text\tlabel\n" + "see C:\\new\\table\ta\nsee nothing\tb\n" * 9, "a.tsv")
    assert "escape" not in run("train a.tsv --text text -o m").err


@pytest.fixture
def workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.title = "About"
    book.active.append(["Made in March"])
    for name, count in (("Sales", 120), ("Later", 30)):
        sheet = book.create_sheet(name)
        for row in [["Sales by region"], [], ["Region", "Units", "Day", "label"]]:
            sheet.append(row)
        for row, line in enumerate(sales(count)):
            region, units, _ = line.split(",")
            day = datetime.date(2024, 1, 1 + row * 7 % 28)
            sheet.append([f'{region}, "x"', int(units), day, int(units) > 40])
        sheet.append(["Total", 99_999])
    book.save(tmp_path / "book.xlsx")


def test_a_workbook_is_a_table(run, workbook):
    printed = run("train book.xlsx -o m")
    assert "'Sales' is read; --sheet names another" in printed.err
    assert "numbers: 'Units'\n  categories: 'Region'\n  dates: 'Day'" in printed.out
    assert "book.xlsx:124: this is taken for a total" in printed.err
    assert run("predict m book.xlsx --sheet later --json")["rows"] == 30
    assert run("train book.xlsx --test book.xlsx::Later --json")["accuracy"] > 0.9
    assert "it has 'About', 'Sales', 'Later'" in run("predict m book.xlsx --sheet x", 1).err
    Path("book.xlsx").rename("book")
    assert run("train book -o m --json")["rows"] == 120


def test_a_workbook_needs_the_extra(workbook, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    sheet_of.cache_clear()
    with pytest.raises(SetupError, match=r"\[sheets\]"):
        sh.train(tmp_path / "book.xlsx")


DEEP = '{"label": 1, "x": ' + "[" * 200 + "]" * 200 + "}"


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (f"{DEEP}\n{DEEP}\n", {}, "nested more than 100 levels"),
        ("[" * 5000, {}, "nested more than 100 levels"),
        ('[{"text": "' + "a b " * 9000, {}, "the JSON array is cut short"),
        ('[{"text": "' + "a" * 3_000_000, {"max_line_bytes": "2M"}, "array is longer than 2.0 MiB"),
    ],
    ids=range(4),
)
def test_json_is_refused_for_its_true_cause(write, content, options, cause):
    with pytest.raises(InputError, match=f"a.json:1: .*{cause}"):
        sh.train(write(content, "a.json"), **options)
