"""A model as the tuples that the kernel for one row reads.

They have one type for all models, so a part that a model lacks is there and is empty.
"""

import functools
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from streamhash._support.flat import as_scratch, flat_file, flat_reader, scratch
from streamhash._support.jit.cache import package_fingerprint
from streamhash._support.jit.compiler import Array
from streamhash.errors import ModelError
from streamhash.features.planned.fields import Spelling, ValueReader
from streamhash.features.planned.rows import PlannedFeatures
from streamhash.features.planned.terms import BinTable, TermTable
from streamhash.features.tokens import MOST_UNITS, TokenSpace, Unicode, unicode_tables
from streamhash.features.values import column_ids
from streamhash.formats.cells import Cells, CellTable
from streamhash.formats.columns import column_key
from streamhash.formats.plan import Plan
from streamhash.formats.reading import (
    LIBSVM,
    TRAINING_TOKENS,
    NGrams,
    Reading,
    feature_columns,
    parse_ngrams,
)
from streamhash.hashing.entries import Entries
from streamhash.hashing.hasher import MinHasher
from streamhash.hashing.scaling import Scaler
from streamhash.hashing.schemes import direct, fast, sparse, weighted
from streamhash.learn.data.columns import ColumnSet
from streamhash.learn.data.expansion import SPARE, Expansion, Row, make_expansion
from streamhash.learn.model.calibration import Link
from streamhash.learn.model.pruning import PrunedWeights
from streamhash.learn.model.scoring import expansion_of, link_of
from streamhash.learn.model.tree_inputs import KeyIndex, TreeInputs
from streamhash.learn.model.trees import LEAVES, Trees
from streamhash.rows import RowArrays

if TYPE_CHECKING:
    from streamhash.learn.model.model import Model

TABLE, TEXT, PAIRS = range(3)
SCHEME_NAMES = ("direct", "sparse", "weighted", "fast")
DIRECT, SPARSE, WEIGHTED, FAST = range(len(SCHEME_NAMES))
PADDING = 64  # bytes after a row, which kernels may read
_LONGEST_LINE = 1 << 18
# These keep a table's work area under 2 MB.
_LONGEST_CELLS, _BYTES_PER_COLUMN = 1 << 14, 32
_TABLE_TOKENS, _TABLE_UNITS = 6000, 2 * _LONGEST_CELLS


class Text(NamedTuple):
    """The row's bytes, and what cuts a span of them into tokens or list elements."""

    data: Array
    span: Cells
    form: Array
    unicode: Unicode
    grams: NGrams
    space: TokenSpace
    may_have_labels: bool


class Collections(NamedTuple):
    """A table's columns of texts and lists."""

    places: Array
    are_lists: Array
    seeds: Array
    norms: Array


class Table(NamedTuple):
    cells: CellTable
    places: Array  # of the other columns
    reader: ValueReader
    values: Array
    fault: Array
    bin_table: BinTable
    bins: Array
    terms: TermTable
    term_values: Array
    is_plain: bool
    number_ids: Array  # among plain features, for each term that is a number; or else 0
    collections: Collections


class Hashing(NamedTuple):
    scheme: int
    b: int
    scaled_ids: Array
    scaling: Array
    bin_tables: sparse.Tables
    bin_space: direct.Workspace
    entries: Entries
    weighted_tables: weighted.Tables
    weighted_space: Array
    fast_tables: fast.Tables
    fast_space: fast.Workspace
    codes: Array


class Linear(NamedTuple):
    """The weights, of which one form is not empty.

    An index of all the columns takes 4 MB. So `expansion.known` has an empty word and then only
    those that are not, and `known_words` is the index of those.
    """

    expansion: Expansion
    known_words: Array
    row: Row
    singles: Array
    doubles: Array
    pruned: PrunedWeights
    unit: float
    intercepts: Array


class Forest(NamedTuple):
    key_index: KeyIndex
    key_levels: Array
    splits: Array
    values: Array
    outputs: Array
    shares: Array
    keys: Array
    levels: Array
    sums: Array


class Scorer(NamedTuple):
    kind: int
    started_for: Array  # the checksum of the file that the work area is ready for
    text: Text
    table: Table
    features: RowArrays
    spare: RowArrays
    is_long: Array  # never, as `sum_repeats_in_place` is to sort by itself
    hashing: Hashing
    linear: Linear
    forest: Forest
    scores: Array
    link: Link  # whose slope is 0 if there are no probabilities


