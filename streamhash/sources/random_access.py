"""The bytes of a plain file or object, which any thread may read at any place."""

import io
import os
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager

from streamhash._support.display import reason
from streamhash.errors import InputError
from streamhash.sources.downloads import RemoteObject
from streamhash.sources.source import Source

_CONNECTIONS = 16


class PlainBytes:
    """Random access to the bytes from `first` to `stop`. Offsets count from `first`."""

    def __init__(self, name: str, first: int, stop: int) -> None:
        self._name, self._first, self.size = name, first, stop - first

    def prefetch(self, start: int, stop: int) -> None:
        """Start to fetch these bytes, without waiting. Ranges are asked for in order."""

    def forget(self, stop: int) -> None:
        """Release the bytes before `stop`, which will not be read again."""

    def _read_some(self, target: memoryview, position: int) -> int:
        raise NotImplementedError

    def read(self, target: memoryview, offset: int) -> None:
        try:
            while target:
                if not (count := self._read_some(target, self._first + offset)):
                    raise OSError("the file shrank while it was being read")
                target, offset = target[count:], offset + count
        except OSError as error:
            raise InputError(f"cannot read {self._name}: {reason(error)}") from error


class _FileBytes(PlainBytes):
    """A local file. It needs no prefetching, since the system's own read-ahead is quicker."""

    def __init__(self, name: str, file: io.FileIO, span: tuple[int, int] | None) -> None:
        self._file = file
        self._whole_size = os.fstat(file.fileno()).st_size
        super().__init__(name, *(span or (0, self._whole_size)))

    def _read_some(self, target: memoryview, position: int) -> int:
        count = os.preadv(self._file.fileno(), [target], position)
        if position + count == self._whole_size < os.fstat(self._file.fileno()).st_size:
            raise OSError("the file grew while it was being read")  # its last line may be partial
        return count


class _ObjectBytes(PlainBytes):
    """A remote object. Each range is fetched once, though two workers may need it."""

    def __init__(self, name: str, remote: RemoteObject, first: int, stop: int) -> None:
        super().__init__(name, first, stop)
        self._remote = remote
        self._pool = ThreadPoolExecutor(_CONNECTIONS, "streamhash-fetcher")
        self._ranges: list[tuple[range, Future[bytes]]] = []  # replaced whole, as others read it

    def prefetch(self, start: int, stop: int) -> None:
        if wanted := range(self._first + start, self._first + stop):
            fetched = self._pool.submit(self._remote.fetch, wanted.start, len(wanted))
            self._ranges = [*self._ranges, (wanted, fetched)]

    def forget(self, stop: int) -> None:
        self._ranges = [each for each in self._ranges if each[0].stop > self._first + stop]

    def _read_some(self, target: memoryview, position: int) -> int:
        for held, fetched in self._ranges:
            if position in held:
                data = memoryview(fetched.result())[position - held.start :][: len(target)]
                break
        else:
            data = memoryview(self._remote.fetch(position, len(target)))
        target[: len(data)] = data
        return len(data)

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)


@contextmanager
def plain_bytes(
    source: Source, raw: object, span: tuple[int, int] | None = None
) -> Iterator[PlainBytes | None]:
    """Yield random access to a source or a span of it, or None if it serves only one reader."""
    if isinstance(raw, io.FileIO):
        yield _FileBytes(source.name, raw, span)
    elif isinstance(raw, RemoteObject) and raw.serves_threads():
        with closing(_ObjectBytes(source.name, raw, *(span or (0, source.size or 0)))) as text:
            yield text
    else:
        yield None
