"""Several compressed files at once, and the blocks of one xz file."""

import gzip
import io
import lzma
import shutil
import subprocess
import threading
import time
from contextlib import closing

import numpy as np
import pytest

import streamhash as sh
from streamhash._support.threads import Stop, WorkerPool
from streamhash.jobs.scan import parallel_streams
from streamhash.sources.compressed import xz
from tests.helpers import as_text, hash_in_blocks, random_sets
from tests.jobs.test_pipeline import our_threads

SETS = random_sets(2400)
PARTS = [as_text(SETS[start : start + 400]) for start in range(0, len(SETS), 400)]


def test_later_streams_run_to_their_end_while_the_first_is_slow():
    finished = threading.Event()

    def first():
        assert finished.wait(60)
        yield -1

    def second():
        yield from range(200)
        finished.set()

    with closing(WorkerPool([lambda item: iter([item] * 5)] * 2, Stop())) as pool:
        results = list(parallel_streams.in_parallel(pool, [first(), second(), (i for i in [7])], 2))
    assert results == np.repeat([-1, *range(200), 7], 5).tolist()


def test_a_stream_waits_where_the_disk_has_no_room(monkeypatch):
    monkeypatch.setattr(parallel_streams, "_spare_disk", lambda: 0)
    made = []

    def first():
        time.sleep(0.2)
        yield len(made)

    def second():
        for item in range(200):
            made.append(item)
            yield item

    with closing(WorkerPool([lambda item: iter([item] * 5)], Stop())) as pool:
        results = list(parallel_streams.in_parallel(pool, [first(), second()], 2))
    assert results[0] < 30
    assert results[5::5] == list(range(200))


@pytest.mark.parametrize("scheme", ["fast", "sparse"])
def test_rows_keep_their_order_and_a_fault_its_turn(scheme, write, store):
    paths = [write(gzip.compress(part), f"{i}.gz") for i, part in enumerate(PARTS)]
    paths[3], hasher = write(PARTS[3]), sh.MinHasher(30, scheme=scheme)
    write(gzip.compress(PARTS[1] + b"bad\n"), "1.gz")
    write(gzip.compress(PARTS[2])[:100], "2.gz")
    with pytest.raises(sh.ParseError, match=r"1\.gz:401"):
        hash_in_blocks(paths, store, hasher, 2000, threads=6)
    write(gzip.compress(PARTS[1]), "1.gz")
    with pytest.raises(sh.StreamHashError, match=r"2\.gz: the gzip data is truncated"):
        hash_in_blocks(paths, store, hasher, 2000, "resume", threads=6)
    write(gzip.compress(PARTS[2]), "2.gz")
    data = hash_in_blocks(paths, store, hasher, 2000, "resume", threads=6)
    assert np.array_equal(data.codes(), hasher.hash(SETS))
    assert not our_threads()


def in_parallel(path):
    with io.FileIO(path) as file:
        if not (blocks := xz.find_blocks(file)):
            return None
        with xz.ParallelXz(file, blocks, 3) as stream:
            return stream.readall()


@pytest.mark.skipif(not shutil.which("xz"), reason="Python cannot write several blocks")
@pytest.mark.parametrize("check", ["crc32", "crc64", "sha256"])
def test_the_blocks_that_xz_writes(check, write):
    text, command = b"".join(PARTS), ["xz", "-1", "-T2", "--block-size=50000", f"--check={check}"]
    stream = subprocess.run(command, input=text, capture_output=True, check=True).stdout
    path = write(stream + bytes(8) + lzma.compress(b"") + lzma.compress(PARTS[0]) + bytes(4))
    with io.FileIO(path) as file:
        assert len(xz.find_blocks(file)) == -(-len(text) // 50_000) + 1
    assert in_parallel(path) == text + PARTS[0]


def test_no_damaged_byte_goes_unseen(write):
    whole = lzma.compress(PARTS[0][:300]) + lzma.compress(PARTS[1][:300])
    assert in_parallel(write(whole)) == PARTS[0][:300] + PARTS[1][:300]
    for place in range(len(whole)):
        path = write(whole[:place] + bytes([whole[place] ^ 16]) + whole[place + 1 :], "bad.xz")
        try:
            found = in_parallel(path)
        except OSError as error:
            found = None if "the xz data is damaged" in str(error) else error
        assert found is None, place


def test_a_worker_that_fails_in_a_later_stream_ends_the_job():
    def worker(item):
        yield from [1 / item] * 9

    def first():
        time.sleep(0.1)
        yield 1

    streams = [first(), (item for item in range(9))]
    with closing(WorkerPool([worker], Stop())) as pool, pytest.raises(ZeroDivisionError):
        list(parallel_streams.in_parallel(pool, streams, 2))
    assert not our_threads()
