"""Object storage and HTTP, against servers that the tests start on loopback."""

import gzip
import itertools
import json
import threading
import traceback
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest

import streamhash as sh
from streamhash._support import remote
from streamhash.cli import main
from streamhash.store.backends import locks
from streamhash.store.backends.storage import open_storage
from streamhash.store.transaction import begin
from tests.helpers import arrays, as_text, read_sets, topical_sets
from tests.sources.test_sources import zip_of

SETS, LABELS = topical_sets(4000)
SETS = [sorted(set(row)) for row in SETS]
TEXT = as_text(SETS, LABELS)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the store already held")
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


@pytest.mark.slow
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


def test_a_second_writer_is_refused_until_the_first_falls_silent(s3, write, monkeypatch):
    monkeypatch.setattr(locks, "RENEW_SECONDS", 0.1)
    url, options = f"{s3.url}/store", {"storage_options": s3.options}
    with begin(open_storage(url, s3.options), None, "create") as first:
        with pytest.raises(sh.StreamHashError, match="in use by another writer"):
            sh.hash_files(write(TEXT), url, mode="resume", **options)
        assert not first.storage.create(".lock/1", b"another")
        monkeypatch.setattr(locks, "_is_renewed", lambda *_: False)
        with begin(open_storage(url, s3.options), None, "resume") as second:
            with pytest.raises(sh.StreamHashError, match="taken over"):
                first.commit(first.job)
            second.commit(second.job)
    monkeypatch.undo()
    monkeypatch.setattr(locks, "RENEW_SECONDS", 0.02)
    s3.system.pipe_file(f"{url}/.lock/7", b"left by a writer that was killed")
    assert len(sh.hash_files(write(TEXT), url, mode="resume", **options)) == 4000
    assert not s3.system.find(f"{url}/.lock")


def test_brackets_in_a_name_are_no_pattern(s3, write):
    options = {"storage_options": s3.options}
    s3.system.pipe_file(f"{s3.url}/a[1].svm", b"1 1:1\n")
    s3.system.pipe_file(f"{s3.url}/a1.svm", b"1 2:1\n")
    assert read_sets(f"{s3.url}/a[1].svm", **options) == [[1]]
    assert read_sets(f"{s3.url}/a[12].svm", **options) == [[2]]
    for name in ("q1", "q[1]"):
        sh.hash_files(write(TEXT), f"{s3.url}/{name}", **options)
    before = s3.system.find(f"{s3.url}/q1")
    sh.hash_files(write("1 1:1\n"), f"{s3.url}/q[1]", mode="overwrite", **options)
    assert s3.system.find(f"{s3.url}/q1") == before
    assert len(s3.system.find(f"{s3.url}/q[1]")) == 7


@pytest.mark.parametrize("name", ["in", "in/", "in/*", "in/**"])
@pytest.mark.slow
def test_a_prefix_is_read_like_a_folder(name, s3):
    options, bucket = {"storage_options": s3.options}, s3.url.removeprefix("s3://")
    for marker in ("in/", "in/_col=1/", "in/store/", "in/sub_$folder$"):
        s3.system.call_s3("put_object", Bucket=bucket, Key=marker, Body=b"")
    for key in ("_col=1/a.svm", "_temporary/0/a.svm", "_committed_7", "_col=1/a.svm.query"):
        s3.system.pipe_file(f"{s3.url}/in/{key}", b"1 1:1\n")
    for mode in ("create", "overwrite"):
        assert (
            len(sh.hash_files(f"{s3.url}/{name}", f"{s3.url}/in/store", mode=mode, **options)) == 1
        )
    with pytest.raises(sh.StreamHashError, match="is a Zarr store"):
        read_sets(f"{s3.url}/in/store", **options)


