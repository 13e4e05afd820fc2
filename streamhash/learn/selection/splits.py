"""Dealing a sample's rows into folds: at random, by time, or by group."""

import numpy as np

from streamhash._support.jit import Array
from streamhash._support.mixing import Stream, mix_array, parameters
from streamhash.errors import ModelError
from streamhash.hashing.entries import Entries
from streamhash.learn.data.labels import Labels
from streamhash.learn.selection.copies import folds_with_copies_together
from streamhash.learn.selection.folds import UNUSED
from streamhash.store.view import View

FOLDS = 5  # so that a trial learns from four fifths of the sample, much like the final model
_STRETCHES = 16  # into which the earlier rows are cut, so that their folds differ in time too


def split_of(labels: Labels) -> str:
    if labels.ages is not None:
        return "time"
    return "random" if labels.groups is None else "group"


def _group_folds(groups: Array, count: int, seed: int) -> Array:
    distinct, places = np.unique(groups, return_inverse=True)
    if len(distinct) < count:
        raise ModelError(f"--group needs at least {count} groups, and there are {len(distinct)}")
    salt = parameters(seed, Stream.ROW_ORDER, 1)[0]
    ranks = mix_array(distinct.view(np.uint64) + salt).argsort().argsort()
    return np.asarray((ranks % count).astype(np.uint8)[places])


def _time_folds(ages: Array, groups: Array | None, seed: int) -> Array:
    """Return fold 0 for about the latest fifth of the rows. Rows of one time stay together."""
    distinct, counts = np.unique(ages, return_counts=True)
    shares = np.cumsum(counts)[:-1] / len(ages)
    is_latest = ages <= distinct[np.abs(shares - 1 / FOLDS).argmin() if len(shares) else 0]
    if is_latest.all():
        raise ModelError("all the sampled rows have the same time; pass --no-time")
    stretches = (ages * _STRETCHES).astype(np.uint8)
    assigned = np.where(is_latest, 0, 1 + stretches % (FOLDS - 1)).astype(np.uint8)
    if groups is not None:  # a third of the groups judge, and the others' earlier rows are learned
        assigned[is_latest != (_group_folds(groups, 3, seed) == 0)] = UNUSED
        if not (assigned == 0).any() or not assigned[assigned != UNUSED].any():
            raise ModelError("there are too few groups to hold out both them and the latest rows")
    return assigned


def _random_folds(sample: View, labels: Labels, seed: int) -> tuple[Array, float]:
    codes = sample.packed()
    if isinstance(codes, Entries):
        plan = sample.reading.plan if sample.reading.is_table else None
        return folds_with_copies_together(
            *codes, labels, FOLDS, seed, len(plan.used) if plan else None
        )
    codes = codes[:, :64]  # which tell rows apart as well as all of them would
    ids = (codes + (np.arange(codes.shape[1], dtype=np.uint32) << 8)).ravel()
    indptr = np.arange(len(codes) + 1) * codes.shape[1]
    return folds_with_copies_together(indptr, ids, labels, FOLDS, seed)


def folds_of(sample: View, labels: Labels, seed: int) -> tuple[Array, float]:
    """Return each row's fold, and of random folds the share of the rows that are copies."""
    if labels.ages is not None:
        return _time_folds(labels.ages, labels.groups, seed), 0.0
    if labels.groups is not None:
        return _group_folds(labels.groups, FOLDS, seed), 0.0
    return _random_folds(sample, labels, seed)
