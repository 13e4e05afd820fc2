"""From a block of any format but LibSVM to rows of feature ids."""

from collections.abc import Iterator

from streamhash.features.table import batch_of
from streamhash.features.tokens import tokenise
from streamhash.formats.data_file import records_of
from streamhash.formats.detection import Dialect
from streamhash.formats.ngrams import parse_ngrams
from streamhash.formats.parsed import BlockReport, ParsedRows, TextRecords
from streamhash.formats.reading import Reading
from streamhash.rows import Batch
from streamhash.sources.blocks import Block


def rows_of(
    block: Block, reading: Reading, dialect: Dialect, report: BlockReport
) -> Iterator[ParsedRows]:
    """Yield the block's rows. Records that cannot become rows are entered in `report`."""
    for records in records_of(block, reading, dialect, report):
        if isinstance(records, TextRecords):
            arrays = tokenise(records.texts, parse_ngrams(reading.tokens))
            yield ParsedRows(Batch(*arrays, records.targets), records.lines, records.raw)
        else:
            batch, faults = batch_of(records.columns, len(records.lines), reading, dialect.decimal)
            yield report.without(ParsedRows(batch, records.lines, records.raw), faults)
