"""Choosing what trees see of a table: its numbers' finest bins, and an order for its categories."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamhash._support.jit.compiler import Array
from streamhash.features.planned.fields import EMPTY_NUMBER, Field
from streamhash.features.planned.kinds import distinct_counts, spread
from streamhash.features.planned.rows import PlannedFeatures
from streamhash.features.planned.terms import NO_BIN, WHOLE, TermTable
from streamhash.formats.plan import Plan
from streamhash.hashing.encoder import lone_entries
from streamhash.hashing.hasher import MinHasher
from streamhash.hashing.schemes import scheme_of
from streamhash.learn.data.labels import Labels
from streamhash.learn.model.tree_inputs import MOST_LEVEL, TreeInputs
from streamhash.learn.selection.table import TableSample

_ROWS_READ = 30_000  # for the values of categories
_CHECKED_ROWS = 4000  # for keys that other features fall on
_MOST_VALUES = 1000  # of one category; each further key makes a chance hit likelier
_ROWS_PER_VALUE = 20  # with fewer, an order by the labels would learn their noise
_PRIOR_ROWS = 10  # of the mean label, that are added to each value's


class TreeFields(NamedTuple):
    """Inputs whose categories have no levels yet."""

    inputs: TreeInputs
    is_category: Array  # for each field

    def trusted(self, addresses: Array) -> "TreeFields":
        """Return the keys in such an order that those lose which other features fall on."""
        inputs, addresses = self.inputs, addresses[spread(len(addresses), _CHECKED_ROWS)].copy()
        count = len(inputs.names)
        backwards = np.append(np.arange(count), np.arange(len(inputs.fields) - 1, count - 1, -1))
        highest = inputs.keys(addresses, inputs.b)
        lowest = backwards[_reordered(inputs, backwards).keys(addresses, inputs.b)]
        are_two = highest != lowest
        contested = np.append(highest[are_two], lowest[are_two])
        doubts = np.bincount(contested, minlength=len(backwards))
        doubts = doubts / (1 + doubts + np.bincount(highest[~are_two], minlength=len(backwards)))
        order = np.append(np.arange(count), count + np.argsort(-doubts[count:], kind="stable"))
        return self._replace(inputs=_reordered(inputs, order))

    def with_levels(self, keys: Array, labels: Labels) -> TreeInputs:
        """Order a small category by these rows' mean label, and a large one by its frequency."""
        inputs = self.inputs
        levels = inputs.levels.copy()
        targets = labels.target_matrix().astype(np.float64)
        targets -= targets.mean(axis=0)
        for field in np.flatnonzero(self.is_category):
            own = np.flatnonzero(inputs.fields == field)
            row_keys = keys[:, field].astype(np.intp)
            counts = np.bincount(row_keys, minlength=len(levels))[own]
            if len(own) > min(MOST_LEVEL, max(labels.rows // _ROWS_PER_VALUE, 3)):
                counts[0] = 0  # the first key has the rarest values
                levels[own] = np.round(4 * np.log2(1 + counts))
                continue
            sums = np.array([np.bincount(row_keys, each, len(levels))[own] for each in targets.T])
            means = sums / (counts + _PRIOR_ROWS)
            # Of several outputs, that one counts which the values tell most about.
            levels[own] = (
                means[(means * sums).sum(axis=1).argmax()].argsort(kind="stable").argsort()
            )
        return replace(inputs, levels=levels)


def _reordered(inputs: TreeInputs, order: Array) -> TreeInputs:
    arrays = (inputs.columns[order], inputs.fields[order], inputs.levels[order])
    return TreeInputs(inputs.names, inputs.b, *arrays)


def _ids_and_levels(field: Field, bins: int, values: Array) -> tuple[Array, Array]:
    """Return the ids of a field's term with so many bins, and their levels if it is a number."""
    if bins == WHOLE:
        distinct, counts = distinct_counts(values[spread(len(values), _ROWS_READ)])
        values = distinct[np.argsort(-counts, kind="stable")[:_MOST_VALUES]]
        fine = np.full(len(values), NO_BIN, np.uint8)
        levels = np.zeros(len(values), np.uint8)
    else:  # an empty number has no key, and so the lowest level
        fine = np.arange(len(field.edges or ()) + 1, dtype=np.uint8)
        values = np.full(len(fine), EMPTY_NUMBER)
        levels = fine + np.uint8(1)
    ids = TermTable.of([((0, bins),)], [field]).ids(values[None], fine[None])
    return ids[:, 0], levels


def tree_fields(table: TableSample, plan: Plan, hasher: MinHasher) -> TreeFields | None:
    """Return the fields that trees could split on, or None if the codes do not show any."""
    if plan.features != "binned" or not scheme_of(hasher).is_sparse:
        return None
    features = PlannedFeatures(plan)
    finest = dict[int, int]()  # the bins of each field's finest term, or WHOLE for a category
    for (place, bins), *others in features.terms:
        field = features.fields[place]
        if not others:
            finest[place] = WHOLE if field.column.are_codes else max(finest.get(place, 0), bins)
    if not finest:
        return None
    found = [
        _ids_and_levels(features.fields[place], bins, table.values[place])
        for place, bins in finest.items()
    ]
    ids, levels = zip(*found, strict=True)
    numbers = np.arange(len(finest), dtype=np.uint32)
    inputs = TreeInputs(
        names=tuple(features.fields[place].name for place in finest),
        b=hasher.b,
        columns=np.append(0 * numbers, lone_entries(hasher, np.concatenate(ids)).columns),
        fields=np.append(numbers, numbers.repeat(list(map(len, ids)))),
        levels=np.concatenate([np.zeros(len(finest), np.uint8), *levels]),
    )
    return TreeFields(inputs, np.array(list(finest.values())) == WHOLE)
