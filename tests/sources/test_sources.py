"""Compression, archives, pipes, folders and limits."""

import bz2
import gzip
import io
import lzma
import os
import sys
import tarfile
import threading
import zipfile
import zlib

import pytest

import streamhash as sh
from streamhash._support.threads import Stop
from streamhash.sources import fingerprint, unpacking
from streamhash.sources.compressed import decompression
from streamhash.sources.source import Source
from tests.helpers import as_text, random_sets, read_sets

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

SETS = random_sets(300)
TEXT = as_text(SETS)
compressors = pytest.mark.parametrize(
    "compress",
    [gzip.compress, bz2.compress, lzma.compress, zstd.compress],
    ids=["gzip", "bzip2", "xz", "zstd"],
)


@pytest.fixture(params=[1, 2], ids=["serial", "parallel"])
def threads(request, monkeypatch):
    monkeypatch.setattr(unpacking, "_PARALLEL_BYTES", 0)
    return request.param


def tar_of(files, mode="w"):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode=mode) as archive:
        for name, content in files.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))
    return buffer.getvalue()


def zip_of(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


archivers = pytest.mark.parametrize(
    "archive", [tar_of, lambda files: tar_of(files, "w:xz"), zip_of], ids=["tar", "tar.xz", "zip"]
)


@compressors
def test_streams_are_told_by_content_and_chained(compress, threads, write):
    members = compress(TEXT[:1001]) + compress(b"") + compress(TEXT[1001:]) + bytes(8)
    assert read_sets(write(members, "plain-name.txt"), threads=threads) == SETS


@compressors
def test_truncation_is_never_a_shorter_data_set(compress, threads, write):
    first, whole = len(compress(TEXT)), compress(TEXT) * 2
    for length in [
        first // 2,
        first - 1,
        first + 1,
        first + 3,
        first + 30,
        *range(len(whole) - 12, len(whole)),
    ]:
        with pytest.raises(sh.StreamHashError, match=r"cannot read .*(truncated|damaged)"):
            read_sets(write(whole[:length]), threads=threads)


@compressors
def test_damage_between_streams_is_an_error(compress, threads, write):
    with pytest.raises(sh.StreamHashError, match="damaged"):
        read_sets(write(compress(TEXT) + b"?" + compress(TEXT)[1:]), threads=threads)


@archivers
def test_an_archive_with_one_data_file(archive, write):
    files = {
        "README.txt": b"words",
        "__MACOSX/._a": b"junk",
        "set/a.gz": gzip.compress(TEXT),
        "notes.md": b"words",
    }
    assert read_sets(write(archive(files))) == SETS


@archivers
def test_an_archive_with_several_lists_them_and_lets_one_choose(archive, write):
    path = write(archive({"set/train": TEXT, "set/test": b"1 7:1\n"}))
    with pytest.raises(
        sh.StreamHashError, match=r"set/train, set/test\); choose one as .*::set/train"
    ):
        read_sets(path)
    assert read_sets(f"{path}::set/test") == [[7]]
    with pytest.raises(sh.StreamHashError, match="lacks that file; it holds set/train, set/test"):
        read_sets(f"{path}::other")


@archivers
def test_a_truncated_archive(archive, write):
    whole = archive({"data": TEXT})
    for length in (600, len(whole) // 2, len(whole.rstrip(b"\0")) - 1):
        with pytest.raises(sh.StreamHashError, match=r"truncated|damaged"):
            read_sets(write(whole[:length]))


def test_a_tar_cut_between_its_files(write):
    with pytest.raises(sh.StreamHashError, match="truncated"):
        read_sets(write(tar_of({"a": b"1 1:1\n", "b": b"1 2:1\n"})[:1100]))


@pytest.mark.parametrize(
    "content", [TEXT, gzip.compress(TEXT), tar_of({"a": TEXT})], ids=["plain", "gzip", "tar"]
)
def test_a_pipe(content, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    feeder = threading.Thread(target=pipe.write_bytes, args=(content,))
    feeder.start()
    assert read_sets(pipe) == SETS
    feeder.join()


def test_folders_and_globs_are_in_natural_order(write, tmp_path):
    for number in (10, 2, 1):
        write(f"1 {number}:1", f"set/part{number}.svm")
    write("1 11:1", "set/sub/part0.svm")
    for name in ("README", ".hidden", "_SUCCESS"):
        write("words", f"set/{name}")
    assert read_sets(tmp_path / "set") == [[1], [2], [10], [11]]
    assert read_sets(tmp_path / "set/**/*.svm") == [[1], [2], [10], [11]]
    assert read_sets([tmp_path / "set/part10.svm", tmp_path / "set/part?.svm"]) == [[10], [1], [2]]
    assert read_sets(write("1 5:1", "odd[1]::name")) == [[5]]


@pytest.mark.parametrize(
    ("name", "message"), [("absent", "absent: No such file"), ("*.svm", "names no data files")]
)
def test_missing_input(name, message, tmp_path):
    with pytest.raises(sh.StreamHashError, match=message):
        sh.read_libsvm(tmp_path / name)


@pytest.mark.usefixtures("either_reader")
def test_a_line_of_20_megabytes(write):
    ids = list(range(10**8, 10**8 + 1_700_000))
    assert read_sets(write(as_text([[1], ids, [2]]))) == [[1], ids, [2]]


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("last", [True, False])
@pytest.mark.usefixtures("either_reader")
def test_the_line_limit_is_exact(end, last, write):
    path = write(f"1 1:1{end}" * 40 + "1 2:1".ljust(100) + ("" if last else f"{end}1 3:1{end}"))
    assert len(read_sets(path, max_line_bytes=100)) == 42 - last
    with pytest.raises(sh.ParseError, match=r":41: the line is longer than 99 B.*--max-line-bytes"):
        read_sets(path, max_line_bytes=99, on_error="skip")


def test_an_endless_line_is_refused():
    with pytest.raises(sh.ParseError, match=r"longer than 8\.0 MiB"):
        read_sets("/dev/zero", max_line_bytes="8M")


def test_spans_share_out_the_lines_wherever_they_are_cut(write):
    content = b"1 1:1\r\n\r\n-1 22:1\r1 3:1\n\n1 4:1"
    path = write(content)

    def read(span):
        with unpacking.open_text(Source("x", str(path), len(content), span=span), Stop()) as opened:
            return opened.stream.readall()

    for cut in range(1, len(content)):
        front, back = read((0, cut)), read((cut, len(content)))
        assert front + back == content
        assert front.splitlines() + back.splitlines() == content.splitlines()


def test_a_fingerprint_sees_samples_shifts_and_the_tail(monkeypatch):
    for name, size in {"CHECKED_IN_FULL": 200, "_STRIDE": 100, "_SAMPLE": 10, "_TAIL": 30}.items():
        monkeypatch.setattr(fingerprint, name, size)
    content, seen = TEXT[:1015], fingerprint.Fingerprint()
    for start in range(0, len(content), 145):
        seen = seen.extended(fingerprint.sample_of(start, memoryview(content)[start : start + 145]))
    assert seen.is_start_of(stream := io.BytesIO(TEXT))
    assert stream.tell() == len(content)
    for at in (0, 199, 505, 1014):
        assert not seen.is_start_of(io.BytesIO(TEXT[:at] + b"?" + TEXT[at + 1 :]))
    assert not seen.is_start_of(io.BytesIO(TEXT[:950] + TEXT[951:]))
    assert not seen.is_start_of(io.BytesIO(content[:-1]))


@pytest.mark.parametrize("pattern", ["set", "set/*", "set/**"])
def test_bookkeeping_side_files_and_stores_are_not_data(pattern, write, tmp_path):
    kept = ["_col=1/part", "_mine.svm", "search.query", "train"]
    for number, name in enumerate(kept):
        write(f"1 {number}:1", f"set/{name}")
    for name in ("_temporary/0/part", "_committed_1", "_started_1", "train.weight", "a.svm.query"):
        write("7\n", f"set/{name}")
    sh.hash_files(write("1 9:1"), tmp_path / "set" / "store")
    assert read_sets(tmp_path / pattern) == [[0], [1], [2], [3]]
    assert read_sets(tmp_path / "set" / "*.weight") == [[]]


def test_an_input_without_features_is_named(write, store):
    inputs = [write("1 1:1\n"), write("1\n-1\n", "predictions.txt")]
    for read in (read_sets, lambda inputs: sh.hash_files(inputs, store)):
        with pytest.warns(
            sh.StreamHashWarning, match="no row of [^,]*predictions.txt has a feature, yet its 2"
        ):
            read(inputs)


@pytest.mark.parametrize("flags", range(0, 32, 2))
def test_a_gzip_header_split_anywhere(flags, monkeypatch):
    fields = {4: b"\3\0a\0c", 8: b"name\0", 16: b"comment\0"}
    header = b"\x1f\x8b\x08" + bytes([flags]) + bytes(6)
    header += b"".join(field for flag, field in fields.items() if flags & flag)
    header += zlib.crc32(header).to_bytes(4, "little")[: flags & 2]
    member = header + gzip.compress(b"1 1:1\n")[10:]
    for size in range(1, len(member) + len(header)):
        monkeypatch.setattr(decompression, "_INPUT_BYTES", size)
        assert (
            decompression.Decompressed(io.BytesIO(member * 2), "gzip").readall() == b"1 1:1\n" * 2
        )