@pytest.fixture
def serve(monkeypatch):
    """Serve a body, breaking off halfway through the first `drops` responses."""
    monkeypatch.setattr(remote, "RETRY_DELAYS", (0, 0, 0))
    servers = []

    def serve(
        drops=0,
        ranges=True,
        length=True,
        changes=False,
        get=TEXT,
        head=None,
        busy=0,
        path="/data.svm?token=a%2Fhush",
    ):
        """`get` and `head` are the bodies that each describes. A gzipped one is sent as encoded."""

        class Handler(BaseHTTPRequestHandler):
            def do_HEAD(self):
                self.respond(get if head is None else head)

            def do_GET(self):
                nonlocal drops
                body = self.respond(get)
                drops -= 1
                self.wfile.write(body[: len(body) // 2] if drops >= 0 else body)

            def refuse(self, status, **headers):
                self.send_response(status)
                for name, value in {"Content-Length": "0", **headers}.items():
                    self.send_header(name, value)
                self.end_headers()
                return b""

            def respond(self, body):
                nonlocal busy
                if (busy := busy - 1) >= 0:
                    return self.refuse(503)
                if self.path == "/moved":
                    return self.refuse(302, Location="/data.svm?token=a%2Fhush")
                if self.path != "/data.svm?token=a%2Fhush":
                    return self.refuse(403 if "data" in self.path else 404)
                start, stop = 0, len(body)
                if partial := ranges and self.headers["Range"]:
                    start = int(partial.removeprefix("bytes=").partition("-")[0])
                self.send_response(206 if partial else 200)
                self.send_header("ETag", str(changes and drops))
                if body.startswith(b"\x1f\x8b"):
                    self.send_header("Content-Encoding", "gzip")
                if partial:
                    self.send_header("Content-Range", f"bytes {start}-{stop - 1}/{stop}")
                if length or self.command == "HEAD":
                    self.send_header("Content-Length", str(stop - start))
                self.end_headers()
                return body[start:]

            def log_message(self, *arguments):
                pass

        servers.append(ThreadingHTTPServer(("127.0.0.1", 0), Handler))
        threading.Thread(target=servers[-1].serve_forever, args=(0.01,)).start()
        return f"http://me:hush@127.0.0.1:{servers[-1].server_port}{path}"

    yield serve
    for server in servers:
        server.shutdown()
        server.server_close()


SECRET = "hush"
GZIPPED = gzip.compress(TEXT)
WHOLE = {
    "no ranges": {"ranges": False},
    "dropped": {"drops": 1},
    "dropped twice": {"drops": 2},
    "dropped, no length": {"drops": 1, "length": False},
    "encoded": {"get": GZIPPED},
    "only the GET encoded": {"get": GZIPPED, "head": TEXT},
    "only the HEAD encoded": {"head": GZIPPED},
    "a HEAD that is too short": {"head": TEXT[:99]},
    "a HEAD of length 0": {"head": b""},
    "busy at first": {"busy": 3},
    "redirected": {"path": "/moved"},
    "zip": {"get": zip_of({"data": TEXT})},
}


@pytest.mark.parametrize("server", WHOLE)
def test_all_the_rows_come_over_http(server, serve):
    assert read_sets(serve(**WHOLE[server])) == SETS


@pytest.mark.parametrize(
    ("server", "message"),
    [
        ({"drops": 99}, "the transfer broke off"),
        ({"drops": 1, "ranges": False, "length": False}, "cannot send it from the middle"),
        ({"drops": 1, "changes": True}, "changed while"),
        ({"get": GZIPPED[: len(GZIPPED) // 2]}, "gzip data is truncated"),
        ({"get": GZIPPED, "drops": 99, "length": False}, "gzip data is truncated"),
        ({"path": "/data.svm?token=hush"}, "the server said 403"),
        ({"path": "/other?token=hush"}, "the server said 404"),
        ({"busy": 99}, "the server said 503"),
    ],
    ids=itertools.count(),
)
def test_or_else_it_is_an_error_without_secrets(server, message, serve, store):
    url = serve(**server)
    with pytest.raises(sh.StreamHashError, match=message) as caught:
        sh.hash_files(url, store)
    assert SECRET not in "".join(traceback.format_exception(caught.value))
    with pytest.raises(sh.StreamHashError):
        sh.open_dataset(store)


def test_one_set_of_options_serves_an_http_input_and_an_s3_output(serve, s3):
    headers = {"headers": {"X-Test": "1"}}
    for name, options in [
        ("flat", s3.options | headers),
        ("nested", {"s3": s3.options, "https": headers}),
    ]:
        assert len(sh.hash_files(serve(), f"{s3.url}/{name}", storage_options=options)) == 4000


def test_a_sparse_store_on_s3_from_train(s3, write):
    s3.system.pipe_file(source := f"{s3.url}/input", TEXT)
    model = sh.train(source, store=f"{s3.url}/store", storage_options=s3.options)
    data = sh.open_dataset(f"{s3.url}/store", storage_options=s3.options)
    assert np.array_equal(
        model.decision_function(data), sh.train(write(TEXT)).decision_function(SETS)
    )
