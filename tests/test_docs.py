"""Every `streamhash` command and all the Python in the docs runs as it is written."""

import doctest
import inspect
import json
import lzma
import random
import re
import runpy
import shlex
from pathlib import Path

import pytest

import streamhash as sh
from streamhash import sklearn
from streamhash.cli import main
from streamhash.cli.arguments import COMMANDS
from streamhash.cli.options import GROUPS
from streamhash.hashing import baselines
from streamhash.similarity import estimators
from tests.formats.documents import as_csv, as_jsonl, documents
from tests.hashing.gpu.test_gpu import fake  # noqa: F401 - a fixture
from tests.helpers import ROOT, as_text, topical_sets

PAGES = {path.name: path.read_text() for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]}


TUTORIALS = {"README.md", *(name for name in PAGES if name.startswith("tutorial"))}


def commands(text):
    """In fenced or indented blocks."""
    code = "\n".join(text.split("```")[1::2] + re.findall(r"(?m)^    (.*)", text))
    return re.findall(r"(?m)^(?:\$ )?streamhash (.*)", code)


@pytest.fixture
def make_data(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    return runpy.run_path(str(ROOT / "examples" / "make_data.py"))


@pytest.fixture
def inputs(tmp_path, monkeypatch, write, make_data):
    monkeypatch.chdir(tmp_path)
    for seed, name in enumerate(["train.svm", "test.svm", "queries.svm"]):
        write(text := as_text(*topical_sets(300, seed=seed)), name)
        write(lzma.compress(text), f"{name}.xz")
    records = documents(90)
    plain = [{"label": record["topic"], "text": record["body"]} for record in records]
    for name in ("news.jsonl", "crawl/1.jsonl"):
        write(as_jsonl(records), name)
    for name in ("news.csv", "news-test.csv"):
        write(as_csv(plain), name)
    write(as_jsonl(plain), "reviews.jsonl")
    write(as_csv(records), "new.csv")
    write(as_csv(list(make_data["customers"](300, random.Random(0)))), "customers.csv")


@pytest.mark.slow
@pytest.mark.usefixtures("inputs", "fake")
@pytest.mark.parametrize(
    "page", sorted(name for name in PAGES.keys() - TUTORIALS if commands(PAGES[name]))
)
def test_the_commands(page, request):
    text, options = PAGES[page], []
    if "SCHEDULER" in text:
        s3, client = request.getfixturevalue("s3"), request.getfixturevalue("client")
        s3.system.pipe_file(f"{s3.url}/parts/1.svm", Path("train.svm").read_bytes())
        text = text.replace("s3://BUCKET", s3.url)
        text = text.replace("tcp://SCHEDULER:8786", client.scheduler.address)
        options = ["--storage-options", json.dumps(s3.options)]
    elif "-o train.zarr" not in text:
        sh.hash_files("train.svm", "train.zarr")
    for command in commands(text):
        if command == "compile":  # which has a test of its own
            continue
        words = shlex.split(re.sub(r"[][]", "", command), comments=True)
        assert main([*words, *options]) == 0, command
        assert "-o" not in words or "://" in command or Path(words[words.index("-o") + 1]).exists()


@pytest.mark.usefixtures("inputs")
def test_the_tour():
    exec("".join(re.findall(r"```python\n(.*?)```", PAGES["api.md"], re.DOTALL)), names := {})
    assert names["model"].score("test.svm") > 0.8


def test_no_other_page_has_python():
    """The tests of the store run that of format.md."""
    pages = {name for name, text in PAGES.items() if "```python" in text}
    assert pages <= {*TUTORIALS, "api.md", "format.md"}


def test_the_public_names_are_those_documented():
    assert all(getattr(sh, name) and f"sh.{name}" in PAGES["api.md"] for name in sh.__all__)


def test_links_lead_to_pages_and_headings():
    for name, text in PAGES.items():
        for page, heading in re.findall(r"\]\((?:docs/)?([a-z-]+\.md)(?:#([\w-]+))?\)", text):
            headings = [
                each.replace(" ", "-") for each in re.findall(r"(?m)^#+ (.*)", PAGES[page].lower())
            ]
            assert not heading or heading in headings, (name, page, heading)


def help_of(command, flag, capsys):
    with pytest.raises(SystemExit):
        main([command.name, flag])
    return capsys.readouterr().out


@pytest.mark.parametrize("command", COMMANDS, ids=lambda command: command.name)
def test_the_short_help_fits_two_screens_and_begins_the_long_one(command, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    short, long = (help_of(command, flag, capsys) for flag in ("--help", "--help-all"))
    assert len(short.splitlines()) <= 80
    assert " ".join(long.split()).startswith(" ".join(short.split()))
    assert {*command.usual_options.split(), "--help-all"} <= set(re.findall(r"-[\w-]+", short))
    assert "--delimiter" not in short
    assert "--storage-options" in long


@pytest.mark.parametrize("command", COMMANDS, ids=lambda command: command.name)
def test_help_opens_with_the_purpose_and_gives_every_default(command, capsys):
    opening, _, rest = help_of(command, "--help-all", capsys).partition("usage: ")
    assert opening.startswith(command.summary)
    assert opening.count(f"  streamhash {command.name} ") == 2
    assert set(re.findall(r"(?m)^(\S.*):$", rest)) <= set(GROUPS)
    usage = rest.partition("\n")[0]
    for entry in re.findall(r"(?m)^  -.*(?:\n   .*)*", rest):
        is_exempt = entry.startswith(("  -h", "  --help")) or (
            entry.startswith("  -o") and " -o " in usage
        )
        assert entry.endswith(".")
        assert "default" in entry or is_exempt, entry


@pytest.mark.slow
@pytest.mark.usefixtures("inputs")
def test_the_examples_in_the_help():
    sh.hash_files("train.svm", "train.zarr")
    for command in COMMANDS[:-1]:  # but for `compile`, which has a test of its own
        for example in command.examples:
            assert main([command.name, *example.split()]) == 0, example


def public_objects():
    """Every function, class and method that api.md lists."""
    found = [getattr(sh, name) for name in sh.__all__]
    found += [getattr(module, name) for module in (baselines, sklearn) for name in module.__all__]
    found += [
        estimators.collision_constants,
        estimators.collision_probability,
        estimators.resemblance_variance,
    ]
    members = [vars(each) for each in found if inspect.isclass(each)]
    methods = [each for own in members for name, each in own.items() if name[0] != "_"]
    ours = [
        each for each in methods if inspect.isfunction(each) and "streamhash" in each.__module__
    ]
    return found + ours


@pytest.mark.usefixtures("inputs")
@pytest.mark.parametrize("public", public_objects(), ids=lambda each: each.__qualname__)
def test_a_public_docstring_has_its_sections_and_its_examples_run(public):
    text = inspect.getdoc(public)
    if inspect.isfunction(public):
        signature = inspect.signature(public)
        section = text.partition("Parameters\n")[2].partition("\nReturns\n")[0]
        described = re.findall(r"\w+", " ".join(re.findall(r"(?m)^\S[^:\n]*", section)))
        assert set(signature.parameters) - {"self"} <= set(described)
        assert ("\nReturns\n" in text) == (signature.return_annotation is not None)
    examples = doctest.DocTestParser().get_doctest(text, {"sh": sh}, public.__name__, None, 0)
    failed, attempted = doctest.DocTestRunner().run(examples)
    assert not failed
    assert attempted or public.__qualname__ not in sh.__all__ or issubclass(public, Exception)
