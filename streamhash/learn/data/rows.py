"""The rows that a model learns from, as blocks of columns, values, labels and weights."""

from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from streamhash._support.jit import Array
from streamhash.learn.data.columns import ColumnSet
from streamhash.learn.data.expansion import Expansion
from streamhash.learn.data.labels import Labels
from streamhash.learn.data.loaders import RowLoader, RowLoaders, shuffled
from streamhash.learn.data.matrix import BLOCK_ENTRIES, Expander, RowBlock
from streamhash.store.view import View

_RESERVE_SHARE, _RESERVE_ROWS, _RESERVE_ENTRIES = 1 / 16, 130_000, 6_000_000


def reserve_share(rows: int, row_length: float, memory: int) -> float:
    """Return the share of the rows to set aside, to be learned last."""
    affordable = min(_RESERVE_ENTRIES, memory // 64) / max(row_length, 1)
    return min(_RESERVE_SHARE, min(_RESERVE_ROWS, affordable) / rows)


class Sample(NamedTuple):
    """The rows that settings are chosen by: all of a store's, or some from all over the files."""

    view: View
    labels: Labels
    total_rows: int  # of the input, or an estimate
    is_whole: bool = True


class Block(NamedTuple):
    """Some expanded rows and their labels. It is valid until the next block is asked for."""

    features: RowBlock
    labels: Labels


class Rows(Protocol):
    """All that the online solver needs of its rows."""

    @property
    def labels(self) -> Labels:
        """The classes that are known so far, and how common they are."""

    @property
    def expansion(self) -> Expansion: ...

    @property
    def row_length(self) -> float:
        """The mean number of codes or entries."""

    def epoch(self, number: int) -> Generator[Block]:
        """Yield the rows of the pass with this number, from 1, in a random order."""

    def reserve(self) -> Generator[Block]:
        """Yield the rows that the passes have left out, which are a fair sample of them all."""


@dataclass(frozen=True)
class StoredRows:
    """A view's rows, which can also be read in any other order.

    `epoch` gives those that are `wanted`, through a `loader` and an `expander` if they are set.
    """

    view: View
    labels: Labels
    expansion: Expansion
    row_length: float
    loaders: RowLoaders
    seed: int
    columns: ColumnSet | None = None  # to which the expansion is restricted
    wanted: Array | None = None
    loader: RowLoader | None = None
    expander: Expander | None = None

    @classmethod
    def of(cls, view: View, labels: Labels, expansion: Expansion, seed: int) -> "StoredRows":
        return cls(view, labels, expansion, view.code_count() / len(view), RowLoaders(view), seed)

    @property
    def count(self) -> int:
        return len(self.view)

    @property
    def id_range(self) -> tuple[int, int] | None:
        return self.view.id_range

    def within(self, columns: ColumnSet | None) -> "StoredRows":
        return replace(self, expansion=self.expansion.within(columns), columns=columns)

    def scaled(self, scales: Array) -> "StoredRows":
        return replace(self, expansion=self.expansion.scaled(scales))

    def epoch(self, number: int) -> Generator[Block]:
        loader = self.loader or self.loaders.factory(None)()
        expander = self.expander or Expander(self.expansion, BLOCK_ENTRIES)
        wanted = np.ones(len(self.view), np.bool_) if self.wanted is None else self.wanted
        for rows, addresses in shuffled(loader, wanted, self.seed, number):
            with closing(expander.blocks(addresses)) as blocks:
                for places, block in blocks:
                    yield Block(block, self.labels.take(rows[places]))

    def reserve(self) -> Generator[Block]:
        if self.wanted is not None and not self.wanted.all():
            yield from replace(self, wanted=~self.wanted).epoch(0)
