"""Workers that read their own ranges must find just what the single reader finds."""

import os
import random
import threading

import numpy as np
import pytest

import streamhash as sh
from streamhash.jobs.scan.options import ScanOptions
from streamhash.jobs.scan.scan import Scan
from streamhash.sources import downloads, ranges, unpacking
from streamhash.sources import lines as line_ends
from streamhash.sources.finding import find_sources
from streamhash.sources.random_access import PlainBytes
from tests.helpers import as_text, hash_in_blocks, random_sets, rows_of

SETS = random_sets(2000)
TEXT = as_text(SETS)


@pytest.fixture(autouse=True)
def always_ranged(monkeypatch):
    monkeypatch.setattr(unpacking, "RANGED_BYTES", 1)


def outcome(sources, **options):
    """The rows with their lines, and then the account of the source or its error."""
    scan, rows = Scan(sources, ScanOptions(skip_bad_lines=True, **options)), []
    try:
        for found in scan.run(lambda: lambda batch: rows_of([batch])):
            rows += zip(scan.origin.lines.tolist(), found, strict=True)
    except sh.ParseError as error:
        return rows, str(error)
    (progress,) = scan.source_progress
    text = progress.text.length, progress.text.checksum
    return rows, progress.finished, progress.lines, progress.bytes, progress.skipped_examples, text


def test_random_lines_cut_anywhere(write, monkeypatch):
    rng, errors = random.Random(0), 0
    lines = ["", "# c", "bad", "1 1:1", "-1 22:1 333:2", "1" + " 7:1" * 9, "2" + " 8:1" * 12]
    for _ in range(300):
        ends = rng.choice([["\n"], ["\r\n"], ["\r"], ["\n", "\r\n", "\r"]])
        text = "".join(rng.choice(lines) + rng.choice(ends) for _ in range(rng.randint(1, 9)))
        sources = find_sources(write(text + rng.choice(lines)))
        limit = rng.choice([1000, 1000, 49, 48, 37, 36])
        monkeypatch.setattr(unpacking, "RANGED_BYTES", 2**62)
        expected = outcome(sources, max_line_bytes=limit)
        monkeypatch.setattr(unpacking, "RANGED_BYTES", 1)
        monkeypatch.setattr(ranges, "_OVERSHOOT_BYTES", rng.choice([1, 2, 9, 999]))
        monkeypatch.setattr(line_ends, "SEARCH_BYTES", rng.choice([1, 3, 999]))
        options = {"block_bytes": rng.randint(1, 40), "threads": rng.randint(1, 3)}
        assert outcome(sources, max_line_bytes=limit, **options) == expected, (text, options)
        errors += len(expected) == 2
    assert 30 < errors < 270


def test_only_the_workers_read(write, monkeypatch):
    read, readers = PlainBytes.read, set()

    def watched(*arguments):
        readers.add(threading.current_thread().name)
        read(*arguments)

    monkeypatch.setattr(PlainBytes, "read", watched)
    assert len(outcome(find_sources(write(TEXT)), block_bytes=5000, threads=2)[0]) == len(SETS)
    assert readers == {"streamhash-worker"}


@pytest.mark.parametrize(("change", "message"), [(-5000, "shrank"), (5000, "grew")])
def test_a_file_that_changes_its_size_meanwhile(change, message, write):
    path = write(TEXT * 3)
    results = Scan(find_sources(path), ScanOptions(block_bytes=1000)).run(lambda: len)
    next(results)
    os.truncate(path, 3 * len(TEXT) + change)
    with pytest.raises(sh.StreamHashError, match=f"input0.svm.* {message} while it was being read"):
        list(results)


def test_either_reader_resumes_the_others_job(write, store, monkeypatch):
    third, hasher = TEXT.index(b"\n", len(TEXT) // 3) + 1, sh.MinHasher(20)
    for mode, text, least in [("create", TEXT[:third], 1), ("resume", TEXT[:-1] + b"\n", 2**62)]:
        monkeypatch.setattr(unpacking, "RANGED_BYTES", least)
        with pytest.raises(sh.ParseError, match=f":{len(text.splitlines()) + 1}: "):
            hash_in_blocks(write(text + b"bad\n", "in.svm"), store, hasher, 5000, mode)
    monkeypatch.setattr(unpacking, "RANGED_BYTES", 1)
    data = hash_in_blocks(write(TEXT, "in.svm"), store, hasher, 5000, "resume")
    assert np.array_equal(data.codes(), hasher.hash(SETS))


def test_an_object_is_fetched_once_and_on_several_connections(s3, write, monkeypatch):
    fetch, counts, together = downloads.RemoteObject._range, [], threading.Barrier(2, timeout=20)

    def watched(remote, start, count):
        counts.append(count)
        if start in (200_000, 400_000):
            together.wait()
        return fetch(remote, start, count)

    text = TEXT + as_text([range(30_000)]) + TEXT * 3
    s3.system.pipe_file(f"{s3.url}/in.svm", text)
    monkeypatch.setattr(downloads.RemoteObject, "_range", watched)
    sources = find_sources(f"{s3.url}/in.svm", s3.options)
    assert outcome(sources, block_bytes=200_000, threads=2) == outcome(find_sources(write(text)))
    assert len(text) <= sum(counts) < 1.2 * len(text)
