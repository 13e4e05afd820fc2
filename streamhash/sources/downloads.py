"""Reading a remote source's bytes as they are stored, and reconnecting after a failure."""

import contextlib
import re
from collections.abc import Callable
from typing import Any, TypeVar

from streamhash._support import remote
from streamhash._support.threads import Stop
from streamhash.sources.listing import remote_stamp
from streamhash.sources.source import Source, Stream

Data = TypeVar("Data")

_FIRST_FETCH_BYTES, _FETCH_BYTES = 16 << 10, 16 << 20


class _Transfer(Stream):
    """A download that reconnects and goes on where it broke off."""

    def __init__(self, source: Source, stop: Stop) -> None:
        self._source, self._stop = source, stop
        self._position = 0

    def seekable(self) -> bool:
        return self._source.size is not None

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = offset + (0, self._position, self._source.size or 0)[whence]
        return self._position

    def _read(self, count: int) -> bytes | memoryview:
        raise NotImplementedError

    def _disconnect(self) -> None:
        raise NotImplementedError

    def _system(self) -> tuple[Any, str]:
        """Connect, after making sure that the source has not changed since the job began."""
        source = self._source
        system, path = remote.filesystem(source.path, source.storage_options)
        if source.stamp and remote_stamp(system.info(path)) != source.stamp:
            raise ValueError("it changed while it was being read")
        return remote.filesystem(source.path, source.storage_options, stored_bytes=True)

    def _retried(self, position: int, read: Callable[[], Data]) -> Data:
        failures: list[str] = []
        for delay in remote.RETRY_DELAYS:
            self._stop.wait(delay)
            self._stop.check()
            try:
                return read()
            except Exception as error:  # each back end has exceptions of its own
                self._disconnect()
                failures.append(remote.remote_reason(error))
                if not remote.is_transient(error):
                    break
        causes = "; then ".join(dict.fromkeys(failures))
        raise OSError(f"the transfer broke off after {position:,} bytes: {causes}")

    def readinto(self, buffer: Any) -> int:
        data = self._retried(self._position, lambda: self._read(len(buffer)))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)

    def close(self) -> None:
        self._disconnect()
        super().close()


class RemoteObject(_Transfer):
    """An object that is fetched in ranges, which grow for as long as it is read in order."""

    def __init__(self, source: Source, stop: Stop) -> None:
        super().__init__(source, stop)
        self._opened: tuple[Any, str] | None = None
        self._start, self._fetched = 0, b""

    def _connected(self) -> tuple[Any, str]:
        opened = self._opened = self._opened or self._system()
        return opened

    def _range(self, start: int, count: int) -> bytes:
        system, path = self._connected()
        fetched: bytes = system.cat_file(path, start=start, end=start + count)
        if len(fetched) != count:
            raise OSError(f"{count:,} bytes were asked for, and {len(fetched):,} came")
        return fetched

    def serves_threads(self) -> bool:
        """Tell whether several requests can run at once. With FTP or SFTP they cannot."""
        return bool(self._retried(0, self._connected)[0].async_impl)

    def fetch(self, start: int, count: int) -> bytes:
        """Fetch a range of bytes, without moving the stream's own position."""
        return self._retried(start, lambda: self._range(start, count))

    def _read_ahead(self, wanted: int, size: int) -> None:
        in_order = self._position == self._start + len(self._fetched)
        count = min(max(wanted, 2 * len(self._fetched) * in_order), _FETCH_BYTES)
        if span := self._source.span:
            count = min(count, span[1] - self._position)
        count = min(max(count, _FIRST_FETCH_BYTES), size - self._position)
        self._start, self._fetched = self._position, self._range(self._position, count)

    def _read(self, count: int) -> bytes | memoryview:
        size = self._source.size
        if size is None:
            raise ValueError("its size is not known")
        if self._position >= size:
            return b""
        if not 0 <= self._position - self._start < len(self._fetched):
            self._read_ahead(count, size)
        return memoryview(self._fetched)[self._position - self._start :][:count]

    def _disconnect(self) -> None:
        self._opened = None


class WebPage(_Transfer):
    """An HTTP download in one GET, which also suits servers that know no ranges.

    Only that response says where the end is: a HEAD may give a length of 0, or that of another
    encoding.
    """

    def __init__(self, source: Source, stop: Stop) -> None:
        super().__init__(source, stop)
        self._file: Any = None
        self._file_position = 0
        self._version: tuple[str, str | None] | None = None
        self._least_size = 0

    def _connect(self) -> None:
        system, url = self._system()
        headers = {"Accept-Encoding": "identity", **system.kwargs.get("headers", {})}
        if self._position:
            headers["Range"] = f"bytes={self._position}-"
        self._file = system.open(url, block_size=0, size=1, headers=headers)  # a size spares a HEAD
        self._file_position, answer = self._position, self._file.r.headers
        encoding = answer.get("Content-Encoding", "").lower().replace("identity", "")
        if encoding not in ("", "gzip", "x-gzip", "zstd"):
            raise ValueError(f"the server sends it in the encoding {encoding!r}, unasked")
        if self._position and not re.match(
            f"bytes {self._position}-", answer.get("Content-Range", "")
        ):
            raise ValueError("the server cannot send it from the middle")
        version = encoding, answer.get("ETag")
        if (self._version or version) != version:
            raise ValueError("it changed while it was being read")
        self._version = version
        if whole := re.search(r"/(\d+)$", answer.get("Content-Range", "")):
            self._least_size = int(whole[1])
        elif not encoding and not {"content-length", "transfer-encoding"} & set(
            map(str.lower, answer)
        ):
            self._least_size = self._source.size or 0  # only a closed connection marks the end

    def _read(self, count: int) -> bytes:
        if self._file is None or self._file_position != self._position:
            self._disconnect()
            try:
                self._connect()
            except Exception as error:
                if getattr(error, "status", None) == 416 and self._position >= self._least_size:
                    return b""  # the range begins at the end
                raise
        data: bytes = self._file.read(count)
        self._file_position += len(data)
        if not data and self._position < self._least_size:
            raise OSError("the connection was closed early")
        return data

    def _disconnect(self) -> None:
        file, self._file = self._file, None
        if file is not None:
            with contextlib.suppress(Exception):
                file.close()
