"""The job as a whole: the same codes however it is cut up, overlap, and stopping."""

import os
import threading
import time
from contextlib import closing

import numpy as np
import pytest

import streamhash as sh
from streamhash._support.threads import Stop, WorkerPool
from streamhash.hashing.encoder import CpuEncoder
from streamhash.jobs.pipeline import limiting_stage
from streamhash.jobs.scan.options import ScanOptions
from streamhash.jobs.scan.scan import Scan
from streamhash.sources.blocks import BufferRing
from streamhash.sources.finding import find_sources
from streamhash.store.dataset import Timings
from streamhash.store.writer import Writer
from tests import reference
from tests.helpers import as_text, hash_in_blocks, random_sets

AWKWARD = (
    b"\xef\xbb\xbf1 3:1 12:0.5\r\n\r\n# c\r-1 qid:7 9:1 2:1 9:1 # x\n"
    b"2,5 123456789012:1e-3\r\n1\n0 4:0 6:2"
)


def our_threads():
    return [thread for thread in threading.enumerate() if thread.name.startswith("streamhash")]


@pytest.mark.usefixtures("either_reader")
def test_a_file_split_at_every_byte(write, tmp_path):
    path, hasher, rows = write(AWKWARD), sh.MinHasher(20, 5), reference.parse(AWKWARD)[0]
    for size in range(1, len(AWKWARD) + 2):
        data = hash_in_blocks(path, tmp_path / str(size), hasher, size, threads=1 + size % 3)
        assert np.array_equal(data.codes(), hasher.hash(row.ids for row in rows))
        assert data.label_sets == [row.labels for row in rows]
        assert data.qids.tolist() == [-(2**63), 7, -(2**63), -(2**63), -(2**63)]


@pytest.mark.usefixtures("either_reader")
def test_a_bad_line_has_its_true_number_wherever_blocks_end(write, store):
    path = write(AWKWARD + b"\r\nbad\nworse\n")
    for size in range(1, len(AWKWARD) + 12):
        with pytest.raises(sh.ParseError, match=":8: label is not a number: 'bad'"):
            hash_in_blocks(path, store / str(size), None, size)


@pytest.mark.parametrize("threads", [1, 2, 5])
@pytest.mark.parametrize(
    "hasher",
    [sh.MinHasher(), sh.MinHasher(4000, 11), sh.MinHasher(33, 4, 1, "universal", 5000, "triples")],
    ids=repr,
)
def test_the_store_holds_the_hashers_codes(threads, hasher, write, store):
    sets = random_sets(3000, size=12)
    data = sh.hash_files(
        [write(as_text(sets[:700])), write(as_text(sets[700:]))],
        store,
        hasher,
        threads=threads,
    )
    assert np.array_equal(data.codes(), hasher.hash(sets))
    assert data.labels.tolist() == [1, -1] * 1500
    assert all(seconds > 0 for seconds in vars(data.timings).values())
    assert not our_threads()


def test_reading_goes_on_during_work_but_only_into_the_ring(write, monkeypatch):
    buffers, blocks, ahead = set(), BufferRing.blocks, []

    def watched(*arguments):
        for block in blocks(*arguments):
            buffers.add(id(block.buffer))
            ahead.append(block)
            yield block

    def slow_handler(batch):
        deadline = time.monotonic() + 20
        while len(ahead) < 3 and time.monotonic() < deadline:
            time.sleep(0.01)
        return len(ahead)

    monkeypatch.setattr(BufferRing, "blocks", watched)
    scan = Scan(find_sources(write(b"1 1:1\n" * 5000)), ScanOptions(threads=1, block_bytes=600))
    read_so_far = list(scan.run(lambda: slow_handler))
    assert read_so_far[0] == 3
    assert (len(read_so_far), len(buffers)) == (50, 3)


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
@pytest.mark.parametrize(
    ("stage", "method"), [(BufferRing, "_fill"), (CpuEncoder, "encode"), (Writer, "append")]
)
def test_a_failure_in_any_stage_stops_them_all(stage, method, error, write, store, monkeypatch):
    original, calls = getattr(stage, method), []

    def failing(*arguments):
        calls.append(None)
        if len(calls) == 6:
            raise error
        return original(*arguments)

    monkeypatch.setattr(stage, method, failing)
    with pytest.raises(error):
        hash_in_blocks(write(as_text(random_sets(3000))), store, None, 1000)
    assert len(calls) < 30
    assert not our_threads()


def test_a_silent_pipe_does_not_hold_up_a_failure(tmp_path, store):
    os.mkfifo(pipe := tmp_path / "pipe")
    held_open = os.open(pipe, os.O_RDWR)
    os.write(held_open, b"bad\n" + b"1 1:1\n" * 300)
    with pytest.raises(sh.ParseError):
        hash_in_blocks(pipe, store, None, 1000)
    assert not our_threads()
    os.close(held_open)


def test_results_keep_their_order_when_workers_do_not():
    def worker(item):
        time.sleep(0.002 * (item % 4))
        yield from [item] * (item % 7)

    with closing(WorkerPool([worker] * 4, Stop())) as pool:
        results = list(pool.results(i for i in range(60)))
    assert results == [i for i in range(60) for _ in range(i % 7)]


def test_abandoning_the_reader_stops_its_threads(write):
    batches = sh.read_libsvm(write(b"1 1:1\n" * 500_000))
    next(batches)
    batches.close()
    assert not our_threads()


def test_the_limiting_stage():
    assert limiting_stage(Timings(read=3, parse=3, hash=2), threads=2) == "read"
    assert limiting_stage(Timings(read=3, parse=3, hash=2), threads=1) == "parse"
    assert limiting_stage(Timings(read=1, hash=4, write=3), threads=2) == "write"
    assert limiting_stage(Timings(read=3, parse=4), threads=8, shared_reading=True) == "parse"


@pytest.mark.parametrize("text", ["", "\n# nothing\n"])
def test_no_rows_is_an_error_that_leaves_nothing(text, write, store):
    with pytest.raises(sh.StreamHashError, match=r"no rows in .*input0"):
        sh.hash_files(write(text), store)
    assert not store.exists()


@pytest.mark.parametrize("name", ["heart_scale", "abalone"])
def test_dense_data_draws_a_warning(name, shared, store):
    with pytest.warns(sh.StreamHashWarning, match="same set.*not their values.*--scheme weighted"):
        sh.hash_files(shared / "public" / name, store)


def test_an_empty_file_among_others_is_pointed_out(write, store):
    with pytest.warns(sh.StreamHashWarning, match="no rows in [^,]*empty.svm$"):
        assert (
            len(sh.hash_files([write("1 1:1"), write("", "empty.svm"), write("1 2:1")], store)) == 2
        )


def test_integer_csv_draws_a_warning(write, store):
    with pytest.warns(sh.StreamHashWarning, match="is the input CSV"):
        sh.hash_files(write("1,5,7\n0,3,9\n"), store)
