"""The one data file in a tar or zip archive."""

import io
import tarfile
import zipfile
from collections.abc import Iterator
from pathlib import PurePosixPath
from typing import IO, Any

from streamhash._support.display import printable
from streamhash.errors import InputError
from streamhash.sources.names import is_data
from streamhash.sources.source import MEMBER_SEPARATOR, Source, Stream

_NAMES_SHOWN = 20


def archive_of(head: bytes) -> str | None:
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return "zip"
    return "tar" if head[257:263] in (b"ustar\0", b"ustar ") and b"\0" in head[:157] else None


def _is_chosen(source: Source, name: str, names: list[str]) -> bool:
    if source.member:
        return PurePosixPath(name) == PurePosixPath(source.member)
    return is_data(name, names)


def _require_one(source: Source, names: list[str]) -> str:
    chosen = [name for name in names if _is_chosen(source, name, names)]
    if len(chosen) == 1:
        return chosen[0]
    listed = chosen or names
    listing = ", ".join(map(printable, listed[:_NAMES_SHOWN])) or "nothing"
    listing += f" and {len(listed) - _NAMES_SHOWN:,} more" if len(listed) > _NAMES_SHOWN else ""
    if not chosen:
        missing = "that file" if source.member else "a data file"
        raise InputError(f"{source.name}: the archive lacks {missing}; it holds {listing}")
    raise InputError(
        f"{source.name}: the archive holds several data files ({listing}); "
        f"choose one as '{source.name}{MEMBER_SEPARATOR}{printable(chosen[0])}'"
    )


def open_zip_member(source: Source, archive: Any) -> IO[bytes]:
    if not archive.seekable():
        raise OSError("a zip archive cannot be streamed; save it as a file, or use `unzip -p`")
    try:
        opened = zipfile.ZipFile(io.BufferedReader(archive))
        names = [entry.filename for entry in opened.infolist() if not entry.is_dir()]
        return opened.open(_require_one(source, names))
    except zipfile.BadZipFile as error:
        raise OSError(f"the zip archive is truncated or damaged ({error})") from error
    except RuntimeError as error:  # a password, or a method that Python lacks
        raise OSError(str(error).replace(", password required for extraction", "")) from error


class TarMember(Stream):
    """The data file in a tar archive.

    The archive is read in one pass, so a second data file shows only once the first has ended.
    """

    def __init__(self, source: Source, archive: Any) -> None:
        self._source, self._archive = source, archive
        self._tar = tarfile.open(fileobj=archive, mode="r|", bufsize=1 << 16)  # noqa: SIM115
        self._names: list[str] = []
        self._entries = self._files()
        entry = next(
            (entry for entry in self._entries if _is_chosen(source, entry.name, self._names)), None
        )
        self._taken = entry.name if entry else None
        self._member: Any = entry and self._tar.extractfile(entry)

    def _files(self) -> Iterator[tarfile.TarInfo]:
        for entry in self._tar:
            if entry.isfile():
                self._names.append(entry.name)
                yield entry

    def readinto(self, buffer: Any) -> int:
        if self._member and (count := self._member.readinto(buffer)):
            return int(count)
        for _ in self._entries:
            pass
        if self._tar.fileobj.tell() < self._tar.offset + tarfile.BLOCKSIZE:  # no end marker
            raise OSError("the tar archive is truncated")
        while self._archive.read(1 << 16):  # the checksum of a compressed archive comes last
            pass
        if (meant := _require_one(self._source, self._names)) != self._taken:
            raise OSError(
                f"a side file comes first; choose ARCHIVE{MEMBER_SEPARATOR}{printable(meant)}"
            )
        return 0
