"""The job on a real Dask cluster of worker processes, on loopback."""

import gzip
import os
import signal
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

import streamhash as sh
from streamhash.cli import main
from streamhash.jobs import cluster
from streamhash.store.backends.storage import open_storage
from streamhash.store.view import finished_manifest
from tests.formats.documents import WRITERS, documents
from tests.helpers import arrays, as_text, random_sets

SETS = random_sets(3000)
TEXT = as_text(SETS)


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(cluster, "MIN_PIECE_BYTES", 1000)


def finished_pieces(store):
    return {path.name: path.read_text() for path in store.glob(".pieces/*.done")}


@pytest.mark.filterwarnings("ignore:no rows in", "ignore:the store already held")
@pytest.mark.parametrize("scheme", ["fast", "sparse"])
@pytest.mark.slow
def test_the_arrays_equal_those_of_one_machine(scheme, client, write, tmp_path):
    long_line = as_text([range(30_000)])
    inputs = [
        write(b"3001 9 9\r\n" + TEXT.replace(b"\n", b"\r\n") + b"1,2 qid:4 1:1"),
        write(gzip.compress(TEXT)),
        write(""),
        write(b"1 1:1\r" + long_line + b"# only comments\r" * 3000 + b"3,4,5 2:1\r"),
        write(TEXT[:5000].rpartition(b"\n")[0].decode().encode("utf-16")),
    ]
    hasher, local, spread = sh.MinHasher(99, 7, 0, scheme), tmp_path / "local", tmp_path / "spread"
    for mode, chosen in [("create", inputs[1]), ("append", inputs), ("overwrite", inputs[::-1])]:
        sh.hash_files(chosen, local, hasher, mode=mode)
        data = sh.hash_files(chosen, spread, hasher, mode=mode, client=client)
        assert arrays(spread) == arrays(local)
        assert data.timings.hash > 0
        assert not list(spread.rglob(".*"))
    counts = [
        [
            (t.name, t.rows, t.lines, t.bytes)
            for t in finished_manifest(open_storage(path))[1].sources
        ]
        for path in (local, spread)
    ]
    assert counts[0] == counts[1]


@pytest.mark.parametrize("suffix", WRITERS)
def test_tables_are_cut_between_records(client, write, tmp_path, suffix):
    """The texts have line breaks within their quotes."""
    path = write(WRITERS[suffix](documents(2000)), f"a.{suffix}")
    sh.hash_files(path, tmp_path / "local", text="body", label="topic")
    sh.hash_files(path, tmp_path / "spread", text="body", label="topic", client=client)
    assert arrays(tmp_path / "spread") == arrays(tmp_path / "local")


def test_bad_lines_have_their_true_numbers(client, write, store):
    inputs = [write(TEXT), write(b"\n" + TEXT + b"bad\n" + TEXT + b"worse\n")]
    with pytest.raises(sh.ParseError, match="'bad'") as caught:
        sh.hash_files(inputs, store, client=client)
    assert (caught.value.path, caught.value.line) == (str(inputs[1]), 3002)
    with pytest.warns(sh.StreamHashWarning, match=r"(?s)skipped 2 .*:3002: .*:6003: "):
        assert (
            len(sh.hash_files(inputs, store, mode="resume", on_error="skip", client=client)) == 9000
        )


@pytest.mark.slow
def test_a_worker_killed_mid_job(client, write, store, tmp_path):
    inputs, victim, seen = (
        [write(TEXT) for _ in range(4)],
        next(iter(client.run(os.getpid).values())),
        [],
    )

    def kill_when_under_way():
        deadline = time.monotonic() + 120
        while len(finished_pieces(store)) < 6 and time.monotonic() < deadline:
            time.sleep(0.005)
        os.kill(victim, signal.SIGKILL)
        seen.append(len(finished_pieces(store)))

    killer = threading.Thread(target=kill_when_under_way)
    killer.start()
    sh.hash_files(inputs, store, client=client)
    killer.join()
    assert 6 <= seen[0] < 60
    sh.hash_files(inputs, tmp_path / "local")
    assert arrays(store) == arrays(tmp_path / "local")
    client.wait_for_workers(2, timeout=120)


