"""The Dataset: hashed rows, read from memory maps as they are needed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from streamhash._support.checks import positive_number, seed_value, whole_number
from streamhash._support.files import PathLike, StorageOptions
from streamhash._support.jit import Array
from streamhash._support.mixing import random_order
from streamhash.errors import UsageError
from streamhash.formats.labels import as_written
from streamhash.hashing.hasher import MinHasher
from streamhash.store.backends.storage import Storage, open_storage
from streamhash.store.expansion import as_matrix, export
from streamhash.store.view import BATCH_CODES, View, finished_manifest, stored_view

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix


@dataclass(frozen=True)
class Timings:
    """Seconds spent in each stage, summed over its threads. The stages overlap within `wall`."""

    read: float = 0.0
    parse: float = 0.0
    hash: float = 0.0
    write: float = 0.0
    wall: float = 0.0


class CodeBatch(NamedTuple):
    codes: Array
    labels: Array
    sizes: Array


class Dataset:
    """The hashed rows of a store, or a view of some of them that copies nothing.

    `open_dataset`, `hash_files` and `hash_batches` return one. Reading from it raises a
    `StreamHashError` if a chunk of the store is damaged.

    Attributes
    ----------
    timings : Timings or None
        How long each stage took, if the dataset comes straight from a job.

    Examples
    --------
    >>> data = sh.hash_files("train.svm", "train.zarr")
    >>> train, test = data.select(k=100, b=4).split(test_fraction=0.2)
    >>> train.codes().shape, len(test), len(data[:10])
    ((240, 100), 60, 10)
    """

    def __init__(self, view: View, timings: Timings | None = None) -> None:
        self._view = view
        self.timings = timings
        """How long the job took, if this came straight from one."""

    def __len__(self) -> int:
        return len(self._view)

    def __repr__(self) -> str:
        return f"<Dataset of {len(self):,} rows, k={self.k}, b={self.b}, from {self._view.name}>"

    @property
    def hasher(self) -> MinHasher:
        """What hashed the rows. A view may use fewer codes or bits: see `k` and `b`."""
        return self._view.hasher

    @property
    def k(self) -> int:
        return self._view.k

    @property
    def b(self) -> int:
        return self._view.b

    @property
    def sizes(self) -> Array:
        """How many distinct features each row has, interactions included."""
        return self._view.sizes

    @property
    def labels(self) -> Array:
        """Each row's label, or NaN if it has none or several. If any is a name, all are strings."""
        return as_written(self._view.targets.labels, self._view.label_names)

    @property
    def label_sets(self) -> list[tuple[float, ...]] | list[tuple[str, ...]]:
        """All the labels of each row."""
        targets = self._view.targets
        return targets.label_sets(as_written(targets.memberships()[1], targets.names))

    @property
    def ids(self) -> Array | None:
        """Each row's id as a string, if the files were read with one."""
        return self._view.ids

    @property
    def qids(self) -> Array | None:
        """Query ids if any row of the store has one, with -2**63 for the rows that have none."""
        return self._view.targets.qids

    @property
    def weights(self) -> Array | None:
        """Each row's weight, if any file was read with `label_weights`."""
        return self._view.targets.weights

    def codes(self, start: int | None = None, stop: int | None = None) -> Array:
        """Read the codes of a range of rows.

        Parameters
        ----------
        start, stop : int, optional
            The bounds of the range, as in a slice. By default it has all the rows.

        Returns
        -------
        ndarray of shape (rows, k)
            They are uint8 up to 8 bits and uint16 above. Those of the sparse scheme are int32, with
            -1 in an empty bin.

        Raises
        ------
        StreamHashError
            If a chunk of the store is damaged.
        """
        return self._view.subset(slice(start, stop)).codes()

    def batches(self, rows: int | None = None) -> Iterator[CodeBatch]:
        """Read the rows in batches, in bounded memory.

        Parameters
        ----------
        rows : int, optional
            The rows in each batch. By default a batch has about four million codes.

        Returns
        -------
        iterator of (codes, labels, sizes)
            The batches, in order.

        Raises
        ------
        ValueError
            If `rows` is not positive.
        """
        rows = max(BATCH_CODES // max(self.hasher.k, 64), 1) if rows is None else rows
        parts = self._view.parts(whole_number("rows", rows, 1))
        return (CodeBatch(part.codes(), Dataset(part).labels, part.sizes) for part in parts)

    def select(self, k: int | None = None, b: int | None = None) -> "Dataset":
        """Select fewer codes or bits, without hashing again.

        Parameters
        ----------
        k, b : int, optional
            Use the first `k` codes, and the lowest `b` bits of each. By default all are used.

        Returns
        -------
        Dataset
            A view of the same rows.

        Raises
        ------
        ValueError
            If there are not so many codes or bits.
        """
        k = (
            self.k
            if k is None
            else whole_number("k, which cannot grow without hashing again,", k, 1, self.k)
        )
        b = (
            self.b
            if b is None
            else whole_number("b, which cannot grow without hashing again,", b, 1, self.b)
        )
        return Dataset(replace(self._view, k=k, b=b))

    def __getitem__(self, rows: slice | Sequence[int] | Array) -> "Dataset":
        """Select some of the rows.

        Parameters
        ----------
        rows : slice, array of int or mask
            The rows to select, in that order.

        Returns
        -------
        Dataset
            A view of those rows.

        Raises
        ------
        ValueError
            If `rows` is none of these, or a row number is out of range.
        """
        if isinstance(rows, slice):
            return Dataset(self._view.subset(rows))
        chosen = np.asarray(rows)
        if chosen.dtype == np.bool_ and chosen.shape == (len(self),):
            chosen = np.flatnonzero(chosen)
        if chosen.ndim != 1 or (chosen.size and chosen.dtype.kind not in "iu"):
            raise UsageError(
                "rows are chosen by a slice, a list of row numbers or a mask as long as the data"
            )
        if chosen.size and not -len(self) <= int(chosen.min()) <= int(chosen.max()) < len(self):
            raise UsageError(f"a row number is out of range for {len(self):,} rows")
        return Dataset(self._view.subset(chosen.astype(np.int64) % max(len(self), 1)))

    def split(self, test_fraction: float = 0.2, seed: int = 0) -> tuple["Dataset", "Dataset"]:
        """Split the rows at random into a training and a test set.

        Parameters
        ----------
        test_fraction : float, default=0.2
            The share of the rows that go to the test set.
        seed : int, default=0
            Picks the split, which is the same in every release.

        Returns
        -------
        train, test : Dataset
            Two views. Each keeps its rows in their order.

        Raises
        ------
        ValueError
            If either would be empty.
        """
        count = round(positive_number("test_fraction", test_fraction, 1) * len(self))
        if not 0 < count < len(self):
            raise UsageError(
                f"a test_fraction of {test_fraction} of {len(self):,} rows leaves one side empty"
            )
        in_test = random_order(seed_value(seed), len(self)) < count
        return self[~in_test], self[in_test]

    def to_csr(self) -> "csr_matrix":
        """Build the matrix that linear models learn from.

        Returns
        -------
        scipy.sparse.csr_matrix of shape (rows, k * 2**b)
            Code j sets column `j * 2**b + code` to `1 / sqrt(k)`. An empty row is all zeros, and a
            row of the sparse scheme has its values, scaled to unit norm.

        Raises
        ------
        StreamHashError
            If a chunk of the store is damaged.
        """
        return as_matrix(self._view)

    def to_libsvm(self, path: PathLike) -> None:
        """Write the rows of `to_csr` as LibSVM text in bounded memory, as `export` does.

        Parameters
        ----------
        path : path
            The file to write, or "-" for standard output. It appears whole or not at all, and is
            compressed if its name says so. Its columns count from 1, as LIBLINEAR wants them.

        Raises
        ------
        StreamHashError
            If a chunk of the store is damaged, or the file cannot be written.
        """
        export(self._view, path)


def view_of(data: Dataset) -> View:
    if not isinstance(data, Dataset):
        raise UsageError(
            f"expected a Dataset from open_dataset or hash_files, not {type(data).__name__}"
        )
    return data._view


def open_view(storage: Storage) -> View:
    return stored_view(storage, *finished_manifest(storage))


def open_dataset(path: PathLike, *, storage_options: StorageOptions = None) -> Dataset:
    """Open a finished store.

    Parameters
    ----------
    path : path
        The store's folder or URL.
    storage_options : mapping, optional
        Options for fsspec, where a path is a URL.

    Returns
    -------
    Dataset
        Its rows, which are read only as they are needed.

    Raises
    ------
    StreamHashError
        If there is no store, or it is unfinished, damaged or of a newer format.

    Examples
    --------
    >>> _ = sh.hash_files("train.svm", "train.zarr")
    >>> sh.open_dataset("train.zarr")
    <Dataset of 300 rows, k=500, b=8, from train.zarr>
    """
    return Dataset(open_view(open_storage(path, storage_options)))
