"""What each feature adds to a score, and over many rows which columns and values count most."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from streamhash._support.display import format_label
from streamhash._support.jit.compiler import Array
from streamhash.errors import ModelError
from streamhash.features.in_memory import cells_from
from streamhash.features.names import Group, NamedRows, named_cells, named_ids
from streamhash.formats.labels import (
    against_others,
    numbers_of,
    places_among,
    truth_aliases,
    with_aliases,
)
from streamhash.formats.reading import Reading
from streamhash.hashing.encoder import CpuEncoder, lone_entries
from streamhash.hashing.entries import Entries
from streamhash.hashing.inputs import as_arrays, is_sparse
from streamhash.hashing.schemes import scheme_of
from streamhash.hashing.tokens import features_of
from streamhash.learn.data.expansion import expand_entries
from streamhash.learn.model.calibration import Link
from streamhash.learn.model.pruning import PrunedWeights
from streamhash.learn.model.scoring import expansion_of, model_scores
from streamhash.rows import Batch, Targets, offsets
from streamhash.store.addresses import entry_addresses

if TYPE_CHECKING:
    from streamhash.learn.model.model import Model

INTERCEPT = "(intercept)"
_STRONGEST, _MOST_CLASSES = 8, 30
_LEAST_LABELLED = 50  # rows, for a ranking by the loss


def check_traceable(model: "Model") -> None:
    hasher = model.hasher
    if not scheme_of(hasher).is_sparse or hasher.interactions:
        what = "interactions" if hasher.interactions else f"the {hasher.scheme} scheme"
        raise ModelError(
            f"with {what} a code cannot be traced to a feature, so this model cannot be explained; "
            "one of --scheme sparse can, and so can a table's with --features binned"
        )


def named_row(rows: Any, reading: Reading) -> NamedRows:
    """Name the features of one row in memory."""
    if not reading.is_libsvm:
        cells, spelling = cells_from(rows, reading)
        return named_cells(cells, reading, spelling)
    row = () if is_sparse(rows) else rows[0]
    members = [each for each, _ in features_of(row)] if isinstance(row, Mapping) else list(row)
    tokens = [each for each in members if isinstance(each, str)]
    ids = as_arrays([[each] for each in tokens])[1].tolist() if tokens else []
    return named_ids(
        Batch(*as_arrays(rows, True), Targets(np.zeros(1))), dict(zip(ids, tokens, strict=True))
    )


def _owners(indptr: Array) -> Array:
    return np.repeat(np.arange(len(indptr) - 1), np.diff(indptr))


class Contributions:
    """Traces some rows' expanded entries back to the features of their groups."""

    def __init__(self, model: "Model", named: NamedRows) -> None:
        check_traceable(model)
        self._model, self.groups = model, named.groups
        entries = self._entries(named.batch)
        expansion = expansion_of(model)
        self._codes = entries  # which must outlive their addresses
        self.scores = model_scores(model, expansion, entry_addresses(entries), model.hasher.b)
        self.intercepts = model.intercepts
        if model.trees:
            self.intercepts = model.trees.blended(model.intercepts, model.trees.roots)
        block = expand_entries(expansion, entries, np.float64)
        used = slice(block.indptr[-1])
        self._keys, places = np.unique(
            _owners(block.indptr) << 32 | block.columns[used], return_inverse=True
        )
        self._values = np.bincount(places, block.values[used], len(self._keys))
        # An entry belongs to the first feature that has its column. One that lost its bin has none.
        keys = np.concatenate([self._keys_of(group) for group in self.groups])
        _, self._features, self._entry_places = np.intersect1d(
            keys, self._keys, return_indices=True
        )
        self._rows = np.concatenate([_owners(group.indptr) for group in self.groups])
        self._bounds = offsets([len(group.ids) for group in self.groups])

    def _entries(self, batch: Batch) -> Entries:
        entries = CpuEncoder(self._model.hasher).encode(batch)[0]
        assert isinstance(entries, Entries)
        return entries

    def _keys_of(self, group: Group) -> Array:
        """Return `row << 32 | column` for each feature, or -1 if the model lacks its column."""
        alone = lone_entries(self._model.hasher, group.ids)
        block = expand_entries(expansion_of(self._model), alone, np.float64)
        keys = _owners(group.indptr) << 32 | block.columns[block.indptr[:-1]]
        return np.where(np.diff(block.indptr) > 0, keys, -1)

    def _weights(self, columns: Array, outputs: Array) -> Array:
        held = self._model._weights
        count = len(self._model.intercepts)
        if not isinstance(held, PrunedWeights):
            return np.asarray(held[outputs, columns])
        keys, wanted = _owners(held.indptr) * count + held.outputs, columns * count + outputs
        places = np.searchsorted(keys, wanted)
        return np.asarray(
            np.append(held.values, 0)[places] * (np.append(keys, -1)[places] == wanted)
        )

    def of(self, outputs: Array) -> list[tuple[Array, Array, Array]]:
        """Return for each group its features' (rows, ids, contributions) to each row's output."""
        keys = self._keys[self._entry_places]
        shares = np.zeros(self._bounds[-1])
        shares[self._features] = self._values[self._entry_places] * self._weights(
            keys & 0xFFFFFFFF, outputs[keys >> 32]
        )
        credits = dict[str, Array]()
        if trees := self._model.trees:
            shares *= 1 - trees.shares[outputs[self._rows]]
            by_field = trees.credits(entry_addresses(self._codes), self._model.hasher.b, outputs)
            credits = dict(zip(trees.inputs.names, by_field.T * trees.shares[outputs], strict=True))
        found = []
        for group, group_shares in zip(
            self.groups, np.split(shares, self._bounds[1:-1]), strict=True
        ):
            rows, ids = _owners(group.indptr), group.ids
            if group.is_one:
                group_shares = np.bincount(rows, group_shares) + credits.pop(group.title, 0)
                rows, ids = np.arange(len(outputs)), ids[group.indptr[1:] - 1]
            found.append((rows, ids, group_shares))
        return found


