"""No command writes over what it reads, into a store, or over a store's source."""

import bz2
import gzip
import lzma
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from streamhash.sources.compressed.decompression import zstd_module
from tests.helpers import file_contents, python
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