def test_resuming_after_a_lost_client_keeps_the_finished_pieces(
    client, write, store, tmp_path, monkeypatch
):
    path, joined, used = write(TEXT), cluster.joined_layouts, set()

    def lost(*arguments):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(cluster, "joined_layouts", lost)
        with pytest.raises(KeyboardInterrupt):
            sh.hash_files(path, store, client=client)
    *kept, (unfinished, _) = finished_pieces(store).items()
    (store / ".pieces" / unfinished).unlink()
    with pytest.raises(sh.StreamHashError, match="unfinished"):
        sh.open_dataset(store)

    monkeypatch.setattr(
        cluster,
        "joined_layouts",
        lambda *arguments: (used.update(finished_pieces(store).items()), joined(*arguments))[1],
    )
    sh.hash_files(path, store, mode="resume", client=client)
    assert len(kept) == 15
    assert set(kept) < used
    sh.hash_files(path, tmp_path / "local")
    assert arrays(store) == arrays(tmp_path / "local")


def test_the_command(client, write, store, capsys):
    assert (
        main(["hash", str(write(TEXT)), "-o", str(store), "--scheduler", client.scheduler.address])
        == 0
    )
    assert capsys.readouterr().out.startswith("3,000 rows")


@pytest.mark.slow
def test_workers_read_from_and_write_to_s3(client, s3, write, store):
    s3.system.pipe_file(f"{s3.url}/input.svm", TEXT)
    sh.hash_files(
        f"{s3.url}/input.svm", f"{s3.url}/store", client=client, storage_options=s3.options
    )
    sh.hash_files(write(TEXT), store)
    assert arrays(f"{s3.url}/store", storage_options=s3.options) == arrays(store)
    assert not [key for key in s3.system.find(f"{s3.url}/store") if "/." in key]


def test_urls_that_differ_only_in_their_query_are_different_pieces(client, store):
    class Handler(BaseHTTPRequestHandler):
        def do_HEAD(self):
            self.send_response(200)
            self.send_header("Content-Length", "6")
            self.end_headers()

        def do_GET(self):
            self.do_HEAD()
            self.wfile.write(f"{self.path[-1]} 1:1\n".encode())

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        urls = [f"http://127.0.0.1:{server.server_port}/rows?part={part}" for part in range(8)]
        assert sh.hash_files(urls, store, client=client).labels.tolist() == list(range(8))
        server.shutdown()


def test_refusals(client, write, store):
    for inputs, message in [("-", "cannot read the pipe"), (write("# nothing\n" * 500), "no rows")]:
        with pytest.raises(sh.StreamHashError, match=message):
            sh.hash_files(inputs, store, client=client)
        assert not store.exists()


def test_a_task_that_fails_once_is_tried_again(client, write, store, tmp_path):
    def fail_once():
        original = cluster.fill_store

        def failing(*arguments, **options):
            cluster.fill_store = original
            raise ConnectionError("a passing fault")

        cluster.fill_store = failing

    client.run(fail_once)
    assert len(sh.hash_files(write(TEXT), store, client=client)) == 3000


@pytest.mark.slow
@pytest.mark.parametrize("form", ["svm", "jsonl"])
def test_an_object_is_fetched_little_more_than_once(form, client, s3, store, monkeypatch):
    from moto.s3.responses import S3Response

    monkeypatch.setattr(cluster, "MIN_PIECE_BYTES", 4 << 20)
    line = as_text([range(9000)]) if form == "svm" else b'{"text": "%b"}\n' % (b"word " * 999)
    rows, respond, sent = (24 << 20) // len(line), S3Response._handle_range_header, []
    s3.system.pipe_file(url := f"{s3.url}/in.{form}", line * rows)

    def counted(*arguments):
        response = respond(*arguments)
        sent.append(len(response[2]))
        return response

    monkeypatch.setattr(S3Response, "_handle_range_header", counted)
    options = {"storage_options": s3.options} | ({} if form == "svm" else {"text": "text"})
    with pytest.warns(sh.StreamHashWarning, match="same set"):
        assert len(sh.hash_files(url, store, client=client, **options)) == rows
    assert 1 <= sum(sent) / (len(line) * rows) < 1.2
