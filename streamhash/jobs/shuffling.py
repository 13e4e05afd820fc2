"""Files as sparse codes in a nearly random order, in bounded memory and with no store.

The input's parts give their blocks in turn. Each run of new rows is dealt out over the next few
steps, so that a step has rows from every part. A random share of the rows is set aside, and makes a
fair sample of the whole input once that has been read.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from streamhash._support.jit import Array
from streamhash._support.mixing import Stream, parameters, random_order
from streamhash._support.threads import identity
from streamhash.errors import ParseError
from streamhash.formats.delimited.parser import CutInQuotesError
from streamhash.formats.reading import LINE_ID
from streamhash.hashing.encoder import CpuEncoder, scheme_tables
from streamhash.hashing.entries import Entries
from streamhash.hashing.hasher import MinHasher
from streamhash.hashing.schemes import scheme_of
from streamhash.hashing.schemes.sparse import unordered_entries
from streamhash.jobs.pipeline import JobOptions, Pipeline, total_bytes
from streamhash.jobs.scan.parts import interleaved
from streamhash.jobs.tiles import TileParser, Tiles
from streamhash.rows import Batch, Targets
from streamhash.sources.progress import SourceProgress
from streamhash.sources.source import Source
from streamhash.store.addresses import entries_at, entry_addresses

T = TypeVar("T")

_STEPS = 8  # over which a run is dealt out, and for which it stays in memory
_RUN_ROWS, _RUN_ENTRIES = 24_000, 1_200_000  # about four blocks
_NEIGHBOURS = 16  # rows that stay together, so that they come from memory in one go
_BUDGET_PER_RUN_ENTRY = 256  # bytes, so that all the runs take an eighth of the budget


class CodedRows(NamedTuple):
    """Sparse rows by address, which are valid while `owners` live."""

    addresses: Array
    targets: Targets
    owners: list[Entries]

    @classmethod
    def of(cls, entries: Entries, targets: Targets) -> "CodedRows":
        return cls(entry_addresses(entries), targets, [entries])

    @classmethod
    def joined(cls, parts: Sequence["CodedRows"]) -> "CodedRows":
        return cls(
            np.concatenate([np.empty(0, np.uint64), *(part.addresses for part in parts)]),
            Targets.joined([part.targets for part in parts]),
            [owner for part in parts for owner in part.owners],
        )

    def take(self, rows: Array | slice) -> "CodedRows":
        return CodedRows(self.addresses[rows], self.targets.take(rows), self.owners)

    def shuffled(self, seed: int, together: int = _NEIGHBOURS) -> "CodedRows":
        """Return the rows in a random order, in which so many neighbours stay together."""
        count = len(self.addresses)
        firsts = random_order(seed, -(-count // together)) * together
        order = (firsts[:, None] + np.arange(together)).ravel()
        return self.take(order[order < count])


def _coder(hasher: MinHasher) -> Callable[[Batch], CodedRows]:
    encoder = CpuEncoder(hasher)
    tables = scheme_tables(hasher.scheme, hasher.k, hasher.seed, 0)

    def coded(batch: Batch) -> CodedRows:
        has_values = batch.values is not None and (batch.values != 1).any()
        if has_values or hasher.interactions or scheme_of(hasher).keeps_every_id:
            entries = encoder.encode(batch)[0]
            assert isinstance(entries, Entries)
        else:
            entries = unordered_entries(tables, batch.indptr, batch.ids, hasher.b)
        return CodedRows.of(entries, Targets.joined([batch.targets]))

    return coded


def _runs(batches: Iterable[CodedRows], most_entries: int) -> Iterator[CodedRows]:
    """Join batches into runs of about the same size."""
    run, rows, entries = list[CodedRows](), 0, 0
    for batch in batches:
        run.append(batch)
        rows += len(batch.addresses)
        entries += len(batch.owners[0].entries)
        if rows >= _RUN_ROWS or entries >= most_entries:
            yield CodedRows.joined(run)
            run, rows, entries = [], 0, 0
    yield CodedRows.joined(run)


class InterleavedFiles(ABC, Generic[T]):
    """Reads files in passes, whose parts give their blocks in turn."""

    block_bytes = 2 << 20  # fixed, since the cuts decide the order of the rows

    def __init__(
        self,
        sources: Sequence[Source],
        hasher: MinHasher,
        options: JobOptions,
    ) -> None:
        if options.scan.reading.id == LINE_ID:  # a span does not know its lines' numbers
            reading = replace(options.scan.reading, id=None)
            options = replace(options, scan=replace(options.scan, reading=reading))
        self._sources, self._hasher, self.options = sources, hasher, options
        scan = replace(options.scan, block_bytes=self.block_bytes)
        self._interleaving = interleaved(sources, scan)
        self.size = total_bytes(sources) or 0
        self.source_progress = list[SourceProgress]()

    @abstractmethod
    def _processed(self, pipeline: Pipeline) -> Generator[T]: ...

    def batches(self, on_bytes: Callable[[int], object]) -> Generator[T]:
        parts, _, scan = self._interleaving
        if self.source_progress:  # the first pass has told all about the files
            scan = replace(scan, is_sample=True)
        pipeline = Pipeline(parts, self._hasher, replace(self.options, scan=scan))
        done = 0
        try:
            with closing(self._processed(pipeline)) as batches:
                for batch in batches:
                    yield batch
                    on_bytes(pipeline.scan.bytes_done - done)
                    done = pipeline.scan.bytes_done
        except ParseError as error:
            self._raise_first_fault(error.path)
        self.source_progress = self._interleaving.by_source(pipeline.scan.source_progress)

    def _raise_first_fault(self, name: str) -> None:
        """Read a file from its top, which alone gives a bad line its true number."""
        sources = [source for source in self._sources if source.name == name]
        options = replace(self.options, scan=replace(self.options.scan, is_sample=True))
        deque(Pipeline(sources, self._hasher, options).processed(lambda: len), maxlen=0)
        raise CutInQuotesError(name)  # the file is sound, so a span did not begin with a record


class TiledFiles(InterleavedFiles[Tiles]):
    block_bytes = 3 << 20  # as the Python around the kernels costs much for so quick a pass

    def _processed(self, pipeline: Pipeline) -> Generator[Tiles]:
        make_parser = partial(TileParser, pipeline.scan.options, self._hasher)
        return pipeline.scan.run(lambda: identity, make_own_parser=make_parser)


class ShuffledFiles(InterleavedFiles[CodedRows]):
    """Every pass sets aside the same rows, `reserve_share` of them all."""

    def __init__(
        self,
        sources: Sequence[Source],
        hasher: MinHasher,
        options: JobOptions,
        *,
        seed: int,
        memory: int,
        reserve_share: float,
    ) -> None:
        super().__init__(sources, hasher, options)
        self._seed = seed
        self._reserve_share = reserve_share
        self._run_entries = min(_RUN_ENTRIES, memory // _BUDGET_PER_RUN_ENTRY)
        self.reserve = CodedRows.joined([])
        """The rows that are set aside, in a random order, once a pass has ended."""

    def _processed(self, pipeline: Pipeline) -> Generator[CodedRows]:
        return pipeline.processed(partial(_coder, self._hasher))

    def steps(self, number: int, on_bytes: Callable[[int], object]) -> Generator[CodedRows]:
        """Yield all the rows but the reserve, in the order of the pass with this number."""
        seed = self._seed ^ number << 32
        dealt = deque(list[CodedRows]() for _ in range(_STEPS))
        reserved = []
        with closing(self.batches(on_bytes)) as batches:
            for place, run in enumerate(_runs(batches, self._run_entries)):
                draws = parameters(self._seed ^ place, Stream.ROW_ORDER, len(run.addresses))
                steps = np.arange(len(draws), dtype=np.int32) // _NEIGHBOURS % _STEPS
                steps[draws < self._reserve_share * 2**64] = _STEPS
                for step, hands in enumerate(dealt):
                    hands.append(run.take(np.flatnonzero(steps == step)))
                addresses, targets, _ = run.take(np.flatnonzero(steps == _STEPS))
                reserved.append(CodedRows.of(entries_at(addresses), targets))
                yield CodedRows.joined(dealt.popleft()).shuffled(seed ^ place)
                dealt.append([])
        yield CodedRows.joined([hand for hands in dealt for hand in hands]).shuffled(seed)
        self.reserve = CodedRows.joined(reserved).shuffled(seed, together=1)
