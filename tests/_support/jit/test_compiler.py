"""The kernel cache must never give old or broken machine code."""

import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from streamhash._support.jit import numba_internals
from tests.helpers import ROOT, python

PROGRAM = """
import numpy as np
from streamhash import probe
found = np.zeros(1)
probe.fill(probe.Out(found))
print(found[0], len(probe.fill.stats.cache_hits))
"""
PROBE = """
from typing import NamedTuple
from streamhash._support.jit import inline, kernel
from streamhash.constants import VALUE

class Out(NamedTuple):
    array: object

@inline
def value():
    return VALUE

@kernel
def fill(out):
    out.array[0] = value()
"""


@pytest.fixture
def site(tmp_path):
    """A copy of the package with one more kernel, whose constant is in a module of its own."""
    ignored = shutil.ignore_patterns("__pycache__")
    package = shutil.copytree(ROOT / "streamhash", tmp_path / "streamhash", ignore=ignored)
    (package / "probe.py").write_text(PROBE)
    (package / "constants.py").write_text("VALUE = 1")
    return package


def environment(site, **more):
    own = {"XDG_CACHE_HOME": str(site.parent / "home"), "PYTHONDONTWRITEBYTECODE": "1"}
    return (
        {name: each for name, each in os.environ.items() if name != "NUMBA_CACHE_DIR"} | own | more
    )


def run(site, before="", **variables):
    done = python("-c", before + PROGRAM, cwd=site.parent, env=environment(site, **variables))
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout.decode().strip()


def test_a_changed_constant_is_a_miss_even_if_the_new_code_cannot_be_written(site):
    assert [run(site), run(site)] == ["1.0 0", "1.0 1"]
    (site / "constants.py").write_text("VALUE = 2")
    full_disk = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (200, 200))"
    assert [run(site, full_disk), run(site), run(site)] == ["2.0 0", "2.0 0", "2.0 1"]


def test_an_unreadable_entry_is_a_miss_and_is_mended(site):
    run(site)
    (entry,) = site.rglob("*.kernel")
    whole = entry.read_bytes()
    for content in (b"", whole[:-100] + bytes(100)):
        entry.write_bytes(content)
        assert run(site) == "1.0 0"
    assert run(site) == "1.0 1"


def test_a_renamed_tuple_is_a_miss(site):
    run(site)
    (site / "probe.py").write_text(PROBE.replace("class Out", "class Renamed") + "\nOut = Renamed")
    assert run(site) == "1.0 0"


def test_a_filled_cache_is_read_where_nothing_can_be_written(site):
    run(site)
    read_only = """
import sys
def refuse(event, arguments):
    if event == "os.mkdir" or (event == "open" and arguments[2] & 3):
        raise PermissionError
sys.addaudithook(refuse)
"""
    assert run(site, read_only) == "1.0 1"


def test_several_first_runs_at_once(site):
    command, options = (
        [sys.executable, "-c", PROGRAM],
        {"cwd": site.parent, "env": environment(site)},
    )
    processes = [subprocess.Popen(command, stdout=subprocess.PIPE, **options) for _ in range(3)]
    assert [each.communicate()[0][:3] for each in processes] == [b"1.0"] * 3
    assert run(site) == "1.0 1"


def test_code_for_a_portable_level_serves_this_cpu(site):
    assert run(site, NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES="") == "1.0 0"
    assert run(site) == "1.0 1"
    assert run(site, STREAMHASH_EXACT_CPU="1") == "1.0 0"


def test_numba_s_public_ways_serve_if_its_private_ones_change(site):
    changed = """
from numba.core import cpu
cpu.CPUTargetOptions, own = object, cpu.CPUTargetOptions
from streamhash._support.jit import compiler
cpu.CPUTargetOptions = own
assert not compiler.numba_internals
"""
    assert [run(site, changed), run(site, changed)] == ["1.0 0", "1.0 1"]
    (site / "constants.py").write_text("VALUE = 2")
    assert run(site, changed) == "2.0 0"


def test_the_guard_checks_every_private_name_that_is_used():
    tree = ast.parse(Path(numba_internals.__file__).read_text())
    used = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
    used |= {node.name for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)}
    private = {name for name in used if name.startswith("_") and not name.endswith("__")}
    checked = " ".join([*numba_internals._DEFINED.values(), *numba_internals._MENTIONED.values()])
    assert private - set(checked.split()) == {"_entries", "_init"}  # ours, and the guard's own


def test_windows_is_pointed_to_wsl():
    assert b"WSL" in python("-c", "import sys; sys.platform = 'win32'; import streamhash").stderr


@pytest.mark.slow
@pytest.mark.compiles_all
def test_after_compile_no_command_compiles(cases, tmp_path):
    """It fills NUMBA_CACHE_DIR if that is yet to be made, so that later tests can use it."""
    cache = Path(os.environ.get("NUMBA_CACHE_DIR", tmp_path))
    if cache.exists():
        cache = tmp_path / "cache"
    variables = {"env": os.environ | {"NUMBA_CACHE_DIR": str(cache)}}
    assert python("-m", "streamhash", "compile", **variables).returncode == 0
    for line in (
        "train train.svm -o m --test train.svm",
        "train dates.train.csv -o m --test dates.test.csv",
        "explain m dates.test.csv",
        "train textcols.train.csv --test textcols.test.csv",
        "train rows.train.vw --test rows.test.vw",
        "train int-years.train.csv -o m",
        "hash train.svm -o s",
        "train s -o m",
        "duplicates s",
        "neighbors s train.svm",
        "dedupe content_meta.jsonl -o k.jsonl",
        "dedupe products.csv -o k.csv",
    ):
        done = python("-m", "streamhash", *line.split(), cwd=Path.cwd(), **variables)
        assert (done.returncode, b"compiling" in done.stderr) == (0, False), line
