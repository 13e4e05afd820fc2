"""What the commands tell their reader."""

import random
import re
from pathlib import Path

import openpyxl
import pytest

import streamhash as sh
from tests.helpers import as_text, click_log


@pytest.fixture
def shops(run):
    """A table in which the shop's number is a code, which only the labels can show."""
    draw = random.Random(0)
    is_good = [draw.random() < 0.5 for _ in range(60)]
    lines = ["row,shop,age,plan,label"]
    for row in range(3000):
        shop, plan = draw.randrange(60), draw.choice("abc")
        label = draw.random() < 0.2 + 0.5 * is_good[shop] + 0.2 * (plan == "a")
        lines.append(f"{row},{shop},{draw.random() * 60:.3f},{plan},{label:d}")
    Path("shops.csv").write_text("\n".join(lines))


@pytest.mark.usefixtures("shops")
def test_train_closes_with_the_final_kinds_the_score_and_the_model(run):
    printed = run("train shops.csv -o m.npz")
    assert (printed.out + printed.err).count("'shop'") == 1
    *_, numbers, codes, categories, left_out, score, where = printed.out.splitlines()
    assert (numbers, categories) == ("  numbers: 'age'", "  categories: 'plan'")
    assert re.fullmatch("  codes, .*: 'shop'", codes)
    assert left_out == "  left out: 'row'"
    assert score.startswith("held-out accuracy")
    assert where == "the model is in m.npz"


@pytest.mark.usefixtures("shops")
def test_info_is_one_screen_and_its_json_has_everything(run):
    run("train shops.csv -o m.npz --store s")
    for name in ("m.npz", "s"):
        shown = run(f"info {name}").out
        assert len(shown.splitlines()) < 20
        assert len(shown) < 1000
        assert "numbers: 'age'" in shown
        assert run(f"info {name} --json")["reading"]["plan"]["columns"][2]["edges"]


def test_a_rare_class_is_reported_by_how_it_is_ranked(run):
    Path("clicks.svm").write_bytes(as_text(*click_log(3000)))
    printed = run("train clicks.svm -C 0.1 --test clicks.svm")
    held_out, tested, others, _ = printed.out.splitlines()[-4:]
    assert re.match(r"held-out AUC [\d.]+ and average precision", held_out)
    assert re.match(r"AUC [\d.]+ and average precision [\d.]+ on 3,000 test rows", tested)
    assert re.match(r"  accuracy (\S+) \(the commonest class has \1\)", others)
    assert "guessing" not in printed.err


@pytest.mark.usefixtures("shops")
def test_the_strongest_values_are_in_the_order_of_their_figures(run):
    run("train shops.csv -o m.npz")
    strongest = run("explain m.npz shops.csv --json")["strongest"]
    for label, sign in [("0", -1), ("1", 1)]:
        figures = [sign * figure for _, figure in strongest[label]]
        assert figures == sorted(figures, reverse=True)


@pytest.mark.usefixtures("shops")
def test_a_list_of_rows_is_pointed_to_predict():
    table_model, set_model = sh.train("shops.csv"), sh.train("train.svm")
    for call in (table_model.predict_one, table_model.predict_proba_one, table_model.explain):
        with pytest.raises(ValueError, match=r"predict\(rows=...\)"):
            call([{"shop": 3, "age": 30, "plan": "a"}])
    with pytest.raises(ValueError, match=r"predict\(rows=...\)"):
        set_model.predict_one([[1, 2, 3]])


def test_no_file_is_said_to_have_the_columns_of_another(run):
    Path("a.csv").write_text("x,y,old\n1,2,3\n")
    Path("b.csv").write_text("x,y,new\n1,2,3\n")
    error = run("train a.csv b.csv --label z -o m", 1).err
    assert "the input of 2 files has no column 'z'; it has 'x', 'y', 'old', 'new'" in error


@pytest.mark.usefixtures("shops")
def test_a_cover_sheet_is_pointed_to_the_flag(run):
    book = openpyxl.Workbook()
    book.active.append(["Prepared by", "Finance"])
    book.active.append(["Year", 2024])
    book.create_sheet("Data").append(["shop", "label"])
    book.save("report.xlsx")
    run("train shops.csv -o m.npz")
    for command in ("train report.xlsx -o other.npz", "predict m.npz report.xlsx"):
        assert "'Sheet' is read; --sheet names another" in run(command, 1).err