def _name(group: Group, names: dict[int, str], feature: int) -> str:
    return names.get(feature, f"{group.title}: (other)")


def explain_row(model: "Model", named: NamedRows) -> list[tuple[str, float]]:
    traced = Contributions(model, named)
    output = traced.scores.argmax(axis=1)
    shares = defaultdict(float, {INTERCEPT: float(traced.intercepts[output[0]])})
    for group, (_, ids, group_shares) in zip(traced.groups, traced.of(output), strict=True):
        names = group.names(0)
        for feature, share in zip(ids.tolist(), group_shares.tolist(), strict=True):
            if share:
                shares[_name(group, names, feature)] += share
    return sorted(shares.items(), key=lambda pair: -abs(pair[1]))


class Curve(NamedTuple):
    """What a number adds to some outputs, at each of its values."""

    title: str
    values: Array
    contributions: Array  # (outputs, values)
    is_instant: bool


class Summary(NamedTuple):
    rows: int
    importances: dict[str, float]  # the loss that each column or cross saves, or else its effect
    effects: dict[str, float]  # how far each moves a row's score, on average
    is_by_loss: bool
    strongest: dict[Any, list[tuple[str, float]]]  # by class, with their mean contributions
    curves: list[Curve]
    curve_labels: list[str]  # the classes of their lines, if there are several


def _strongest(
    groups: list[Group], found: list[tuple[Array, Array, Array]], wanted: Array, sign: int
) -> list[tuple[str, float]]:
    """Return the features that raise some rows' scores most, in the order of their mean effect.

    They are picked with some regard to how often they occur, so that none is there by one row.
    """
    best = []
    for group, (rows, ids, shares) in zip(groups, found, strict=True):
        shares = shares - (shares.mean() if group.is_one and wanted.all() else 0)
        rows, ids, shares = (each[wanted[rows]] for each in (rows, ids, shares))
        distinct, firsts, places, counts = np.unique(
            ids, return_index=True, return_inverse=True, return_counts=True
        )
        sums = np.bincount(places, shares, len(distinct))
        strengths = sign * sums / np.sqrt(counts + 5)
        for i in np.argsort(-strengths)[: 2 if group.numbers is not None else _STRONGEST].tolist():
            best.append(
                (
                    strengths[i],
                    group,
                    int(rows[firsts[i]]),
                    int(distinct[i]),
                    float(sums[i] / counts[i]),
                )
            )
    best = sorted((each for each in best if each[0] > 0), key=lambda each: -each[0])[:_STRONGEST]
    named = [
        (_name(group, group.names(row), feature), mean) for _, group, row, feature, mean in best
    ]
    return sorted(named, key=lambda pair: -sign * pair[1])


