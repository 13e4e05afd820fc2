"""The formats of a store: the arrays, their Zarr metadata, and the manifest.

The few documents are written here and not by zarr, whose import would double the start-up time and
whose defaults may change. `verify` and the tests hold them against zarr.
"""

import itertools
import json
import math
from dataclasses import dataclass, field, replace
from typing import Any

import google_crc32c
import numpy as np

from streamhash._support.annotations import check_types
from streamhash._support.checks import whole_number
from streamhash.errors import StoreError
from streamhash.formats.reading import LIBSVM, Reading, reading_from_json
from streamhash.hashing.hasher import MinHasher, settings_of
from streamhash.hashing.packing import row_bytes
from streamhash.hashing.schemes import scheme_of
from streamhash.rows import NO_QID
from streamhash.sources.fingerprint import Fingerprint
from streamhash.sources.progress import Outcome, Remark, RowStats, SourceProgress
from streamhash.store.backends.storage import Storage

NEWEST_VERSION = 6
METADATA = "zarr.json"
CHECKSUM_BYTES = 4

# Each array's type, and the value that stands for "none" in an array that is begun late.
ARRAYS: dict[str, tuple[str, int]] = {
    "codes": ("uint8", 0),
    "entries": ("uint32", 0),
    "entry_ends": ("int64", 0),
    "labels": ("float64", 0),
    "sizes": ("int64", 0),
    "weights": ("float64", 1),
    "times": ("float64", 0),
    "groups": ("int64", 0),
    "qids": ("int64", NO_QID),
    "label_set_sizes": ("int64", 0),
    "label_set_values": ("float64", 0),
    "id_sizes": ("int64", 0),
    "id_bytes": ("uint8", 0),
}
SET_VALUES = "label_set_values"
RAGGED = ("entries", SET_VALUES, "id_bytes")  # the arrays that have not one element for each row
SIZES_OF = {"label_set_sizes": SET_VALUES, "id_sizes": "id_bytes"}
_AXES = {"entries": "entry", SET_VALUES: "label", "id_bytes": "id_byte"}

_MIN_CHUNK_BYTES, _MAX_CHUNK_BYTES = 32 << 10, 32 << 20
_MOST_LENGTH = 2**48
_CHUNKS_WANTED = 16  # so the last chunk's padding adds at most a sixteenth


