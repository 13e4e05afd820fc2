"""Choosing the hasher's settings that were not given, from a sample of the rows."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from streamhash._support.display import only_if
from streamhash._support.jit.compiler import Array
from streamhash._support.mixing import random_order
from streamhash.errors import ModelError, UsageError
from streamhash.features.values import column_ids
from streamhash.formats.reading import LIBSVM, Reading
from streamhash.hashing.encoder import grouped
from streamhash.hashing.entries import MAX_COLUMNS
from streamhash.hashing.hasher import MinHasher, settings_of
from streamhash.hashing.scaling import MAX_SCALED_COLUMNS
from streamhash.hashing.schemes import scheme_of
from streamhash.jobs.pipeline import total_bytes
from streamhash.jobs.queries import view_in_memory
from streamhash.jobs.sampling import sample_rows
from streamhash.jobs.scan.options import ScanOptions
from streamhash.learn.data.labels import task_name
from streamhash.learn.data.task import read_labels, with_default_loss
from streamhash.learn.model.choice import Trial
from streamhash.learn.policy import Policy
from streamhash.learn.selection.folds import Candidate
from streamhash.learn.selection.holdout import LEAST_ROWS, HoldoutSearch, Result
from streamhash.learn.selection.hyperparameters import best_cost
from streamhash.learn.settings import Settings
from streamhash.rows import Batch, offsets
from streamhash.sources.source import Source
from streamhash.store.view import View

_BINS_PER_FEATURE = 16  # a row then loses about one feature in 32 to another in its bin
_MOST_BINS = 16_384  # which leaves 10 bits of an entry for the code
_LONG_ROW, _LONG_ROW_BINS = 2048, 8192  # such rows are sampled in any case, so each bin costs time
# LibSVM rows are a table if they have so few columns, so well filled. Text has more, and emptier.
_TABLE_COLUMNS, _TABLE_DENSITY = 4096, 0.05
_SMALL_TABLE_BYTES, _SMALL_TABLE_K = 4 << 20, 1000  # where more codes cost only seconds
_BYTES_PER_PAIR = 10  # as text
_TRIAL_K = 256  # enough to rank hashers, in a fraction of a second each
_TRIAL = Candidate("online", "none", 10.0, 4)  # between what sparse and what full codes want
_TRIAL_FOLDS = 2


def exact_hashing(hasher: object) -> dict[str, Any]:
    """Return the settings that leave nothing of a caller's hasher open, if one is given."""
    if hasher is None:
        return {}
    if not isinstance(hasher, MinHasher):
        raise UsageError(f"hasher must be a MinHasher, not {hasher!r}")
    return {"hashing": {"scaling": None} | settings_of(hasher), "standardize": False}


def with_given_hashing(stored: MinHasher, settings: Settings) -> MinHasher:
    """Return a store's hasher with the settings that are given, which the store will then check."""
    is_standardised = stored.scaling is not None
    if "scaling" not in settings.hashing and settings.standardize not in (None, is_standardised):
        raise UsageError("the store was not standardised in this way, and that cannot change")
    return replace(stored, **settings.hashing)


def sparse_hasher(given: Mapping[str, Any], sample: Batch) -> MinHasher:
    if "k" in given:
        return MinHasher(**{**given, "scheme": "sparse"})
    hasher = MinHasher(**{**given, "scheme": "sparse", "k": 1})
    sizes = np.diff(sample.indptr)
    if hasher.interactions:
        sizes = grouped(hasher, sample.indptr, sample.ids).sizes
    k = scheme_of(hasher).default_k
    size = sizes.mean() if len(sizes) else 0
    while k < min(_BINS_PER_FEATURE * size, _MOST_BINS if size <= _LONG_ROW else _LONG_ROW_BINS):
        k *= 2
    k = min(k, MAX_COLUMNS >> hasher.b) if "b" in given else k
    return MinHasher(**{**given, "scheme": "sparse", "k": k})


def _is_table(sample: Batch) -> bool:
    """Tell whether LibSVM rows are a table: few columns, well filled, with differing values."""
    if sample.values is None or not len(sample.ids) or np.ptp(np.abs(sample.values)) == 0:
        return False
    columns = len(np.unique(sample.ids))
    return columns <= _TABLE_COLUMNS and len(sample.ids) >= _TABLE_DENSITY * columns * len(sample)


def trial_result(
    hasher: MinHasher,
    rows: Batch,
    settings: Settings,
    trials: list[Trial],
    assigned: Array | None,
    title: str = "",
    tunes: bool = False,
) -> tuple[HoldoutSearch, Result]:
    """Try a hasher on some rows, with settings that suit most, or if it `tunes` its best C."""
    quick = hasher if scheme_of(hasher).is_sparse else replace(hasher, k=min(hasher.k, _TRIAL_K))
    view = view_in_memory(quick, rows)
    title += f"--scheme {hasher.scheme}" + only_if(hasher.scaling, " --standardize")
    labels = read_labels(view, settings)
    search = HoldoutSearch(view, labels, settings, trials, assigned, _TRIAL_FOLDS, title)
    best = best_cost(search, _TRIAL) if tunes else search.best([_TRIAL])
    return search, search.results[best]


def trial_rows(rows: int, count: int, settings: Settings) -> Array:
    """Return so many of the rows at random. Those of a history stay in their order."""
    chosen = random_order(settings.seed, rows)[:count]
    return np.sort(chosen) if settings.is_history else chosen


