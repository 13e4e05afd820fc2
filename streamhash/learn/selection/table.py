"""A table's sample, from which the rows of any plan's features can be made."""

from dataclasses import replace

import numpy as np

from streamhash._support.threads import parallel_map
from streamhash.features.labels import read_targets
from streamhash.features.planned.fields import Spelling, fields_of
from streamhash.features.planned.kinds import distinct_counts
from streamhash.features.planned.profile import (
    ColumnCells,
    Profile,
    field_cells,
    make_profile,
    other_cells,
)
from streamhash.features.planned.rows import PlannedFeatures
from streamhash.features.planned.terms import WHOLE, TermTable, terms_of
from streamhash.features.roles import with_roles
from streamhash.features.sample import Sample
from streamhash.features.table import Faults
from streamhash.formats.plan import Column, Plan
from streamhash.formats.reading import Reading, feature_columns
from streamhash.hashing.encoder import scheme_tables
from streamhash.hashing.entries import Entries
from streamhash.hashing.hasher import MinHasher
from streamhash.hashing.schemes import direct
from streamhash.jobs.queries import view_in_memory
from streamhash.jobs.tiles import suits_tiles, term_codes
from streamhash.learn.data.copies import originals_of
from streamhash.learn.data.labels import Labels
from streamhash.learn.settings import Settings
from streamhash.rows import Batch, Targets
from streamhash.store.view import View, memory_view

_PART_ROWS = 2048  # whose ids stay in the cache


def _first_row_length(plan: Plan) -> int:
    """Return a row's terms before any choosing, so that a chosen plan keeps the same sample."""
    columns = (replace(column, has_bins=True, repeats=False) for column in plan.used)
    unchosen = Plan(tuple(columns), bins=plan.bins)
    return max(len(terms_of(unchosen, fields_of(unchosen.columns))), 1)


class TableSample:
    """A sample's sound rows, read once."""

    def __init__(
        self, sample: Sample, reading: Reading, settings: Settings, is_whole: bool = False
    ) -> None:
        """Unless it `is_whole`, it keeps only as many rows as trials can afford."""
        assert reading.plan
        self.reading = reading
        self._threads = settings.threads
        self.plan = reading.plan
        self.total_rows = sample.total_rows
        features = PlannedFeatures(self.plan)
        places = sample.places(feature_columns(reading))
        self.fields = features.fields
        self.is_large = sample.total_rows > settings.policy.many_rows  # so that features cost time
        most = max(settings.policy.table_sample_entries // _first_row_length(self.plan), 1000)
        cells = sample.cells
        if len(sample) > most and not is_whole:
            cells = cells.take(np.linspace(0, len(sample) - 1, most).astype(np.int64))
        self.targets = Targets(np.full(len(cells.starts), np.nan))
        if reading.label:
            (label,) = sample.places([reading.label])
            self.targets = read_targets(cells, label, sample.decimal, reading)
        spelling = Spelling(sample.decimal, bool(self.plan.day_first))
        self.values, odd = features.values(cells, places, spelling)
        faults = Faults()
        roles = dict(
            zip(reading.role_columns, sample.places(reading.role_columns).tolist(), strict=True)
        )
        self.targets = with_roles(self.targets, cells, roles, reading, spelling, faults)
        is_sound = ~np.isnan(self.targets.labels)
        has_sets = settings.task == "multilabel" or self.targets.label_set_sizes is not None
        if has_sets or not is_sound.any():
            is_sound[:] = True
        is_sound[[*odd, *faults]] = False
        if not is_sound.all():
            rows = np.flatnonzero(is_sound)
            cells, self.targets = cells.take(rows), self.targets.take(rows)
            self.values = self.values.take(rows, axis=1)
        self.bins = features.bin_table.bins(self.values)
        self._collections = features.collections(cells, places)
        self._is_top = sample.is_top
        self._other_cells = {
            column.name: other_cells(column, cells, place)
            for column, place in zip(self.plan.used, places, strict=True)
            if column.kind not in ("number", "category")
        }

    def cells_of(self, column: Column) -> ColumnCells:
        if column.name in self._other_cells:
            return self._other_cells[column.name]
        index = [field.name for field in self.fields].index(column.name)
        return field_cells(column, self.values[index])

    def profile(self, plan: Plan, is_history: bool) -> Profile:
        order, times = np.arange(len(self)), self.targets.times
        if times is not None:
            order = np.argsort(times, kind="stable")
        is_ordered = is_history or times is not None or self._is_top
        columns = list(map(self.cells_of, plan.used))
        return make_profile(plan, columns, order, self.total_rows, is_ordered)

    def __len__(self) -> int:
        return len(self.targets.labels)

    @property
    def row_length(self) -> float:
        """The mean number of a row's features."""
        listed = sum(len(rows.ids) for rows in self._collections)
        return len(PlannedFeatures(self.plan).terms) + listed / max(len(self), 1)

    def batch(self, plan: Plan) -> Batch:
        return Batch.of(
            PlannedFeatures(plan).joined(self.values, self.bins, self._collections), self.targets
        )

    def copies(self, labels: Labels) -> float:
        """Return the share of the rows that are copies of others."""
        whole = TermTable.of(
            [tuple((place, WHOLE) for place in range(len(self.fields)))], self.fields
        )
        if len(distinct_counts(whole.ids(self.values, self.bins)[:, 0])[0]) == labels.rows:
            return 0.0
        indptr, ids, _ = PlannedFeatures(self.plan).joined(
            self.values, self.bins, self._collections
        )
        originals = originals_of(indptr, ids, labels, len(self.plan.used))
        return float(np.mean(originals != np.arange(labels.rows)))

    def view(self, plan: Plan, hasher: MinHasher) -> View:
        """Return the rows' codes for trials, which do not need a row's entries in order."""
        reading = replace(self.reading, plan=plan)
        if not suits_tiles(reading, hasher):
            return replace(view_in_memory(hasher, self.batch(plan)), reading=reading)
        terms, codes = PlannedFeatures(plan).term_table, term_codes(plan)
        tables = scheme_tables(hasher.scheme, hasher.k, hasher.seed, 0)
        by_row = np.empty((len(self), len(codes)), np.uint32)

        def hash_part(first: int) -> None:
            part = slice(first, first + _PART_ROWS)
            ids = terms.ids(self.values, self.bins, part)
            direct.put_unordered(ids, codes, tables, np.uint64(hasher.b), by_row[part])

        parallel_map(hash_part, range(0, len(self), _PART_ROWS), self._threads)
        entries = Entries(np.arange(len(self) + 1) * len(codes), by_row.reshape(-1))
        view = memory_view(hasher, entries, np.diff(entries.indptr), self.targets)
        return replace(view, reading=reading)