@dataclass(frozen=True)
class Layout:
    """How one array is cut into chunks of whole rows."""

    name: str
    row_shape: tuple[int, ...]
    length: int = 0
    chunk_length: int = 0

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(ARRAYS[self.name][0])

    @property
    def row_bytes(self) -> int:
        return math.prod(self.row_shape) * self.dtype.itemsize

    @property
    def chunks(self) -> int:
        return -(-self.length // self.chunk_length)

    def key(self, chunk: int) -> str:
        return f"{self.name}/c/{chunk}" + "/0" * len(self.row_shape)

    def chunk_length_for(self, length: float, exact: bool = False) -> int:
        """A chunk length that suits an array of about, or of exactly, this length."""
        most = max(_MAX_CHUNK_BYTES // self.row_bytes, 1)
        wanted = length / (max(math.ceil(length / most), 1) if exact else _CHUNKS_WANTED)
        return min(max(math.ceil(wanted), _MIN_CHUNK_BYTES // self.row_bytes, 1), most)

    def metadata(self, attributes: dict[str, Any] | None = None) -> bytes:
        return _document(
            node_type="array",
            shape=[self.length, *self.row_shape],
            data_type=ARRAYS[self.name][0],
            chunk_grid={
                "name": "regular",
                "configuration": {"chunk_shape": [self.chunk_length, *self.row_shape]},
            },
            chunk_key_encoding={"name": "default", "configuration": {"separator": "/"}},
            fill_value=0,
            codecs=[{"name": "bytes", "configuration": {"endian": "little"}}, {"name": "crc32c"}],
            attributes=attributes or {},
            dimension_names=[_AXES.get(self.name, "row"), "byte"][: 1 + len(self.row_shape)],
        )


def new_layout(name: str, hasher: MinHasher, length: int = 0, chunk_length: int = 0) -> Layout:
    return Layout(
        name, (row_bytes(hasher.k, hasher.b),) if name == "codes" else (), length, chunk_length
    )


def _source_progress(
    fields: dict[str, Any], stats: dict[str, Any], remarks: list[list[Any]]
) -> SourceProgress:
    id_range = stats.get("id_range") and tuple(stats["id_range"])
    counts: dict[str, Any] = stats | {
        "id_range": id_range,
        "label_names": tuple(stats.get("label_names", ())),
    }
    nested: dict[str, Any] = {
        "text": Fingerprint(**fields["text"]),
        "skipped_examples": tuple(map(tuple, fields["skipped_examples"])),
        "stats": RowStats(**counts),
        "remarks": tuple(Remark(Outcome(outcome), *rest) for outcome, *rest in remarks),
    }
    check_types(progress := SourceProgress(**fields | nested))
    return progress


@dataclass(frozen=True)
class Contents:
    """Some committed rows, and where they came from."""

    arrays: dict[str, Layout] = field(default_factory=dict)
    sources: tuple[SourceProgress, ...] = ()
    last_job: int = 0  # where the sources of the latest job start

    @property
    def rows(self) -> int:
        return self.arrays["sizes"].length if self.arrays else 0

    @property
    def skipped_lines(self) -> int:
        return sum(progress.skipped_lines for progress in self.sources)

    def to_json(self) -> dict[str, Any]:
        arrays = {
            name: {"length": layout.length, "chunk_length": layout.chunk_length}
            for name, layout in self.arrays.items()
        }
        sources = [vars(progress) | {"text": vars(progress.text)} for progress in self.sources]
        row_stats = [vars(source.pop("stats")) for source in sources]  # apart, for older readers
        remarks = [source.pop("remarks") for source in sources]
        return {
            "rows": self.rows,
            "skipped_lines": self.skipped_lines,
            "arrays": arrays,
            "sources": sources,
            "censuses": row_stats,
            "remarks": remarks,
            "last_job": self.last_job,
        }

    @classmethod
    def from_json(cls, data: dict[str, Any], hasher: MinHasher) -> "Contents":
        arrays = {
            name: new_layout(
                name,
                hasher,
                whole_number("length", sizes["length"], 0, _MOST_LENGTH),
                whole_number("chunk_length", sizes["chunk_length"], 1, _MOST_LENGTH),
            )
            for name, sizes in data["arrays"].items()
        }
        row_stats = data.get("censuses") or [{}] * len(data["sources"])
        remarks = data.get("remarks", ())
        if len(remarks) != len(row_stats):  # an older release has written or added to the store
            remarks = [[]] * len(row_stats)
        parts = zip(data["sources"], row_stats, remarks, strict=True)
        sources = tuple(itertools.starmap(_source_progress, parts))
        lengths = {layout.length for name, layout in arrays.items() if name not in RAGGED}
        codes = {"entries", "entry_ends"} if scheme_of(hasher).is_sparse else {"codes"}
        optional = {
            "weights",
            "times",
            "groups",
            "qids",
            "label_set_sizes",
            SET_VALUES,
            "id_sizes",
            "id_bytes",
        }
        complete = not arrays or set(arrays) - optional == {"labels", "sizes", *codes}
        complete &= all(
            (sizes in arrays) == (ragged in arrays) for sizes, ragged in SIZES_OF.items()
        )
        if (lengths or {0}) != {data["rows"]} or not complete:
            raise ValueError("its row count and its arrays disagree")
        return cls(arrays, sources, whole_number("last_job", data["last_job"], 0))


@dataclass(frozen=True)
class Manifest:
    """A store's metadata. Readers see `contents`, and `job` is a job that has not finished."""

    id: str
    hasher: MinHasher
    contents: Contents | None = None
    job: Contents | None = None
    writer: str | None = None  # names the run that owns `job`
    replacing: bool = False  # a finished replacement is being moved in
    foreign: dict[str, Any] = field(default_factory=dict)  # attributes that the user has added
    reading: Reading = LIBSVM

    @property
    def version(self) -> int:
        """The oldest format that can hold the store, so that older releases read what they can."""
        has_weights = any("weights" in each.arrays for each in (self.contents, self.job) if each)
        return max(
            2 if has_weights else 1,
            self.reading.format_version,
            scheme_of(self.hasher).format_version,
        )

    def attributes(self) -> dict[str, Any]:
        return {
            "format": "streamhash",
            "format_version": self.version,
            "id": self.id,
            "hasher": settings_of(self.hasher),
            "reading": self.reading.to_json(),
            "hasher_checksum": _checksum(self.id, settings_of(self.hasher), self.reading.to_json()),
            "complete": self.contents is not None,
            **(self.contents or Contents()).to_json(),
            "job": self.job and self.job.to_json(),
            "writer": self.writer,
            "replacing": self.replacing,
        }

    def document(self) -> bytes:
        return _document(node_type="group", attributes=self.foreign | self.attributes())


def _checksum(store_id: str, hasher: dict[str, Any], reading: dict[str, Any] | None) -> int:
    """Return a checksum of the settings, which shows whether they have been edited."""
    settings = [store_id, hasher, reading] if reading else [store_id, hasher]
    return int(google_crc32c.value(json.dumps(settings, sort_keys=True).encode()))


def _document(**fields: Any) -> bytes:
    return json.dumps({"zarr_format": 3, **fields}).encode()


def check_version(version: object, newest: int, name: str) -> str | None:
    """What is wrong with the format version of a store or a model, if anything."""
    if type(version) is not int or version < 1:
        return f"{name} is damaged: its format version is {version!r}"
    if version > newest:
        return (
            f"{name} has format version {version}, "
            f"newer than the {newest} that this streamhash reads; upgrade streamhash"
        )
    return None


def read_manifest(storage: Storage) -> Manifest | None:
    """The manifest, or None where there is no streamhash store."""
    try:
        document = json.loads(storage.read(METADATA))
    except (FileNotFoundError, NotADirectoryError):
        return None
    except ValueError as error:
        raise StoreError(f"{storage.name}/{METADATA} is damaged: {error}") from error
    data = document.get("attributes") if isinstance(document, dict) else None
    if not isinstance(data, dict) or data.get("format") != "streamhash":
        return None
    if problem := check_version(data.get("format_version"), NEWEST_VERSION, storage.name):
        raise StoreError(problem)
    try:
        hasher = MinHasher(**data["hasher"])
        contents = Contents.from_json(data, hasher) if data["complete"] else None
        job = data["job"] and Contents.from_json(data["job"], hasher)
        manifest = Manifest(data["id"], hasher, contents, job, data["writer"], data["replacing"])
        manifest = replace(manifest, reading=reading_from_json(data.get("reading")))
        check_types(manifest, ("id", "writer", "replacing"))
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise StoreError(f"{storage.name}/{METADATA} is damaged: {error!r}") from error
    if data.get("hasher_checksum") not in (
        None,
        _checksum(data["id"], data["hasher"], data.get("reading")),
    ):
        raise StoreError(
            f"{storage.name}/{METADATA} is damaged: its hasher is not the one it was written with"
        )
    ours = manifest.attributes()
    return replace(manifest, foreign={name: data[name] for name in data if name not in ours})