def lacking_part(model: "Model") -> str | None:
    """Name what a model has that the kernel has not, if anything."""
    if model.hasher.scheme not in SCHEME_NAMES:
        return f"the scheme {model.hasher.scheme}"
    if model.hasher.interactions or model.hasher.dimension:
        return "--interactions" if model.hasher.interactions else "--dimension"
    return "Vowpal Wabbit's format" if model.reading.format == "vw" else None


def kind_of_rows(reading: Reading) -> int:
    """A table without a plan comes as its features."""
    if reading.is_table and reading.plan:
        return TABLE
    return TEXT if reading.tokens else PAIRS


def longest_row(reading: Reading) -> int:
    if kind_of_rows(reading) == TABLE:
        return _LONGEST_CELLS + _BYTES_PER_COLUMN * len(feature_columns(reading))
    return _LONGEST_LINE


def _text(reading: Reading, plan: Plan) -> tuple[Text, int]:
    """Also return the most tokens, list elements or pairs that a row may have."""
    kind, longest = kind_of_rows(reading), longest_row(reading)
    grams = parse_ngrams(reading.tokens or plan.tokens or TRAINING_TOKENS)
    most, units = longest // 2, 0
    if kind == TEXT:
        most = (most if grams.of_words else longest) * (grams.most - grams.least + 1)
        units = MOST_UNITS * longest
    elif kind == TABLE:
        most = _TABLE_TOKENS * (not plan.has_fixed_terms)
        units = _TABLE_UNITS * bool(plan.names("text"))
    slots = 5 * most + 2 if units else 0
    data = scratch(longest + PADDING, np.uint8)
    (span_data := data.view()).flags.writeable = False
    unicode = unicode_tables()
    text = Text(
        data,
        Cells(scratch(1, np.int64), scratch(1, np.int64), span_data),
        scratch(1, np.uint8),
        unicode if kind != PAIRS else Unicode(*(each[:0] for each in unicode)),
        grams,
        TokenSpace(
            scratch(units + 1, np.uint64), scratch(slots, np.uint64), scratch(slots, np.uint32)
        ),
        may_have_labels=not reading.text,
    )
    return text, most


def _table(plan: Plan, spelling: Spelling, text: Text) -> Table:
    features = PlannedFeatures(plan)
    reader = features.field_reader.for_spelling(spelling)
    several = [plan.used[place] for place in features.several]
    is_plain = plan.features == "plain"
    number_ids = np.zeros(len(features.terms), np.uint64)
    if is_plain:
        terms, _, ids = features.numeric_terms
        number_ids[terms] = ids
    row, fields = (1, len(plan.used)), (len(features.fields), 1)
    return Table(
        CellTable(
            scratch(row, np.int64), scratch(row, np.int64), scratch(row, np.uint8), text.span.data
        ),
        features.single,
        reader._replace(
            sizes=as_scratch(reader.sizes), numbers=as_scratch(reader.numbers), unicode=text.unicode
        ),
        scratch(fields, np.uint64),
        scratch(1, np.int64),
        features.bin_table._replace(indices=as_scratch(features.bin_table.indices)),
        scratch(fields, np.uint8),
        features.term_table,
        np.ones(len(features.terms)) if is_plain else features.term_values,
        is_plain,
        number_ids,
        Collections(
            features.several,
            np.array([each.kind == "list" for each in several], np.bool_),
            column_ids([column_key(each.name) for each in several]),
            np.array([each.weight for each in several], np.float64),
        ),
    )


def _hashing(hasher: MinHasher, most_ids: int) -> Hashing:
    scheme = SCHEME_NAMES.index(hasher.scheme)
    bins, weighted_k, fast_k = (
        hasher.k if scheme in each else 1 for each in ((DIRECT, SPARSE), (WEIGHTED,), (FAST,))
    )
    scaler = Scaler(hasher.scaling or ())
    bin_tables = sparse.make_tables(bins, hasher.seed, 0)
    weighted_tables = weighted.make_tables(weighted_k, hasher.seed, 0)
    fast_tables = fast.make_tables(fast_k, hasher.seed, 0)
    space = sparse.make_workspace(bin_tables)
    room = min(bins, most_ids) + SPARE  # as a row fills no more bins than it has ids
    space = space._replace(
        listed=space.listed[:room], winners=space.winners[:room], magnitudes=space.magnitudes[:room]
    )
    return Hashing(
        scheme,
        hasher.b,
        scaler.columns,
        scaler.table,
        bin_tables,
        direct.Workspace(as_scratch(space), scratch(room, np.uint64)),
        Entries(scratch(2, np.int64), scratch(room, np.uint32)),
        weighted_tables,
        as_scratch(weighted.make_workspace(weighted_tables)),
        fast_tables,
        as_scratch(fast.make_workspace(fast_tables)),
        scratch((1, max(weighted_k, fast_k)), np.uint16),
    )


