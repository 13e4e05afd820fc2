"""Finding the rows that are copies of others.

In a table with few columns, equal rows also arise by chance, and new rows will repeat them too.
Those count as no copies.
"""

import numpy as np

from streamhash._support.jit import Array, kernel
from streamhash._support.mixing import GOLDEN, mix, mix_array
from streamhash.hashing.entries import Entries
from streamhash.learn.data.labels import Labels
from streamhash.learn.policy import Policy
from streamhash.rows import spans
from streamhash.store.view import View

_BY_CHANCE = 0.01  # equal rows to expect if features were independent: with fewer they are copies
_COUNTER_BITS = 18
_LEAST_COPIES = 5
_TELLING_CODE_BYTES = 64  # which tell rows apart as well as all of them would


@kernel
def _checksums(indptr: Array, ids: Array, sums: Array, counts: Array) -> None:
    """Add each row's checksum to `sums`, and count the features by the top bits of their hashes."""
    for row in range(len(sums)):
        for feature in ids[indptr[row] : indptr[row + 1]]:
            mixed = mix(np.uint64(feature) + GOLDEN)
            sums[row] += mixed
            counts[mixed >> np.uint64(64 - _COUNTER_BITS)] += 1


def are_copies_common(share: float, rows: int, total_rows: float, policy: Policy) -> bool:
    """Tell that from the `share` of copies among a sample's rows.

    A sample has a row's original only as often as it has any one row.
    """
    return share > max(policy.many_copies * rows / max(total_rows, rows), _LEAST_COPIES / rows)


def originals_of(indptr: Array, ids: Array, labels: Labels, columns: int | None = None) -> Array:
    """Return for each row the first one of which it is a copy, or else its own number.

    A row's features are `ids[indptr[row]:indptr[row + 1]]`.
    Where they come from a table's `columns`, only so many of them can be independent.
    """
    sums = np.zeros(labels.rows, np.uint64)
    counts = np.zeros(1 << _COUNTER_BITS, np.uint32)
    _checksums(indptr, ids, sums, counts)
    order = sums.argsort()
    starts = np.flatnonzero(np.append(True, np.diff(sums[order]) != 0))
    sizes = np.diff(np.append(starts, labels.rows))
    firsts = np.minimum.reduceat(order, starts)
    are_copies = sizes > 1
    if not labels.multilabel:
        members = labels.members[order]
        are_copies &= np.minimum.reduceat(members, starts) == np.maximum.reduceat(members, starts)
    lengths = np.diff(indptr)[firsts[are_copies]]
    features = ids[spans(indptr[firsts[are_copies]], lengths)].astype(np.uint64)
    shares = counts[mix_array(features + GOLDEN) >> np.uint64(64 - _COUNTER_BITS)] / labels.rows
    owners = np.repeat(np.arange(len(lengths)), lengths)
    logs = np.log(shares)
    if columns:  # the rarest ones stand for all
        logs = logs[np.lexsort((logs, owners))] * (spans(0 * lengths, lengths) < columns)
    log_chances = np.bincount(owners, logs, len(lengths))
    are_copies[are_copies] = log_chances < np.log(_BY_CHANCE / labels.rows)
    originals = np.empty(labels.rows, np.int64)
    originals[order] = np.where(np.repeat(are_copies, sizes), np.repeat(firsts, sizes), order)
    return originals


def originals_in(sample: View, labels: Labels) -> Array:
    """Do as `originals_of` does, by the codes of rows in memory."""
    codes, reading = sample.packed(), sample.reading
    if isinstance(codes, Entries):
        if reading.is_table and reading.plan:
            return originals_of(*codes, labels, len(reading.plan.used))
        return originals_of(*codes, labels)
    codes = codes[:, :_TELLING_CODE_BYTES]
    rows, width = codes.shape
    ids = codes + (np.arange(width, dtype=np.uint32) << 8)
    return originals_of(np.arange(rows + 1) * width, ids.ravel(), labels)