def gain_needed(policy: Policy, total_rows: float) -> float:
    """Return the share of the loss that a costly scheme must save, which grows with its cost."""
    return policy.hasher_gain * math.pow(max(total_rows / policy.cheap_rows, 1), 0.6)


def trial_settings(view: View, settings: Settings) -> Settings:
    """Return the settings for trials on a sample, with the task that its labels show."""
    settings = replace(settings, sample_weight=None, vw_bins=None, metric=None)
    labels = read_labels(view, settings, may_regress=True)
    try:
        labels.costs(settings.class_weight)
    except UsageError:  # the sample may lack a class, and if all the rows do the job will say so
        settings = replace(settings, class_weight=None)
    task = task_name(labels.is_regression, labels.multilabel)
    return replace(with_default_loss(settings, labels, view.reading), task=task)


def best_hasher(
    hashers: list[MinHasher],
    sample: Batch,
    settings: Settings,
    trials: list[Trial],
    total_rows: float,
) -> MinHasher:
    """Return the first hasher, unless another does clearly better on held-out rows.

    On a large input the sparse scheme comes first, as the others would cost many times as much.
    """
    policy = settings.policy
    is_large = total_rows > policy.cheap_rows
    if is_large:
        hashers = sorted(hashers, key=lambda each: not scheme_of(each).is_sparse)
    best = hashers[0]
    if len(hashers) == 1 or len(sample) < LEAST_ROWS:
        return best
    count = policy.costly_hasher_trial_rows if is_large else policy.hasher_trial_rows
    rows = sample.take(trial_rows(len(sample), count, settings))
    with suppress(ModelError):
        settings = trial_settings(
            view_in_memory(replace(best, k=min(best.k, _TRIAL_K)), rows), settings
        )
        search, result = trial_result(best, rows, settings, trials, None)
        for hasher in hashers[1:]:
            other = trial_result(hasher, rows, settings, trials, search.assigned)[1]
            is_dearer = scheme_of(best).is_sparse and not scheme_of(hasher).is_sparse
            if search.leads(other, result, gain_needed(policy, total_rows if is_dearer else 0)):
                best, result = hasher, other
    return best


def _numeric_part(sample: Batch, reading: Reading) -> Batch:
    """Return the sample without its categories, which need no scaling and may be countless."""
    if not (reading.categorical or reading.plan) or sample.values is None:
        return sample
    kept = np.isin(sample.ids, column_ids(reading.numeric))
    return Batch(
        offsets(kept)[sample.indptr], sample.ids[kept], sample.values[kept], sample.targets
    )


def hasher_candidates(
    settings: Settings, sample: Batch, reading: Reading, is_small: bool
) -> list[MinHasher]:
    """List the hashers that are worth trying, the likeliest first."""
    if _is_fully_given(settings):
        return [MinHasher(**settings.hashing)]
    given, standardize = settings.hashing, settings.standardize
    is_table = _is_table(sample) if reading.is_libsvm else bool(reading.numeric)

    def with_scalings(hasher: MinHasher) -> list[MinHasher]:
        may_scale = is_table and len(reading.numeric) <= MAX_SCALED_COLUMNS
        if not (standardize or (standardize is None and may_scale)):
            return [hasher]
        scaled = hasher.standardized(_numeric_part(sample, reading))
        return [scaled] if standardize else [scaled, hasher]

    if "scheme" in given:
        hasher = MinHasher(**given)
        if scheme_of(hasher).is_sparse and not standardize:
            return [sparse_hasher(given, sample)]
        return with_scalings(hasher)
    if not standardize and (given.get("interactions") or not is_table):
        return [sparse_hasher(given, sample)]
    defaults: dict[str, Any] = {"scheme": "weighted"} | ({"k": _SMALL_TABLE_K} if is_small else {})
    weighted = with_scalings(MinHasher(**defaults | dict(given)))
    return weighted if standardize or "b" in given else [*weighted, sparse_hasher(given, sample)]


def _is_fully_given(settings: Settings) -> bool:
    if "scheme" not in settings.hashing or settings.standardize:
        return False
    scheme = scheme_of(MinHasher(**settings.hashing))
    if scheme.is_sparse:
        return "k" in settings.hashing
    return not scheme.takes_scaling or settings.standardize is not None


def choose_hasher(
    sources: Sequence[Source], options: ScanOptions, settings: Settings, trials: list[Trial]
) -> tuple[MinHasher, list[Source], float | None]:
    """Choose a hasher. Also return the sources to use, and an estimate of their rows.

    Sampling may have read from a pipe, which is therefore sampled only if there is a choice.
    """
    size = settings.policy.hasher_sample_bytes
    if _is_fully_given(settings) and (total_bytes(sources) or 0) <= size:
        return MinHasher(**settings.hashing), list(sources), None
    sample, share, sources = sample_rows(sources, options, size)
    hashers = hasher_candidates(settings, sample, options.reading, is_small_input(sources))
    rows = len(sample) / share
    return best_hasher(hashers, sample, settings, trials, rows), sources, rows


def hasher_for_batch(rows: Batch, settings: Settings, trials: list[Trial]) -> MinHasher:
    is_small = _BYTES_PER_PAIR * len(rows.ids) < _SMALL_TABLE_BYTES
    sample = rows.take(random_order(settings.seed, len(rows))[: settings.policy.sample_rows.least])
    hashers = hasher_candidates(settings, sample, LIBSVM, is_small)
    return best_hasher(hashers, sample, settings, trials, len(rows))


def is_small_input(sources: Sequence[Source]) -> bool:
    return (total_bytes(sources) or math.inf) < _SMALL_TABLE_BYTES
