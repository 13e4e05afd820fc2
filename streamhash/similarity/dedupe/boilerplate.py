"""Finding the lines that many otherwise different records have.

The lines of an article that is copied a hundred times are common too. So a record vouches for its
common lines only if a fair share of it is its own, which its shingles tell, and copies of one
record vouch once. A line is boilerplate if many records vouch for it.
"""

from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, closing
from typing import NamedTuple

import numpy as np

from streamhash._support.checks import warn
from streamhash._support.counting import KeyCounts, places_in
from streamhash._support.jit.compiler import Array
from streamhash._support.mixing import mix_array
from streamhash._support.spill import SpillFile
from streamhash.formats.cells import Cells, CellTable, decoded
from streamhash.formats.columns import listed
from streamhash.rows import Batch, offsets
from streamhash.similarity.dedupe.lines import lines_in, sampled_shingles, without_lines

MODES = ("keep", "ignore", "strip")
# How many records count as many. That grows with the corpus, in which chance repeats more.
_LEAST_MANY = 8
_MOST_MANY = 100
_ROWS_PER_MANY = 400
_OWN_SHARE, _LEAST_OWN = 0.1, 3  # of a record's sampled shingles
_VOUCHING_SHARE = 0.1  # of the records that have a line
_LINES_SHOWN, _LETTERS_SHOWN = 5, 100
_MUCH = 0.1  # of the text
_LAST_KEY = np.uint64(2**64 - 1)


class LineSketch(NamedTuple):
    """What is counted of some records."""

    rows: Array  # of each line
    lines: Array
    bounds: Array  # of each record's shingles
    shingles: Array


class CommonLine(NamedTuple):
    records: int
    text: str


def _all_texts(table: CellTable) -> Cells:
    return Cells.at(table.starts.ravel(), table.stops.ravel(), table.data)


def line_sketch(table: CellTable) -> LineSketch:
    texts, width = _all_texts(table), table.starts.shape[1]
    lines = lines_in(texts)
    bounds, shingles = sampled_shingles(texts)
    return LineSketch(lines.texts // width, lines.keys, bounds[::width], shingles)


class Boilerplate(NamedTuple):
    keys: Array  # of its lines, in ascending order
    counts: Array  # of the records that have each
    commonest: Array  # the places of the few that are shown

    def _has(self, keys: Array) -> Array:
        return places_in(self.keys, keys) >= 0

    def ignored_in(self, table: CellTable) -> tuple[CellTable, dict[int, CommonLine]]:
        """Return cells without these lines, and by their keys those of the commonest they had."""
        texts = _all_texts(table)
        lines = lines_in(texts)
        shown = {}
        for place in self.commonest:
            for line in np.flatnonzero(lines.keys == self.keys[place])[:1]:
                text = decoded(texts.data[lines.starts[line] : lines.stops[line]].tobytes()).strip()
                shown[int(self.keys[place])] = CommonLine(
                    int(self.counts[place]), text[:_LETTERS_SHOWN]
                )
        starts, stops, data = without_lines(texts, lines, self._has(lines.keys))
        shape = table.starts.shape
        return CellTable.at(starts.reshape(shape), stops.reshape(shape), table.forms, data), shown

    def stripped(self, texts: Sequence[bytes]) -> list[bytes]:
        lines = lines_in(cells := Cells.of(texts))
        return list(map(without_lines(cells, lines, self._has(lines.keys)).raw, range(len(texts))))


def _signatures(sketch: LineSketch, common: Array) -> Array:
    """Return each record's least own shingle, or the last key if it has too few of its own."""
    sizes = np.diff(sketch.bounds)
    is_own = places_in(common, sketch.shingles) < 0
    own = np.diff(offsets(is_own)[sketch.bounds])
    keys = np.append(np.where(is_own, sketch.shingles, _LAST_KEY), _LAST_KEY)
    least = mix_array(np.minimum.reduceat(keys, sketch.bounds[:-1]))
    return np.where(own >= np.maximum(_OWN_SHARE * sizes, _LEAST_OWN), least, _LAST_KEY)


def _at_least(counts: KeyCounts, least: int) -> Array:
    return np.concatenate([keys[found >= least] for keys, found in counts.parts()])


def _vouched_for(
    sketches: Iterable[LineSketch], lines: Array, shingles: Array, vouchers: KeyCounts
) -> tuple[Array, Array]:
    """Count the records that have each of the common lines, and the distinct ones that vouch."""
    records, vouching = np.zeros((2, len(lines)), np.int64)
    bits = np.uint64(len(lines).bit_length())  # a voucher's key has its line's place at the top
    rest = np.uint64(64) - bits
    for sketch in sketches:
        places = places_in(lines, sketch.lines)
        pairs = np.unique((sketch.rows * len(lines) + places)[places >= 0])
        rows, places = np.divmod(pairs, len(lines))
        np.add.at(records, places, 1)
        signatures = _signatures(sketch, shingles)[rows]
        keys = places.astype(np.uint64) << rest | signatures >> bits
        vouchers.add(keys[signatures != _LAST_KEY])
    for keys, _ in vouchers.parts():
        np.add.at(vouching, keys >> rest, 1)
    return records, vouching


def find_boilerplate(sketches: Iterable[LineSketch], memory: int) -> Boilerplate:
    """Find the boilerplate of all these records, however they are cut into sketches."""
    with ExitStack() as stack:
        line_counts, shingle_counts, vouchers = (KeyCounts(memory // 2, stack) for _ in range(3))
        waiting = stack.enter_context(closing(SpillFile()))
        entries, rows = [], 0
        for sketch in sketches:
            line_counts.add(sketch.lines)
            shingle_counts.add(sketch.shingles)
            entries.append(waiting.put(sketch))
            rows += len(sketch.bounds) - 1
        many = min(max(rows // _ROWS_PER_MANY, _LEAST_MANY), _MOST_MANY)
        lines = _at_least(line_counts, many)
        if not len(lines):
            return Boilerplate(lines, *np.empty((2, 0), np.int64))
        shingles = _at_least(shingle_counts, many)
        records, vouching = _vouched_for(map(waiting.get, entries), lines, shingles, vouchers)
    is_boilerplate = vouching >= np.maximum(many, _VOUCHING_SHARE * records)
    counts = records[is_boilerplate]
    commonest = np.argsort(-counts, kind="stable")[:_LINES_SHOWN]
    return Boilerplate(lines[is_boilerplate], counts, commonest)


def line_sketcher() -> Callable[[Batch], LineSketch]:
    return lambda batch: line_sketch(batch.targets.cells)


def warn_of_boilerplate(sample: CellTable, memory: int) -> Boilerplate:
    """Return the boilerplate of a sample, and warn if that is much of it."""
    found = find_boilerplate([line_sketch(sample)], memory)
    rest, shown = found.ignored_in(sample)
    size, rest_size = (int((each.stops - each.starts).sum()) for each in (sample, rest))
    if size - rest_size > _MUCH * size:
        warn(
            f"about {1 - rest_size / size:.0%} of the text is lines that many different records "
            f"share, such as {listed([max(shown.values()).text])}. They make short pages look "
            "alike and copied ones differ; --boilerplate ignore compares records without them"
        )
    return found
