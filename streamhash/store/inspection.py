"""Describing a store, and checking all of it."""

from typing import Any

import numpy as np

from streamhash._support.progress import progress_bar
from streamhash.errors import StoreError
from streamhash.formats.labels import as_written
from streamhash.hashing.hasher import settings_of
from streamhash.store.backends.storage import Storage
from streamhash.store.format import METADATA, SET_VALUES, Layout
from streamhash.store.view import finished_manifest, stored_view

_CLASSES_LISTED = 20


def stored_bytes(layouts: dict[str, Layout]) -> int:
    return sum(
        layout.chunks * layout.chunk_length * layout.row_bytes for layout in layouts.values()
    )


def describe(storage: Storage) -> dict[str, Any]:
    manifest, contents = finished_manifest(storage)
    view = stored_view(storage, manifest, contents)
    rows, labels = view.targets.memberships()
    classes, counts = np.unique(labels, return_counts=True)
    classes = as_written(classes, view.label_names)
    listed = (
        zip(classes.tolist(), counts.tolist(), strict=True)
        if len(classes) <= _CLASSES_LISTED
        else ()
    )
    return {
        "rows": contents.rows,
        "format_version": manifest.version,
        "hasher": settings_of(manifest.hasher),
        "reading": manifest.reading.to_json(),
        "bytes": stored_bytes(contents.arrays),
        "chunks": view.code_array.layout.chunks,
        "mean_size": float(view.sizes.mean()),
        "empty_rows": int((view.sizes == 0).sum()),
        "unlabelled_rows": contents.rows - int(np.count_nonzero(np.diff(rows, prepend=-1))),
        "distinct_labels": len(classes),
        "label_counts": [{"label": label, "rows": count} for label, count in listed],
        "label_sets": SET_VALUES in contents.arrays,
        "qids": "qids" in contents.arrays,
        "skipped_lines": contents.skipped_lines,
        "sources": [
            {
                "name": progress.name,
                "rows": progress.rows,
                "bytes": progress.bytes,
                "skipped_lines": progress.skipped_lines,
            }
            for progress in contents.sources
        ],
        "unfinished_rows": manifest.job.rows - contents.rows if manifest.job else 0,
    }


def _metadata_problem(storage: Storage, layout: Layout) -> str | None:
    """Say what is wrong with an array's Zarr metadata, if anything.

    Our reader needs only the manifest, so ask zarr what other readers would see.
    """
    import zarr
    from zarr.buffer.cpu import Buffer

    def read(document: bytes) -> object:
        array = zarr.open_array({METADATA: Buffer.from_bytes(document)}, mode="r", zarr_format=3)
        # Users may add attributes, and the first release named no dimensions.
        return array.metadata.to_dict() | {"attributes": None, "dimension_names": None}

    key = f"{layout.name}/{METADATA}"
    try:
        if read(storage.read(key)) == read(layout.metadata()):
            return None
    except (AttributeError, KeyError, OSError, TypeError, ValueError) as error:
        return f"{storage.name}/{key} is missing or damaged: {error}"
    return f"{storage.name}/{key} disagrees with the store's manifest"


def verify(storage: Storage, progress: bool = False) -> dict[str, Any]:
    """Read every chunk, and list all that is wrong."""
    manifest, contents = finished_manifest(storage)
    arrays = stored_view(storage, manifest, contents).arrays.values()
    problems = list(filter(None, (_metadata_problem(storage, array.layout) for array in arrays)))
    chunks = [(array, index) for array in arrays for index in range(array.layout.chunks)]
    with progress_bar(progress, "verifying", len(chunks), "chunk") as bar:
        for array, index in chunks:
            try:
                array.chunk(index)
            except StoreError as error:
                problems.append(str(error))
            bar.update()
    return {"ok": not problems, "rows": contents.rows, "chunks": len(chunks), "problems": problems}
