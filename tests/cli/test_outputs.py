"""No command writes over what it reads, into a store, or over a store's source."""

import bz2
import gzip
import lzma
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest

import streamhash as sh
from streamhash._support.files import output_file, output_folder, temporary_folder
from streamhash.sources.compressed.decompression import zstd_module
from tests.helpers import ROOT, file_contents, python
from tests.sources.test_sources import tar_of

TEXT = b"1 1:1 2:1\n-1 3:1 4:1\n"


@pytest.fixture(autouse=True)
def files(run, write):
    write(TEXT, "parts/a.svm")
    write(tar_of({"a.svm": TEXT}), "d.tar")
    write("1\n1\n", "weights")
    run("hash parts/a.svm -o s.zarr")
    run("train s.zarr -o m.npz")
    Path("link").symlink_to("parts/a.svm")
    Path("door").symlink_to("s.zarr")
    Path("hard").hardlink_to("parts/a.svm")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("predict m.npz parts -o parts/a.svm", "also an input"),
        ("predict m.npz parts/*.svm -o parts/a.svm", "also an input"),
        ("predict m.npz parts -o link", "also an input"),
        ("predict m.npz link -o hard", "also an input"),
        ("predict m.npz d.tar::a.svm -o d.tar", "also an input"),
        ("predict m.npz file://{}/parts/a.svm -o parts/a.svm", "also an input"),
        ("predict m.npz parts/a.svm -o file://{}/parts/a.svm", "also an input"),
        ("predict m.npz parts -o m.npz", "also an input"),
        ("train parts -o parts/a.svm", "also an input"),
        ("train s.zarr -o weights --weights weights", "also an input"),
        ("neighbors s.zarr d.tar -o d.tar", "also an input"),
        ("train s.zarr -o s.zarr/zarr.json", "inside the store"),
        ("predict m.npz parts -o door/labels/c/0", "inside the store"),
        ("tune s.zarr --plot s.zarr/new.png", "inside the store"),
        ("hash parts -o s.zarr/codes --overwrite", "inside the store"),
        ("hash s.zarr/labels/c/0 -o s.zarr --overwrite --skip-bad-lines", "part of a store"),
        ("export s.zarr -o parts/a.svm", "a source of s.zarr"),
        ("duplicates s.zarr -o link", "a source of s.zarr"),
        ("predict m.npz s.zarr -o parts/a.svm", "a source of s.zarr"),
        ("tune s.zarr -o same.png --plot same.png", "collide"),
        ("train parts -o new --store new", "collide"),
    ],
)
def test_refusals(line, message, run, tmp_path):
    before = file_contents(tmp_path)
    assert message in run(line.format(tmp_path), 2).err
    assert file_contents(tmp_path) == before


def test_a_source_is_known_from_another_folder(run, tmp_path, monkeypatch):
    (tmp_path / "away").mkdir()
    (tmp_path / "s.zarr").rename(tmp_path / "away" / "s.zarr")
    monkeypatch.chdir("parts")
    assert "a source of" in run("export ../away/s.zarr -o a.svm", 2).err


def test_standard_input_is_an_input_too(tmp_path):
    with Path("parts/a.svm").open("rb") as file:
        result = python(
            "-m", "streamhash", "predict", "m.npz", "-", "-o", "link", stdin=file, cwd=tmp_path
        )
    assert (result.returncode, Path("link").read_bytes()) == (2, TEXT)


@pytest.mark.parametrize(
    ("suffix", "module"), [("gz", gzip), ("bz2", bz2), ("xz", lzma), ("zst", zstd_module())]
)
def test_a_name_asks_for_compression(suffix, module, run):
    run(f"predict m.npz parts -o out.{suffix}")
    assert module.decompress(Path(f"out.{suffix}").read_bytes()) == b"1\n-1\n"


def test_a_replaced_file_keeps_its_mode(run):
    Path("m.npz").chmod(0o600)
    run("train s.zarr -o m.npz")
    assert Path("m.npz").stat().st_mode & 0o777 == 0o600


def test_sigterm_leaves_no_temporary_file(tmp_path):
    command = [sys.executable, "-m", "streamhash", "predict", "m.npz", "-", "-o", "out"]
    with subprocess.Popen(command, stdin=subprocess.PIPE) as process:
        deadline = time.monotonic() + 120
        while not list(tmp_path.glob(".tmp*")) and time.monotonic() < deadline:
            time.sleep(0.02)
        assert list(tmp_path.glob(".tmp*"))
        process.terminate()
        assert process.wait(60) == -signal.SIGTERM
    assert not list(tmp_path.glob(".*"))


def test_what_a_killed_run_left_is_cleared_but_not_what_a_live_one_writes(tmp_path, monkeypatch):
    (tmp_path / "tmp").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "tmp"))
    program = (
        "import os; from streamhash._support.files import *\n"
        "with output_file('a'), output_folder('b'), temporary_folder(): os._exit(0)"
    )
    environment = os.environ | {"TMPDIR": str(tmp_path / "tmp"), "PYTHONPATH": str(ROOT)}
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, env=environment, check=True)
    assert len([*tmp_path.glob(".tmp-*"), *tmp_path.glob("tmp/*")]) == 3
    with output_file(tmp_path / "a") as outer, temporary_folder() as kept:
        outer.write(b"outer")
        with output_file(tmp_path / "a"), output_folder(str(tmp_path / "b")), temporary_folder():
            assert kept.is_dir()
    assert not [*tmp_path.glob(".tmp-*"), *tmp_path.glob("tmp/*")]
    assert (tmp_path / "a").read_bytes() == b"outer"


def test_compile_stops_its_workers_when_it_is_terminated(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "TMPDIR": str(tmp_path)}
    command = [sys.executable, "-m", "streamhash", "compile", "--threads", "1"]
    with subprocess.Popen(command, env=environment, cwd=ROOT) as process:
        while not list(tmp_path.glob("streamhash-work-*/a.svm")):
            assert process.poll() is None
            time.sleep(0.05)
        process.terminate()
    deadline = time.monotonic() + 60
    while list(tmp_path.glob("streamhash-work-*")) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert not list(tmp_path.glob("streamhash-work-*"))
    assert len(list(tmp_path.glob("streamhash/*"))) < 5  # a worker that went on would fill it


def test_class_weights_can_be_given_one_by_one(run):
    run("train train.svm -o m -C 1 --class-weight 0=2 --class-weight 1=5")
    assert sh.load_model("m").class_weight == ((0, 2), (1, 5))
