"""Object storage and HTTP, against servers that the tests start on loopback."""

import gzip
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest

import streamhash as sh
from streamhash.cli import main
from streamhash.sources import fetching
from streamhash.store.storage import open_storage
from streamhash.store.transaction import begin
from tests.helpers import arrays, as_text, read_sets, topical_sets
from tests.sources.test_sources import zip_of

SETS, LABELS = topical_sets(4000)
SETS = [sorted(set(row)) for row in SETS]
TEXT = as_text(SETS, LABELS)


@pytest.mark.slow
def test_from_s3_to_s3_and_then_training(s3, write, store, capsys):
    options, url = {"storage_options": s3.options}, f"{s3.url}/store.zarr"
    files = {
        "part10": zip_of({"data": TEXT}),
        "part9": gzip.compress(TEXT[: TEXT.index(b"\n") + 1]),
        "README": b"words",
    }
    s3.system.pipe({f"{s3.url}/in/{name}": content for name, content in files.items()})
    local = [write(files["part9"]), write(files["part10"])]
    for mode, inputs in [("create", "in"), ("overwrite", "in/part*"), ("append", "in/")]:
        sh.hash_files(f"{s3.url}/{inputs}", url, mode=mode, **options)
        sh.hash_files(local, store, mode=mode)
        assert arrays(url, **options) == arrays(store)
    data = sh.open_dataset(url, **options)
    assert np.array_equal(sh.train(data).weights, sh.train(sh.open_dataset(store)).weights)
    assert sh.train(data.select(b=4), tol=10, memory="4M").score(data) > 0.85

    s3.system.pipe_file(f"{url}/labels/c/0", s3.system.cat_file(f"{url}/labels/c/0")[::-1])
    s3.system.rm_file(f"{url}/codes/c/0/0")
    assert main(["verify", url, "--json", "--storage-options", json.dumps(s3.options)]) == 1
    assert [
        problem.partition(".zarr/")[2][:21]
        for problem in json.loads(capsys.readouterr().out)["problems"]
    ] == ["codes/c/0/0 is missin", "labels/c/0 is damaged"]


def test_resuming_and_refusals_on_s3(s3):
    options, source, url = {"storage_options": s3.options}, f"{s3.url}/input", f"{s3.url}/store"
    s3.system.pipe_file(source, TEXT + b"bad\n")
    with pytest.raises(sh.ParseError, match=r"(?s)s3://.*/input:4001.*--resume"):
        sh.hash_files(source, url, **options)
    s3.system.pipe_file(source, TEXT)
    assert np.array_equal(
        sh.hash_files(source, url, mode="resume", **options).codes(), sh.MinHasher().hash(SETS)
    )
    with pytest.raises(sh.StreamHashError, match="not a streamhash store"):
        sh.hash_files(source, s3.url, mode="overwrite", **options)
    with pytest.raises(sh.StreamHashError, match=r"cannot read s3://.*absent"):
        sh.hash_files(f"{s3.url}/absent", url, mode="append", **options)


def test_a_displaced_writer_stops_at_its_next_commit(s3):
    storage = open_storage(f"{s3.url}/store", s3.options)
    with begin(storage, None, "create") as first, begin(storage, None, "resume") as second:
        with pytest.raises(sh.StreamHashError, match="taken over"):
            first.commit(first.job)
        second.commit(second.job)


@pytest.fixture
def serve(monkeypatch):
    """Serve TEXT, breaking off halfway through the first `drops` responses."""
    monkeypatch.setattr(fetching, "_RETRY_DELAYS", (0, 0, 0))
    servers = []

    def serve(drops, ranges=True, length=True, changes=False):
        class Handler(BaseHTTPRequestHandler):
            def do_HEAD(self):
                self.respond()

            def do_GET(self):
                nonlocal drops
                body, drops = self.respond(), drops - 1
                self.wfile.write(body[: len(body) // 2] if drops >= 0 else body)

            def respond(self):
                start, stop = 0, len(TEXT)
                if partial := ranges and self.headers["Range"]:
                    first, last = partial.removeprefix("bytes=").split("-")
                    start, stop = int(first), min(int(last) + 1, stop)
                self.send_response(206 if partial else 200)
                self.send_header("ETag", str(changes and drops))
                if partial:
                    self.send_header("Content-Range", f"bytes {start}-{stop - 1}/{len(TEXT)}")
                if length or self.command == "HEAD":
                    self.send_header("Content-Length", str(stop - start))
                self.end_headers()
                return TEXT[start:stop]

            def log_message(self, *arguments):
                pass

        servers.append(ThreadingHTTPServer(("127.0.0.1", 0), Handler))
        threading.Thread(target=servers[-1].serve_forever, args=(0.01,)).start()
        return f"http://127.0.0.1:{servers[-1].server_port}/data.svm?token=secret"

    yield serve
    for server in servers:
        server.shutdown()
        server.server_close()


@pytest.mark.parametrize(
    "server",
    [{"drops": 0, "ranges": False}, {"drops": 1}, {"drops": 2}, {"drops": 1, "length": False}],
)
def test_a_dropped_connection_is_resumed(server, serve):
    assert read_sets(serve(**server)) == SETS


@pytest.mark.parametrize(
    "server", [{"drops": 99}, {"drops": 1, "ranges": False}, {"drops": 1, "changes": True}]
)
def test_or_else_it_is_an_error(server, serve, store):
    with pytest.raises(sh.StreamHashError, match=r"data\.svm: the transfer broke off"):
        sh.hash_files(serve(**server), store)
    with pytest.raises(sh.StreamHashError):
        sh.open_dataset(store)


def test_a_sparse_store_on_s3_from_train(s3, write):
    s3.system.pipe_file(source := f"{s3.url}/input", TEXT)
    model = sh.train(source, store=f"{s3.url}/store", storage_options=s3.options)
    data = sh.open_dataset(f"{s3.url}/store", storage_options=s3.options)
    assert np.array_equal(
        model.decision_function(data), sh.train(write(TEXT)).decision_function(SETS)
    )
