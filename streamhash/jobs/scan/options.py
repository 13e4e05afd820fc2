"""How a scan reads."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from streamhash.formats.columns import Request
from streamhash.formats.parsed import Dialect
from streamhash.formats.reading import LIBSVM, Reading
from streamhash.formats.records import request_for
from streamhash.sources.blocks import FIRST_BLOCK_BYTES, MAX_LINE_BYTES, BlockSizes
from streamhash.sources.source import Source

_BUDGET_PER_BLOCK_BYTE = 256  # as many blocks are under way, and each grows tenfold as cells


@dataclass(frozen=True)
class ScanOptions:
    threads: int = 1
    skip_bad_lines: bool = False
    values: bool = False
    label_weights: bool = False
    max_line_bytes: int = MAX_LINE_BYTES
    block_bytes: int | None = None
    line_bytes: float | None = None  # on average, if a sample has shown that
    memory: int | None = None  # the job's budget, if one is given
    batch_rows: int = 8192
    reading: Reading = LIBSVM
    required: tuple[str, ...] = ()  # the label's and the id's columns, unless they may be missing
    may_lack: frozenset[str] = frozenset()  # the features that some of several files have
    mends_odd_cells: bool = False  # a cell of another kind than its column's is missing
    dialects: Mapping[str, Dialect] = field(default_factory=dict)  # by path, of those cut in spans
    day_first: Mapping[str, bool] = field(default_factory=dict)  # by name, where that was found
    for_queries: bool = False  # the rows are scored or compared, and not stored or learned from
    is_sample: bool = False  # the job itself will tell what there is to tell about the files
    keeps_records: bool = False
    compares_records: bool = False  # then a table's row with an unknown column is a bad one
    keeps_texts: bool = False  # the rows' targets then have the `cells` of their features
    keeps_strings: bool = False  # and likewise the `strings` of their whole records
    unsearched: frozenset[str] = frozenset()  # the keys of the columns that those leave out
    takes_any_columns: bool = False  # as the job wants only the records
    keeps_fields: bool = False  # a planned table's rows then have `fields` and no ids
    tokenises: bool = True  # or else a text's row has no ids, for a job that needs none
    keeps_cells: bool = False  # in the place of the records
    in_parallel: bool = False  # compressed files, for which the handlers' results must pickle
    lanes: int = 0  # if set, so many sources are open at once, and give their blocks in turn

    def has_day_first(self, source: Source) -> bool:
        """Tell how a source writes dates like 3/2/2024."""
        if self.reading.day_first is not None:
            return self.reading.day_first
        return self.day_first.get(
            source.name, bool(self.reading.plan and self.reading.plan.day_first)
        )

    @property
    def request(self) -> Request:
        """The columns to parse."""
        return request_for(
            self.reading, self.for_queries, self.compares_records or not self.for_queries
        )

    @property
    def block_sizes(self) -> BlockSizes:
        """The size of the blocks.

        Handing a block from thread to thread costs about as much as parsing half a megabyte.
        """
        usual = min(max((64 << 20) // (self.threads + 2), 4 << 20), 8 << 20)
        if not self.reading.is_libsvm:  # ten times the work for a byte, and the memory
            usual = 2 << 20
        block_bytes = min(self.block_bytes or usual, self.max_line_bytes)
        if self.memory:
            block_bytes = min(
                block_bytes, max(self.memory // _BUDGET_PER_BLOCK_BYTE, FIRST_BLOCK_BYTES)
            )
        lines = max(self.batch_rows * 3 // 4, 1)
        first = max(round(lines * self.line_bytes), 1) if self.line_bytes else FIRST_BLOCK_BYTES
        return BlockSizes(block_bytes, lines, self.max_line_bytes, first, self.lanes > 0)
