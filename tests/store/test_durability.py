"""Modes, locks, kills and full disks: nothing is lost, and nothing half-made passes for whole."""

import errno
import fcntl
import gzip
import json
import os
import random
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import zarr
from scipy import sparse

import streamhash as sh
from streamhash.store import writer
from streamhash.store.backends.storage import open_storage
from streamhash.store.inspection import verify
from tests.helpers import ROOT, arrays, as_text, file_contents, hash_in_blocks, random_sets
from tests.store.victim import BLOCK_BYTES, HASHER

SETS = random_sets(1500)
LATE = b"1,2 qid:5 7:1\n"  # begins three more arrays


@pytest.fixture
def inputs(write):
    files = [
        as_text(SETS[:500]),
        gzip.compress(as_text(SETS[500:1000]) + LATE),
        as_text(SETS[1000:]),
    ]
    return [str(write(content)) for content in files]


@pytest.fixture
def old(write):
    return write(as_text(random_sets(300, seed=9)))


@pytest.fixture
def killed(old):
    """Run a job in a real process, and return whether SIGKILL got it at that step."""
    command = [sys.executable, "-m", "tests.store.victim", old]
    with subprocess.Popen(
        command, cwd=ROOT, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as victim:

        def killed(inputs, output, mode, step):
            print(json.dumps([inputs, str(output), mode, step]), file=victim.stdin, flush=True)
            status = int(victim.stdout.readline())
            assert status in (0, -signal.SIGKILL)
            return status != 0

        yield killed


def committed_rows(store):
    manifest = store / "zarr.json"
    job = manifest.exists() and json.loads(manifest.read_text())["attributes"]["job"]
    return job["rows"] if job else 0


def assert_same_and_tidy(store, expected):
    assert arrays(store) == arrays(expected)
    assert verify(open_storage(store))["ok"]
    assert not list(store.rglob(".*"))


@pytest.mark.slow
def test_killed_at_20_seeded_points_and_resumed(inputs, killed, tmp_path):
    sh.hash_files(inputs, whole := tmp_path / "whole", HASHER)
    rng, progress = random.Random(0), set()
    for point in range(20):
        store = tmp_path / f"store{point}"
        assert killed(inputs, store, "create", rng.randrange(220))
        progress.add(committed_rows(store))
        with pytest.raises(sh.StreamHashError, match=r"unfinished|no streamhash store"):
            sh.open_dataset(store)
        killed(inputs, store, "resume", rng.randrange(60))
        sh.hash_files(inputs, store, HASHER, mode="resume")
        assert_same_and_tidy(store, whole)
    assert len(progress) > 8


@pytest.mark.parametrize("mode", ["append", "overwrite"])
@pytest.mark.slow
def test_killed_at_every_step_of_changing_a_store(mode, old, write, killed, tmp_path):
    new = [str(write(as_text(SETS[:30]) + LATE))]
    sh.hash_files(old, before := tmp_path / "before", HASHER)
    sh.hash_files([old, *new] if mode == "append" else new, after := tmp_path / "after", HASHER)
    allowed = [sh.open_dataset(store).codes().tobytes() for store in (before, after)]
    for step in range(1000):
        store = shutil.copytree(before, tmp_path / f"store{step}")
        if not killed(new, store, mode, step):
            break
        replacement = store / ".replacement" / "zarr.json"
        if json.loads((store / "zarr.json").read_text())["attributes"]["replacing"]:
            assert json.loads(replacement.read_text())["attributes"]["complete"]
        else:
            assert sh.open_dataset(store).codes().tobytes() in allowed
        untouched = (store / "zarr.json").read_bytes() == (
            before / "zarr.json"
        ).read_bytes() and not replacement.exists()
        sh.hash_files(new, store, HASHER, mode=mode if untouched else "resume")
        assert_same_and_tidy(store, after)
    assert 30 < step < 999


@pytest.mark.parametrize(
    "failure",
    [OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)), KeyboardInterrupt()],
    ids=["full disk", "Ctrl-C"],
)
def test_a_failed_write_can_be_resumed(failure, inputs, store, tmp_path, monkeypatch):
    sh.hash_files(inputs, whole := tmp_path / "whole", HASHER)
    fsync, calls = os.fsync, []

    def failing(descriptor):
        calls.append(None)
        if len(calls) > 120:
            raise failure
        fsync(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(writer, "COMMIT_SECONDS", 0)
        patch.setattr(os, "fsync", failing)
        with pytest.raises((sh.StreamHashError, KeyboardInterrupt), match="--resume") as caught:
            hash_in_blocks(inputs, store, HASHER, BLOCK_BYTES)
    assert isinstance(failure, KeyboardInterrupt) or "No space left" in str(caught.value)
    assert 0 < committed_rows(store) < 1500
    sh.hash_files(inputs, store, mode="resume")
    assert_same_and_tidy(store, whole)


@pytest.fixture
def stopped(write, store):
    """An input whose job a bad last line has stopped."""
    path = write(as_text(SETS) + b"bad\n")
    with pytest.raises(sh.ParseError, match=":1501:"):
        hash_in_blocks(path, store, HASHER, BLOCK_BYTES)
    return path


def test_resuming_after_mending_a_bad_line_hashes_only_the_rest(stopped, store, monkeypatch):
    stopped.write_bytes(as_text(SETS) + b"1 5:1\n")
    done, append, added = committed_rows(store), writer.Writer.append, []
    monkeypatch.setattr(
        writer.Writer,
        "append",
        lambda self, packed, *rest: (added.append(len(packed)), append(self, packed, *rest)),
    )
    assert np.array_equal(
        sh.hash_files(stopped, store, mode="resume").codes(), HASHER.hash([*SETS, [5]])
    )
    assert sum(added) == 1501 - done < 200


def test_resuming_with_skip_keeps_line_numbers(stopped, store):
    with pytest.warns(sh.StreamHashWarning, match=":1501: label"):
        assert len(sh.hash_files(stopped, store, mode="resume", on_error="skip")) == 1500
    assert json.loads((store / "zarr.json").read_text())["attributes"]["skipped_lines"] == 1


@pytest.mark.parametrize(
    "edit",
    [
        lambda text: text[:150_000] + text[150_000:].replace(b":1", b":2", 1),
        lambda text: b"1 1:1\n" + text,
        lambda text: text[:1000],
    ],
)
def test_resuming_refuses_changed_input(edit, stopped, store):
    done = committed_rows(store)
    stopped.write_bytes(edit(as_text(SETS)))
    with pytest.raises(sh.StreamHashError, match=r"cannot resume: .* has changed"):
        sh.hash_files(stopped, store, mode="resume")
    assert committed_rows(store) == done


def test_an_unfinished_store_takes_only_resume_or_overwrite(stopped, old, store):
    for mode in ("create", "append"):
        with pytest.raises(sh.StreamHashError, match="unfinished"):
            sh.hash_files(old, store, mode=mode)
    with pytest.raises(sh.StreamHashError, match="k=500, not 200"):
        sh.hash_files(stopped, store, sh.MinHasher(), mode="resume")
    assert len(sh.hash_files(old, store, mode="overwrite")) == 300


def test_a_finished_store_is_left_as_it_is(old, inputs, store):
    sh.hash_files(old, store, HASHER)
    before = file_contents(store)
    assert len(sh.hash_files(old, store, mode="resume")) == 300
    refusals = {
        "create": "already exists",
        "resume": "no job to resume",
        "append": "b=4, not 8",
    }
    for mode, message in refusals.items():
        with pytest.raises(sh.StreamHashError, match=message):
            sh.hash_files(
                inputs[0], store, sh.MinHasher(200, 4 if mode == "append" else 8), mode=mode
            )
    assert file_contents(store) == before


@pytest.mark.parametrize("mode", ["create", "overwrite", "append", "resume"])
def test_other_peoples_files_are_never_touched(mode, old, write):
    kept = [
        write("mine", "folder/notes.txt"),
        write("mine", "file"),
        write('{"zarr_format": 3}', "group/zarr.json"),
    ]
    for output in (kept[0].parent, kept[1], kept[2].parent):
        with pytest.raises(sh.StreamHashError, match="not a streamhash store"):
            sh.hash_files(old, output, mode=mode)
    assert [path.read_text() for path in kept] == ["mine", "mine", '{"zarr_format": 3}']


@pytest.mark.parametrize("mode", ["append", "overwrite"])
def test_the_old_rows_outlast_a_failed_job(mode, old, write, store, tmp_path):
    sh.hash_files(old, store, HASHER)
    before = arrays(store)
    with pytest.raises(sh.ParseError):
        hash_in_blocks(write(LATE + as_text(SETS) + b"bad\n"), store, HASHER, BLOCK_BYTES, mode)
    assert arrays(store) == before
    assert len(sh.open_dataset(store)) == 300
    with pytest.warns(
        sh.StreamHashWarning, match="dropping the unfinished job|already held"
    ) as caught:
        sh.hash_files(old, store, mode="append")
    assert len(caught) == 2
    sh.hash_files([old, old], tmp_path / "twice", HASHER)
    assert_same_and_tidy(store, tmp_path / "twice")


def test_an_append_that_fails_while_finishing_is_taken_back(old, store, tmp_path, monkeypatch):
    for path in (store, before := tmp_path / "before"):
        sh.hash_files(old, path)
    replace, failures = Path.replace, [OSError(errno.ENOSPC, "No space left")]

    def failing(path, target):
        if target.match("sizes/zarr.json") and failures:
            raise failures.pop()
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", failing)
    monkeypatch.setattr(writer, "COMMIT_SECONDS", 1000)
    with pytest.raises(sh.StreamHashError, match="No space left"):
        sh.hash_files(old, store, mode="append")
    assert_same_and_tidy(store, before)


def test_a_second_writer_is_refused_until_the_first_is_killed(old, store):
    waiting = "iter(lambda: print(flush=True) or sys.stdin.read(), 0)"
    script = f"import sys, streamhash as sh; sh.hash_batches({waiting}, {str(store)!r})"
    with subprocess.Popen(
        [sys.executable, "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as first:
        first.stdout.readline()
        with (store / ".lock").open("rb") as file, pytest.raises(BlockingIOError):  # as NFS sees it
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        for mode in ("create", "overwrite", "append", "resume"):
            with pytest.raises(sh.StreamHashError, match="in use by another writer"):
                sh.hash_files(old, store, mode=mode)
        first.kill()
    assert len(sh.hash_files(old, store, mode="resume")) == 300


def test_rows_from_memory_give_the_store_that_text_gives(write, store, tmp_path):
    sh.hash_files(write("1 1:1 2:1\n-1\n2,3 4:1\n0:1\n"), whole := tmp_path / "whole")
    sh.hash_batches(sparse.csr_matrix([[0, 1, 2], [0, 0, 0]]), store, labels=[1, -1])
    sh.hash_batches([([[4]], [(2, 3)]), ([], []), ([{0}], None)], store, mode="append")
    assert_same_and_tidy(store, whole)


def test_rows_from_memory_can_be_resumed(store):
    def batches(sets, fail_at=None):
        for start in range(0, len(sets), 100):
            if start == fail_at:
                raise ConnectionError("the feed broke")
            yield sets[start : start + 100], np.ones(100)

    with pytest.raises(ConnectionError, match="the feed broke"):
        sh.hash_batches(batches(SETS, 700), store)
    assert committed_rows(store) == 700
    with pytest.raises(sh.StreamHashError, match="cannot resume"):
        sh.hash_batches(batches(SETS[::-1]), store, mode="resume")
    assert np.array_equal(
        sh.hash_batches(batches(SETS), store, mode="resume").codes(), sh.MinHasher().hash(SETS)
    )


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ([1], "2 rows but 1 labels"),
        (["a", "b"], "strings"),
        ([1, np.inf], "not finite"),
        (np.ones((2, 2)), "shape"),
    ],
)
def test_bad_labels_from_memory(labels, message, store):
    with pytest.raises(sh.StreamHashError, match=message):
        sh.hash_batches([([[1], [2]], labels)], store)
    assert not store.exists()


def test_appending_rows_that_the_store_holds_draws_a_warning(old, write, store):
    sh.hash_files(old, store)
    for again in (old, write(gzip.compress(old.read_bytes()), "copy.gz")):
        with pytest.warns(
            sh.StreamHashWarning, match=f"already held .*{again.name}, .* 300 rows twice"
        ):
            sh.hash_files(again, store, mode="append")


def test_an_append_keeps_the_users_attributes(old, write, store):
    sh.hash_files(old, store)
    group = zarr.open(store, mode="r+")
    group.attrs["owner"], group["labels"].attrs["meaning"] = "me", {"1": "spam"}
    sh.hash_files(write(LATE), store, mode="append")
    group = zarr.open(store, mode="r")
    assert (group.attrs["owner"], dict(group["labels"].attrs)) == ("me", {"meaning": {"1": "spam"}})
    assert verify(open_storage(store))["ok"]
