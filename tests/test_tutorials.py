"""The README and the tutorials run as they are written, and print what they show."""

import io
import re
import runpy
import shlex
from contextlib import redirect_stderr, redirect_stdout

import pytest

from streamhash.cli import main
from tests.helpers import ROOT
from tools import load_vs_hash

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/tutorial-*.md"))]
FIGURE = re.compile(r"([-+]?\d+\.\d+(?:e-\d+)?%?)")


def printed_by(command):
    """Run a line of a page, and return its output and its notes together, as a terminal would."""
    program, *words = shlex.split(command, comments=True)
    with redirect_stdout(io.StringIO()) as text, redirect_stderr(text):
        if program == "streamhash":
            assert main(words) == 0, command
        elif words[0] == "tools/load_vs_hash.py":
            load_vs_hash.main([*words[1:], "--device", "cpu"])
        elif words[0] == "examples/make_data.py":
            runpy.run_path(str(ROOT / words[0]))["write_files"](words[1])
        else:
            assert program in ("make", "source"), command
    return re.sub(r".*compiling for this CPU.*\n|, compile [\d.]+ s", "", text.getvalue())


def without_times(command, text):
    if re.search("tune|load_vs_hash", command):  # in whose tables only shares are no times
        text = re.sub(r" *(?<![\d.])\d+(\.\d+(e-\d+)?|e-\d+)(?![\d%])", " TIME", text)
        text = re.sub(r"(?<=TIME \|) \d+(?= \|\n)", " TIME", text)
    return re.sub(r"[\d.]+ s\b|(?<=the limit was )\w+", "TIME", text)


def is_alike(shown, printed):
    """Tell whether two lines are equal, but for what the last bits of a CPU's sums can move."""
    shown, printed = (FIGURE.split(" ".join(line.split())) for line in (shown, printed))
    if shown[::2] != printed[::2]:
        return False
    for ours, theirs in zip(shown[1::2], printed[1::2], strict=True):
        tolerance = 0.5 if ours.endswith("%") else 0.01
        if abs(float(ours.rstrip("%")) - float(theirs.rstrip("%"))) > tolerance:
            return False
    return True


def check_output(command, shown, printed):
    """A line of three dots stands for all the remaining lines."""
    shown_lines = without_times(command, shown).splitlines()
    lines = without_times(command, printed).splitlines()
    if shown_lines[-1:] == ["..."]:
        shown_lines.pop()
        lines = lines[: len(shown_lines)]
    message = f"`{command}` prints:\n{printed}"
    assert len(shown_lines) == len(lines), message
    assert all(map(is_alike, shown_lines, lines)), message


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_prints_what_it_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")
    blocks = re.findall(r"```(\w+)\n(.*?)```", page.read_text(), re.DOTALL)
    assert "console" in dict(blocks)
    if page.name != "README.md":
        printed_by("python examples/make_data.py data")
    if page.name not in ("README.md", "tutorial-paper.md"):
        monkeypatch.chdir("data")
    for language, code in blocks:
        if language == "python":
            exec(code, {})
        elif language == "sh":
            for command in code.splitlines():
                printed_by(command)
        elif language == "console":
            for command, shown in re.findall(r"(?m)^\$ (.*)\n((?:(?!\$ ).*\n)*)", code):
                check_output(command, shown, printed_by(command))


def test_what_the_tutorials_say_of_other_flags(run, monkeypatch):
    def accuracies(line):
        report = run(f"train {line} --json")
        return report["held_out"]["accuracy"], report["accuracy"]

    monkeypatch.syspath_prepend(ROOT / "examples")
    printed_by("python examples/make_data.py .")
    table = "customers.csv --label left --test customers-test.csv"
    uncrossed = accuracies(f"{table} --no-crosses --no-trees")[1]
    assert min(accuracies(table)[1], accuracies(f"{table} --ignore spend")[1]) > uncrossed + 0.1
    log = "payments.csv --label fraud --test payments-day1.csv"
    promised, kept = accuracies(f"{log} -o model.npz")
    promised_at_random, kept_at_random = accuracies(f"{log} --no-time")
    assert promised_at_random > promised
    assert kept_at_random < kept
    daily = run("train payments-day1.csv --init model.npz --test payments-day2.csv --json")
    assert daily["accuracy"] > 0.9


@pytest.mark.parametrize(
    "shown", ["accuracy 80.00% on 600 rows", "accuracy 90.10% on 601 rows", "AUC 90.10%\n..."]
)
def test_a_page_that_is_out_of_date_fails(shown):
    printed = "accuracy 90.10% on 600 rows\n"
    check_output("train", "accuracy 90.12% on 600 rows", printed)
    with pytest.raises(AssertionError):
        check_output("train", shown, printed)