def _linear(
    expansion: Expansion, weights: Array | PrunedWeights, intercepts: Array, most_ids: int
) -> Linear:
    known_words = expansion.known
    if len(expansion.known):
        is_used = expansion.known.astype(np.uint32) != 0
        known_words = ColumnSet.of(is_used).index
        expansion = expansion._replace(known=np.append(np.uint64(0), expansion.known[is_used]))
    room = expansion.k + SPARE
    if expansion.is_sparse:
        room = min(room, most_ids + SPARE)
    else:
        expansion = expansion.stored_with(16)  # which needs no packing
    dense = {np.dtype(each): np.empty((0, 0), each) for each in (np.float32, np.float64)}
    pruned = PrunedWeights(np.empty(0, np.int64), np.empty(0, np.uint32), np.empty(0, np.float32))
    unit = expansion.weight_unit
    if isinstance(weights, PrunedWeights):
        pruned, unit = weights._replace(outputs=weights.outputs.astype(np.uint32)), 1.0
    else:
        dense[weights.dtype] = weights
    singles, doubles = dense.values()
    row = Row(scratch(room, np.uint32), scratch(room, np.float64))
    return Linear(
        expansion, known_words, row, singles, doubles, pruned, unit, intercepts.astype(np.float64)
    )


def _forest(trees: Trees | None) -> Forest:
    if trees is None:
        none = np.empty(0, np.uint32)
        inputs = TreeInputs((), 0, none, none, none.astype(np.uint8))
        values = np.empty((0, 2 * LEAVES), np.float32)
        trees = Trees(inputs, none.reshape(0, LEAVES), values, none, np.empty(0))
    index, fields = trees.inputs.index, len(trees.inputs.names)
    return Forest(
        index if fields else index._replace(starts=index.starts[:0]),
        trees.inputs.levels,
        trees.splits,
        trees.values,
        trees.outputs,
        trees.shares,
        scratch(fields, np.uint32),
        scratch(fields, np.uint8),
        scratch(len(trees.shares), np.float64),
    )


def _scorer(
    reading: Reading,
    hasher: MinHasher,
    expansion: Expansion,
    weights: Array | PrunedWeights,
    intercepts: Array,
    trees: Trees | None,
    link: Link,
) -> Scorer:
    kind = kind_of_rows(reading)
    plan = reading.plan if reading.plan and kind == TABLE else Plan(())
    text, most_tokens = _text(reading, plan)
    table = _table(plan, Spelling.in_memory(reading), text)
    most_ids = most_tokens + len(table.term_values) + len(hasher.scaling or ()) + 1
    features, spare = (as_scratch(RowArrays.with_room(1, most_ids)) for _ in range(2))
    return Scorer(
        kind,
        scratch(1, np.uint64),
        text,
        table,
        features,
        spare,
        scratch(1, np.bool_),
        _hashing(hasher, most_ids),
        _linear(expansion, weights, intercepts, most_ids),
        _forest(trees),
        scratch(len(intercepts), np.float64),
        link,
    )


@functools.cache
def example_scorer() -> Scorer:
    hasher = MinHasher(1)
    expansion = make_expansion(hasher, 1, hasher.b, None)
    return _scorer(
        LIBSVM, hasher, expansion, np.empty((0, 0)), np.empty(0), None, Link(False, False)
    )


def flat_model(model: "Model") -> Array:
    """Return the words of a model's flat file."""
    link = Link(False, False, 0.0)
    with suppress(ModelError):
        link = link_of(model)
    link = Link(bool(link.multilabel), link.is_logistic, float(link.slope))
    parts = model._weights, model.intercepts, model.trees, link
    return flat_file(_scorer(model.reading, model.hasher, expansion_of(model), *parts))


scorer_at, scorer_layout = flat_reader(example_scorer, package_fingerprint(Path(__file__).parent))