def _curves(model: "Model", traced: Contributions, outputs: Sequence[int]) -> Iterator[Curve]:
    by_output = [traced.of(np.full(len(traced.scores), output)) for output in outputs]
    for place, group in enumerate(traced.groups):
        if group.numbers is not None and (known := ~np.isnan(group.numbers)).any():
            bins = np.unique(by_output[0][place][1][known], return_inverse=True)[1]
            if bins.max() == 0:  # a plain number has no bins
                bins = np.unique(group.numbers[known], return_inverse=True)[1]
            means = [
                np.bincount(bins, each[known]) / np.bincount(bins)
                for each in (
                    group.numbers,
                    *(found[place][2] - found[place][2].mean() for found in by_output),
                )
            ]
            order = means[0].argsort()
            yield Curve(
                group.title,
                means[0][order],
                np.array(means[1:])[:, order],
                model.reading.kinds.get(group.title) == "date",
            )


def _row_losses(model: "Model", targets: Targets) -> Callable[[Array], float] | None:
    """Return what gives the mean loss of some rows' scores, if enough of them have a label."""
    if model.positive:
        targets = against_others(targets, model.positive)
    labels = with_aliases(targets.labels, truth_aliases(model.classes))
    is_known = ~np.isnan(labels)
    if len(model.classes):
        labels = places_among(numbers_of(model.classes), labels)
        is_known = labels >= 0
    rows = np.flatnonzero(is_known)
    if (
        model.multilabel
        or len(model.intercepts) > _MOST_CLASSES
        or len(rows) < _LEAST_LABELLED
        or not np.ptp(labels[rows])
    ):
        return None
    weights = None if targets.weights is None else targets.weights[rows]
    if not len(model.classes):  # as a share of the variance, like R²
        variance = np.cov(labels[rows], aweights=weights, bias=True)
        return lambda scores: float(
            np.average((scores[rows, 0] - labels[rows]) ** 2, weights=weights) / variance
        )
    link = Link(False, model.loss == "logistic", model.slope or 1.0)
    return lambda scores: (
        -float(np.average(link.log_probabilities(scores)[rows, labels[rows]], weights=weights))
    )


def _losses_saved(traced: Contributions, loss_of: Callable[[Array], float]) -> list[float]:
    """Return how much worse the scores would be if each group always added what it usually does."""
    count, outputs = traced.scores.shape
    totals = np.empty((len(traced.groups), count, outputs), np.float32)
    for output in range(outputs):
        for group, (rows, _, shares) in enumerate(traced.of(np.full(count, output))):
            totals[group, :, output] = np.bincount(rows, shares, count)
    loss = loss_of(traced.scores)
    return [loss_of(traced.scores - each + np.median(each, axis=0)) - loss for each in totals]


def _ranked(groups: list[Group], values: list[float]) -> dict[str, float]:
    pairs = zip((group.title for group in groups), values, strict=True)
    return dict(sorted(pairs, key=lambda pair: -pair[1]))


def summarise(model: "Model", named: NamedRows, targets: Targets, most_curves: int) -> Summary:
    """Sum up the contributions to each row's score, or among several classes to its best one."""
    traced = Contributions(model, named)
    outputs = traced.scores.argmax(axis=1)
    everyone = np.ones(len(traced.scores), np.bool_)
    found = traced.of(outputs)
    is_single = len(model.intercepts) == 1
    totals = (np.bincount(rows, shares, len(outputs)) for rows, _, shares in found)
    sizes = [float(np.abs(each - is_single * each.mean()).mean()) for each in totals]
    importances = effects = _ranked(traced.groups, sizes)
    if loss_of := _row_losses(model, targets):
        importances = _ranked(traced.groups, _losses_saved(traced, loss_of))
    common = [output for output, _ in Counter(outputs.tolist()).most_common(_MOST_CLASSES)]
    if is_single:
        sides = zip(model.classes.tolist() or ["lower", "higher"], (-1, 1), strict=True)
        strongest = {side: _strongest(traced.groups, found, everyone, sign) for side, sign in sides}
    else:
        strongest = {
            model.classes.item(each): _strongest(traced.groups, found, outputs == each, 1)
            for each in common
        }
    curves = (
        sorted(_curves(model, traced, common[:6]), key=lambda curve: -importances[curve.title])
        if most_curves
        else []
    )
    labels = [] if is_single else [format_label(model.classes.item(each)) for each in common[:6]]
    return Summary(
        len(outputs), importances, effects, bool(loss_of), strongest, curves[:most_curves], labels
    )
