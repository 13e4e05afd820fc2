"""FTP, SFTP and a mock of Google's storage, each started here on loopback."""

import asyncio
import gzip
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import fsspec.asyn
import pytest

from tests.helpers import as_text, random_sets, read_sets

SETS = random_sets(2000)
TEXT = as_text(SETS)
LOGIN = {"username": "me", "password": "secret"}


@pytest.fixture
def folder(write, tmp_path):
    write(as_text(SETS[:900]), "set/a.svm")
    write(gzip.compress(as_text(SETS[900:])), "set/b.gz")
    return tmp_path


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::RuntimeWarning")
def test_a_folder_over_ftp(folder, monkeypatch):
    from pyftpdlib.authorizers import DummyAuthorizer
    from pyftpdlib.handlers import FTPHandler
    from pyftpdlib.servers import FTPServer

    monkeypatch.chdir(folder)  # the server changes it
    authorizer, done = DummyAuthorizer(), threading.Event()
    authorizer.add_user("me", "secret", str(folder))
    server = FTPServer(("127.0.0.1", 0), type("Handler", (FTPHandler,), {"authorizer": authorizer}))

    def serve():
        while not done.is_set():
            server.serve_forever(0.01, blocking=False, handle_exit=False)
        server.close_all()

    thread = threading.Thread(target=serve)
    thread.start()
    try:
        assert read_sets(f"ftp://me:secret@127.0.0.1:{server.address[1]}/set") == SETS
    finally:
        done.set()
        thread.join()


@pytest.mark.filterwarnings("ignore::cryptography.utils.CryptographyDeprecationWarning")
def test_a_folder_over_sftp(folder):
    import asyncssh

    class Server(asyncssh.SSHServer):
        def password_auth_supported(self):
            return True

        def validate_password(self, username, password):
            return {"username": username, "password": password} == LOGIN

    async def listen():
        keys = [asyncssh.generate_private_key("ssh-ed25519")]
        return await asyncssh.listen(
            "127.0.0.1", 0, server_factory=Server, server_host_keys=keys, sftp_factory=True
        )

    server = asyncio.run_coroutine_threadsafe(listen(), fsspec.asyn.get_loop()).result()
    options = LOGIN | {"look_for_keys": False, "allow_agent": False}
    assert (
        read_sets(f"sftp://127.0.0.1:{server.get_port()}{folder}/set", storage_options=options)
        == SETS
    )
    fsspec.asyn.get_loop().call_soon_threadsafe(server.close)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_an_encoded_object_in_google_storage():
    from gcsfs.core import GCSFileSystem

    # The plain class with no token talks to `endpoint_url` alone.
    fsspec.register_implementation("gs", GCSFileSystem, clobber=True)
    stored = gzip.compress(TEXT)
    entry = {
        "bucket": "b",
        "name": "a",
        "size": len(stored),
        "contentEncoding": "gzip",
        "etag": "1",
    }

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            body = json.dumps(entry | {"kind": "storage#object"}).encode()
            self.send_response(200)
            if "alt=media" in self.path:
                first, last = map(int, self.headers["Range"].removeprefix("bytes=").split("-"))
                body = stored[first : last + 1]
                self.send_header("Content-Encoding", "gzip")
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        options = {
            "token": "anon",
            "project": "test",
            "endpoint_url": f"http://127.0.0.1:{server.server_port}",
        }
        assert read_sets("gs://b/a", storage_options=options) == SETS
        server.shutdown()
