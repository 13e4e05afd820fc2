"""Telling whether labels that are numbers are amounts or classes."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np

from streamhash._support.checks import warn
from streamhash._support.dask_tasks import tasks_on
from streamhash._support.jit import Array, kernel
from streamhash.features.planned.kinds import distinct_counts, spread
from streamhash.features.time_order import rank_correlation
from streamhash.learn.data.expansion import Expansion, Row, load_row, make_expansion, make_row
from streamhash.learn.data.labels import Labels
from streamhash.rows import spans
from streamhash.store.view import View

T = TypeVar("T")

FEW_CLASSES = 20  # up to here, numbers are taken for classes unless they are fractional and rare
_SCATTER = 5  # class ids fill at least one in so many of the numbers in their range
_SINGLETON_SHARE = 0.2  # of the labels: if so many occur once, they are hardly classes
_ROWS_PER_CLASS = 10  # with fewer on average, likewise
_SURELY_CLASSES = 10  # so few whole numbers, such as digits or stars, stay classes in any case
_SENTINEL_SHARE = 0.005
_LEAST_STEPS = 5
_MOSTLY_ROUND = 0.8
_ALIKE, _ALIKE_IF_NUMBERED = 0.4, 0.8
_SAMPLE_ROWS, _SAMPLE_ENTRIES = 30_000, 1_000_000
_CELLS = 1 << 22  # labels times the columns into which the features are folded
_LEAST_PAIRS, _SURE = 5, 4  # the latter in standard errors


@kernel
def _add_rows(expansion: Expansion, addresses: Array, groups: Array, row: Row, sums: Array) -> None:
    for i in range(len(addresses)):
        group_sums = sums[groups[i]]
        for j in range(load_row(expansion, addresses[i], row, np.bool_(True))):
            group_sums[row.columns[j]] += row.values[j]


def _group_means(view: View, groups: Array, count: int) -> Array:
    """Return the (count, width) means of each group's features, which are folded to that width."""
    width = int(np.clip(2 * _CELLS // count, 64, 1 << 14))
    expansion = make_expansion(view.hasher, view.k, view.b, width)
    sums = np.zeros((count, width), np.float32)
    resident = view.copy()
    _add_rows(expansion, resident.addresses, groups, make_row(expansion), sums)
    sizes = np.maximum(np.bincount(groups, minlength=count), 1).astype(np.float32)
    return np.asarray(sums / sizes[:, None])


def _size_correlation(view: View, labels: Array) -> float:
    """Return how well the features tell the rank of a label that was not learned from, up to 1.

    Every other label is learned from. A correlation that chance could give counts as 0.
    """
    classes, members = np.unique(labels, return_inverse=True)
    means = _group_means(view, members, len(classes))
    ranks = np.arange(len(classes), dtype=np.float32)
    scores = means[1::2] @ ((ranks[::2] - ranks[::2].mean()) @ means[::2])
    if not np.ptp(scores):
        return 0.0
    correlation = float(np.corrcoef(scores, ranks[1::2])[0, 1])
    return correlation if correlation * np.sqrt(len(scores)) > _SURE - 1 else 0.0


def _neighbour_likeness(view: View, labels: Array) -> float | None:
    """Return how alike rows with neighbouring labels are, as a share of how alike a label's are.

    Each label's rows are halved, and likeness is the product of two halves' centred means. The
    result is None if even a label's own rows are not clearly alike.
    """
    _, members, counts = np.unique(labels, return_inverse=True, return_counts=True)
    ranks = np.empty(len(labels), np.int64)
    ranks[np.argsort(members, kind="stable")] = spans(0 * counts, counts)
    groups = 2 * members + (2 * ranks >= counts[members])
    means = _group_means(view, groups, 2 * len(counts))
    firsts, seconds = means[::2], means[1::2]
    pairs = np.flatnonzero((counts[:-1] > 1) & (counts[1:] > 1))
    if len(pairs) < _LEAST_PAIRS:
        return None
    weights = np.minimum(counts[pairs], counts[pairs + 1]).clip(max=np.median(counts[pairs]) * 2)
    firsts = firsts - np.average(firsts[pairs], 0, weights).astype(np.float32)
    seconds = seconds - np.average(seconds[pairs], 0, weights).astype(np.float32)
    own = np.vecdot(firsts, seconds)
    within = (own[pairs] + own[pairs + 1]) / 2
    across = (np.vecdot(firsts[:-1], seconds[1:]) + np.vecdot(seconds[:-1], firsts[1:]))[pairs] / 2
    mean = np.average(within, weights=weights)
    deviations = within - across - np.average(within - across, weights=weights)
    noise = np.linalg.norm(weights * deviations) / weights.sum()
    if mean <= _SURE * noise:
        return None
    return float(np.average(across, weights=weights) / mean)


def are_scattered(classes: Array) -> bool:
    """Tell whether the labels leave wide gaps, as amounts do and class ids do not."""
    return len(classes) > FEW_CLASSES and bool(np.ptp(classes) > _SCATTER * len(classes))


def _are_fractional_steps(classes: Array) -> bool:
    """Tell whether the labels form a scale like that of half stars, as no class ids do."""
    steps = np.diff(classes)
    return len(steps) >= _LEAST_STEPS and bool(steps[0] in (0.25, 0.5) and np.ptp(steps) == 0)


def _has_one_hump(labels: Labels) -> bool:
    """Tell whether many labels are common in the middle and rare at both ends, as points are."""
    if len(labels.classes) <= _SURELY_CLASSES:
        return False
    logs = np.log(labels.counts)
    is_smooth = np.var(np.diff(logs)) < np.var(logs) / 2
    return bool(is_smooth and max(logs[0], logs[-1]) < logs.max() - 2)


def _has_long_tail(labels: Labels) -> bool:
    """Tell whether labels get ever rarer from 0 or 1 on and at last leave gaps, as counts do."""
    classes = labels.classes
    if len(classes) <= _SURELY_CLASSES or classes[0] not in (0, 1) or (classes % 1).any():
        return False
    has_gaps = np.ptp(classes) > 1.2 * len(classes)
    return bool(has_gaps and rank_correlation(classes, labels.counts.astype(float)) < -0.8)


def _measured(measure: Callable[[View, Array], T], sample: View, labels: Array, client: Any) -> T:
    if client is None:
        return measure(sample, labels)
    with tasks_on(client) as tasks:  # as only workers read the codes
        result: T = tasks.submit(partial(measure, sample, labels)).result()
    return result


def _are_prices(sample: View, labels: Array, classes: Array, client: Any) -> bool:
    """Tell whether scattered labels are amounts, though each recurs with features of its own.

    Amounts are round, or the features tell their size. They tell a code's too, if it has a
    hierarchy, but less well, and such codes are all of one length.
    """
    if np.mean(np.isin(classes % 10, (0, 5, 9))) > _MOSTLY_ROUND:
        return True
    are_of_one_length = len({len(f"{each:.0f}") for each in classes[[0, -1]]}) == 1
    correlation = _measured(_size_correlation, sample, labels, client)
    return correlation > (_ALIKE_IF_NUMBERED if are_of_one_length else _ALIKE)


def features_show_amounts(view: View, client: Any) -> bool | None:
    """Tell by the features whether whole numbers are amounts or classes, if they show that.

    Rows with neighbouring amounts are nearly as alike as rows with the same one. Classes may be
    numbered so that neighbours are akin, but each still has much that is its own.
    """
    affordable = max(_SAMPLE_ENTRIES * len(view) // (view.code_count() or 1), 1000)
    count = min(len(view), _SAMPLE_ROWS, affordable)
    sample = view.subset(np.unique(np.linspace(0, len(view) - 1, count).astype(np.int64)))
    labels = sample.column("labels")
    if np.isnan(labels).any() or (labels % 1).any():
        return None
    classes = np.unique(labels)
    if len(classes) <= _SURELY_CLASSES:
        return None
    if are_scattered(classes) and _are_prices(sample, labels, classes, client):
        return True
    if (likeness := _measured(_neighbour_likeness, sample, labels, client)) is None:
        return None
    look_like_ids = classes[0] in (0, 1) and np.ptp(classes) < 1.05 * len(classes)
    return likeness > (_ALIKE_IF_NUMBERED if look_like_ids else _ALIKE)


def counts_show_amounts(labels: Labels) -> bool:
    """Tell that by the labels themselves, and by how often each occurs."""
    if _are_fractional_steps(labels.classes):
        return True
    if _has_long_tail(labels):
        return True
    are_mostly_new = np.mean(labels.counts == 1) >= _SINGLETON_SHARE
    if are_mostly_new or _ROWS_PER_CLASS * len(labels.classes) > labels.rows:
        return are_scattered(labels.classes)
    return _has_one_hump(labels)


def warn_of_sentinel(labels: Labels) -> None:
    """Warn of a common amount that lies apart from all others, as a code for a missing one does."""
    members = labels.members[spread(labels.rows, _SAMPLE_ROWS)]
    distinct, counts = distinct_counts(members * labels.spread + labels.centre)
    if len(distinct) <= FEW_CLASSES:
        return
    for end, others in ((0, distinct[1:]), (-1, distinct[:-1])):
        value, share = float(f"{distinct[end]:.9g}"), counts[end] / len(members)
        gap = np.abs(others - value).min()
        low, high = np.quantile(others, [0.05, 0.95])
        is_only_negative = value < 0 <= others.min() + 1e-9 and gap > _SCATTER * np.median(
            np.diff(others)
        )
        is_zero = abs(value) < 1e-9 * labels.spread
        if share >= _SENTINEL_SHARE and not is_zero and (gap > high - low or is_only_negative):
            warn(
                f"{share:.0%} of the labels are {value:g}, which lies apart from all the others; "
                "if that stands for a missing one, leave those cells empty"
            )
