"""A trained linear model, which carries its hasher."""

import json
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from streamhash._support.checks import whole_number
from streamhash._support.files import PathLike, location
from streamhash._support.jit import Array
from streamhash.errors import UsageError
from streamhash.features.planned.profile import Profile
from streamhash.formats.labels import as_names, named_targets
from streamhash.formats.reading import LIBSVM, Reading, reading_from_json
from streamhash.hashing.hasher import MinHasher, settings_of
from streamhash.hashing.inputs import GivenLabels, as_targets
from streamhash.hashing.schemes import scheme_of
from streamhash.jobs.queries import InMemory, Query
from streamhash.learn.data.columns import ColumnSet
from streamhash.learn.model.calibration import threshold_at
from streamhash.learn.model.choice import Choice
from streamhash.learn.model.file import check_arrays, check_model, read_archive, write_archive
from streamhash.learn.model.metrics import Evaluation, required
from streamhash.learn.model.one_row import one_row, row_scores
from streamhash.learn.model.pruning import PrunedWeights
from streamhash.learn.model.scoring import (
    Predictions,
    best_labels,
    cut_for,
    drift_of,
    evaluation_of,
    expansion_of,
    predictions,
    probabilities,
    scored_parts,
)
from streamhash.learn.model.trees import Trees
from streamhash.learn.settings import REGRESSION_LOSSES
from streamhash.rows import Targets
from streamhash.store.guard import refuse_part_of_a_store

_FORMAT_1 = ("k", "b", "loss", "C", "vw_bins", "multilabel", "converged")
_SHOWN = ("hasher", *_FORMAT_1, "classes", "scale", "choice")


class _FullWeights:
    """The descriptor of the field `Model.weights`: it takes any form, and gives the full matrix."""

    def __get__(self, model: "Model | None", owner: type) -> Array:
        if model is None:
            raise AttributeError("weights")  # which tells the dataclass that it has no default
        compact = model._weights
        if isinstance(compact, PrunedWeights):
            compact = compact.dense(len(model.intercepts))
        elif model.columns is None:
            return compact
        weights = np.zeros((len(model.intercepts), expansion_of(model).columns))
        weights[:, slice(None) if model.columns is None else model.columns.listed()] = compact
        weights.flags.writeable = False  # an edit would be lost
        return weights

    def __set__(self, model: "Model", weights: Array | PrunedWeights) -> None:
        vars(model)["_weights"] = weights


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A trained linear model, as `train` and `load_model` return it.

    It carries its hasher and its way of reading files, so it takes new rows as they come.

    Attributes
    ----------
    classes : ndarray
        The labels, in order. A regression has none, and predicts its score.
    weights : ndarray of shape (outputs, columns)
        With two classes there is one output, and a positive score means `classes[1]`. Otherwise
        each class has one. A model that holds its weights in a compact form builds this array anew,
        read-only, whenever it is read.
    intercepts : ndarray of shape (outputs,)
        The constant term of each output.
    multilabel : bool
        Whether the model predicts every class that scores above `cut`.
    hasher, k, b
        How rows are hashed, and how many of their codes and bits are used.
    loss, C, scale, vw_bins
        The settings that it was trained with.
    trees : Trees or None
        A table's boosted trees. `len` counts them. A score is their `share` of theirs, and the rest
        of that of the weights and intercepts.
    choice : Choice or None
        What `train` chose, the score of that choice on held-out rows, and its `trials`.
    converged : bool
        Whether the solver reached its tolerance.

    Examples
    --------
    >>> model = sh.train("train.svm", loss="logistic")
    >>> model.classes.tolist()
    [0.0, 1.0]
    >>> model.predict_proba("test.svm").shape
    (300, 2)
    >>> model.evaluate("test.svm")["auc"] > 0.9
    True
    """

    hasher: MinHasher
    k: int
    b: int
    loss: str
    C: float
    vw_bins: int | None
    multilabel: bool
    converged: bool
    classes: Array
    weights: _FullWeights = _FullWeights()
    intercepts: Array  # type: ignore[misc]  # mypy takes the descriptor above for a default
    scale: str = "none"
    columns: ColumnSet | None = None
    scales: Array | None = None
    choice: Choice | None = None
    id_range: tuple[int, int] | None = None  # of the files that it learned from
    reading: Reading = LIBSVM
    slope: float | None = None  # of the calibration, if there is one
    cut: float = 0.0  # the score that a label, or the second of two classes, must pass
    rows: int | None = None  # that it has learned from, if that is known
    positive: tuple[str, ...] = ()  # the labels that its class 1 stands for, against all others
    class_weight: str | tuple[tuple[float | str, float], ...] | None = None  # that it learned with
    trees: Trees | None = None
    profile: Profile | None = None  # of a table's training rows
    learned_files: tuple[int, ...] = ()  # a checksum of each of the latest

    def __post_init__(self) -> None:
        if self.reading.label_form == "boolean" and self.classes.tolist() == ["false", "true"]:
            object.__setattr__(self, "classes", np.array([False, True]))
        weights = self._weights
        has_all_columns = (
            isinstance(weights, np.ndarray) and weights.shape[-1] == expansion_of(self).columns
        )
        if self.columns is not None and has_all_columns:
            kept = np.asarray(weights)[:, self.columns.listed()]
            object.__setattr__(self, "weights", np.ascontiguousarray(kept))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Older pickles have the compact weights under the public name."""
        vars(self).update({"_weights" if key == "weights" else key: state[key] for key in state})

    def __repr__(self) -> str:
        return f"Model({', '.join(f'{name}={getattr(self, name)!r}' for name in _SHOWN)})"

    @property
    def _weights(self) -> Array | PrunedWeights:
        """The weights in the compact form in which they are held."""
        weights: Array | PrunedWeights = vars(self)["_weights"]
        return weights

    @property
    def threshold(self) -> float | None:
        """The probability from which the second of two classes, or any of a set, is predicted."""
        has_cut = len(self.classes) == 2 or self.multilabel
        if not has_cut or (self.loss != "logistic" and self.slope is None):
            return None
        return threshold_at(self.cut, self.slope or 1.0)

    def with_threshold(self, threshold: float) -> "Model":
        """Make a model that differs from this one only in its threshold.

        Parameters
        ----------
        threshold : float
            The probability from which the second of two classes, or a label of a set, is predicted.

        Returns
        -------
        Model
            The new model.

        Raises
        ------
        StreamHashError
            If the model has other labels or no probabilities, or the threshold is out of range.
        """
        return with_fields(self, cut=cut_for(self, threshold))

    def drift(self, data: Query | None = None, *, rows: Any = None) -> list[dict[str, Any]]:
        """List how a table's rows differ from those of training.

        Parameters
        ----------
        data : path or rows
            Data files, or rows in memory of the kind that the model learned from.
        rows : iterable, optional
            In place of `data`: mappings or a data frame, which are never taken for paths.

        Returns
        -------
        list of dict
            For each change its "column", its "kind", and a figure in "training" and "now". A kind
            is "empty", "unseen", "shifted" or "spelling". The list is empty if all is well.

        Raises
        ------
        StreamHashError
            If the rows cannot be read, or are a store's.
        """
        return drift_of(self, _query(data, rows))

    def decision_function(self, data: Query | None = None, *, rows: Any = None) -> Array:
        """Compute the scores of some rows.

        Parameters
        ----------
        data : Dataset, path or rows
            A Dataset, a store's path, data files, or rows in memory of the kind that the model
            learned from.
        rows : iterable, optional
            In place of `data`: texts, mappings or a data frame, which are never taken for paths.

        Returns
        -------
        ndarray
            Its shape is (rows,) for two classes or a regression, and else (rows, classes).

        Raises
        ------
        StreamHashError
            If the rows cannot be read, or were hashed or read differently.
        """
        scores = self._scores(_query(data, rows))
        return scores[:, 0] if len(self.intercepts) == 1 else scores

    def predict(self, data: Query | None = None, *, rows: Any = None) -> Predictions:
        """Predict the label, the labels or the amount of each row.

        Parameters
        ----------
        data : Dataset, path or rows
            A Dataset, a store's path, data files, or rows in memory of the kind that the model
            learned from.
        rows : iterable, optional
            In place of `data`: texts, mappings or a data frame, which are never taken for paths.

        Returns
        -------
        ndarray or list of tuple
            An array of predictions, or for a multilabel model a tuple of labels for each row.

        Raises
        ------
        StreamHashError
            If the rows cannot be read, or were hashed or read differently.
        """
        parts = [predictions(self, scores) for scores, _ in scored_parts(self, _query(data, rows))]
        if self.multilabel:
            return [labels for part in parts for labels in part]
        return np.concatenate([self.classes[:0], *parts])

    def predict_top(
        self, data: Query | None = None, n: int = 5, *, rows: Any = None
    ) -> tuple[Array, Array]:
        """Rank the best labels of each row.

        Parameters
        ----------
        data : Dataset, path or rows
            A Dataset, a store's path, data files, or rows in memory of the kind that the model
            learned from.
        rows : iterable, optional
            In place of `data`: texts, mappings or a data frame, which are never taken for paths.
        n : int, default=5
            How many labels to return, if there are so many classes.

        Returns
        -------
        labels, scores : ndarray of shape (rows, n)
            The labels, best first, and their scores.

        Raises
        ------
        StreamHashError
            If the model is a regression, or the rows cannot be read.
        """
        n = whole_number("n", n, 1)
        parts = [best_labels(self, np.empty((0, len(self.intercepts))), n)]
        parts += [
            best_labels(self, scores, n) for scores, _ in scored_parts(self, _query(data, rows))
        ]
        labels, scores = zip(*parts, strict=True)
        return np.concatenate(labels), np.concatenate(scores)

    def predict_proba(self, data: Query | None = None, *, rows: Any = None) -> Array:
        """Compute each class's probability for some rows.

        Parameters
        ----------
        data : Dataset, path or rows
            A Dataset, a store's path, data files, or rows in memory of the kind that the model
            learned from.
        rows : iterable, optional
            In place of `data`: texts, mappings or a data frame, which are never taken for paths.

        Returns
        -------
        ndarray of shape (rows, classes)
            Each row's sum to 1, unless the model is multilabel.

        Raises
        ------
        StreamHashError
            If the model is neither logistic nor calibrated, or the rows cannot be read.
        """
        parts = [probabilities(self, np.empty((0, len(self.intercepts))))]
        return np.concatenate(
            parts
            + [probabilities(self, scores) for scores, _ in scored_parts(self, _query(data, rows))]
        )

    def predict_one(self, row: Any) -> Any:
        """Predict the label, the labels or the amount of one row, quickly and from any thread.

        Parameters
        ----------
        row : str or mapping
            A text, a mapping from columns to values, or a collection of ids. It is never a path.

        Returns
        -------
        str, float or tuple
            What `predict` would give for the row.

        Raises
        ------
        StreamHashError
            If the row cannot be read.
        """
        scores = row_scores(self, row)
        if self.multilabel or not len(self.classes):
            return predictions(self, scores)[0] if self.multilabel else scores.item()
        return self.classes.item(
            int(scores.item() > self.cut if scores.size == 1 else scores.argmax())
        )

    def predict_proba_one(self, row: Any) -> dict[Any, float]:
        """Compute each class's probability for one row, quickly and from any thread.

        Parameters
        ----------
        row : str or mapping
            A text, a mapping from columns to values, or a collection of ids. It is never a path.

        Returns
        -------
        dict
            The probability of each class, in the order of `classes`.

        Raises
        ------
        StreamHashError
            If the model is neither logistic nor calibrated, or the row cannot be read.
        """
        chances = probabilities(self, row_scores(self, row))[0]
        return dict(zip(self.classes.tolist(), chances.tolist(), strict=True))

    def explain(self, row: Any) -> list[tuple[str, float]]:
        """List what adds up to one row's score, or among several classes to the best one's.

        Parameters
        ----------
        row : str or mapping
            A text, a mapping from columns to values, or a collection of ids. It is never a path.

        Returns
        -------
        list of (str, float)
            Each feature's name and its contribution, the largest first, with "(intercept)".

        Raises
        ------
        StreamHashError
            If the scheme's codes cannot be traced to features, or the row cannot be read.
        """
        from streamhash.learn.model.explaining import explain_row, named_row  # few commands need it

        return explain_row(self, named_row(one_row(row, self.reading), self.reading))

    def score(self, data: Query, labels: GivenLabels | None = None) -> float:
        """Compute the accuracy on the labelled rows, or a regression's R².

        Parameters
        ----------
        data : Dataset, path or rows
            A Dataset, a store's path, data files, or rows in memory of the kind that the model
            learned from.
        labels : iterable, optional
            The true label, or labels, of each row. By default they come with the data.

        Returns
        -------
        float
            The score. A row's set of labels counts only if all of it is right.

        Raises
        ------
        StreamHashError
            If no row has a label, or the rows cannot be read.
        """
        return required(self._evaluation(data, labels).results(), self._main_metric)

    def evaluate(self, data: Query, labels: GivenLabels | None = None) -> dict[str, float]:
        """Compute every metric that applies on the labelled rows, in bounded memory.

        Parameters
        ----------
        data : Dataset, path or rows
            A Dataset, a store's path, data files, or rows in memory of the kind that the model
            learned from.
        labels : iterable, optional
            The true label, or labels, of each row. By default they come with the data.

        Returns
        -------
        dict
            Each metric by name, such as "accuracy", "f1", "auc" or "r2".

        Raises
        ------
        StreamHashError
            If no row has a label, or the rows cannot be read.
        """
        evaluation = self._evaluation(data, labels)
        results = evaluation.results()
        required(results, next(iter(results), self._main_metric))
        evaluation.warn_of_poor_results(bool(self.class_weight))
        return results

    def export(self, folder: PathLike, targets: str | Iterable[str] = "native") -> None:
        """Write a folder with which other languages get the same scores, without Python.

        Parameters
        ----------
        folder : path
            It gets `model.bin`, `model.json` and a runtime. An earlier export there is replaced.
        targets : {"native", "wasm"} or a list of them, default="native"
            A shared library with its header, or a WebAssembly module with its JavaScript.

        Raises
        ------
        StreamHashError
            If the model is of a kind that cannot be exported, or the linker is missing.
        """
        from streamhash.learn.model.runtime.exporting import export_model  # few commands need it

        export_model(self, folder, [targets] if isinstance(targets, str) else list(targets))

    def save(self, path: PathLike) -> None:
        """Write the model, atomically, as an .npz file without pickles.

        Parameters
        ----------
        path : path
            The file to write, which `load_model` reads.

        Raises
        ------
        StreamHashError
            If the file cannot be written, or would lie within a store.
        """
        refuse_part_of_a_store(Path(location(path)))
        meta: dict[str, Any] = {"hasher": settings_of(self.hasher)} | {
            name: getattr(self, name) for name in _FORMAT_1
        }
        arrays = {"classes": as_names(self.classes), "intercepts": self.intercepts}
        weights = self._weights
        if self.id_range:
            arrays["id_range"] = np.array(self.id_range, np.uint64)
        if isinstance(weights, PrunedWeights):
            arrays |= {f"weight_{name}": array for name, array in weights._asdict().items()}
        else:
            arrays["weights"] = weights.astype(float, copy=False) if self._version == 1 else weights
        if self._version > 1:
            meta |= {"scale": self.scale, "choice": self.choice and self.choice.to_json()}
            meta["reading"] = self.reading.to_json()
        if self._version > 3:
            meta |= {"positive": self.positive, "class_weight": self.class_weight}
        if self._version > 2:
            meta |= {"slope": self.slope, "cut": self.cut, "rows": self.rows}
        elif self.choice:  # format 2 has no place for these, which are then empty
            for name in ("chosen_by", "other_scores", "trials"):
                del meta["choice"][name]
        if self.columns is not None:
            arrays["columns"] = self.columns.bitmap.view(np.uint8)
        if self.scales is not None:
            arrays["scales"] = self.scales
        if self.profile:
            arrays["profile"] = np.frombuffer(self.profile.to_json().encode(), np.uint8)
        if self.learned_files:
            text = json.dumps(self.learned_files)
            arrays["learned_files"] = np.frombuffer(text.encode(), np.uint8)
        if self.trees is not None:
            arrays |= self.trees.arrays()
            meta["tree_checksum"] = self.trees.checksum
        write_archive(path, self._version, meta, arrays)

    @property
    def _version(self) -> int:
        """The oldest format that can hold the model."""
        if self.trees is not None or (self.choice and self.choice.gap):
            return 6
        needs_2 = (
            any(part is not None for part in (self.columns, self.scales, self.choice))
            or isinstance(self._weights, PrunedWeights)
            or self.loss in REGRESSION_LOSSES
        )
        needs_3 = (
            self.slope is not None or self.cut or self.rows or (self.choice and self.choice.trials)
        )
        needs_4 = self.positive or self.class_weight or (self.choice and self.choice.later_fields)
        needed = [version for version, needs in [(2, needs_2), (3, needs_3), (4, needs_4)] if needs]
        return max(*needed, self.reading.format_version, scheme_of(self.hasher).format_version)

    @property
    def _main_metric(self) -> str:
        return "r2" if self.loss in REGRESSION_LOSSES else "accuracy"

    def _scores(self, data: Query) -> Array:
        parts = [scores for scores, _ in scored_parts(self, data)]
        return np.concatenate([np.empty((0, len(self.intercepts))), *parts])

    def _targets(self, labels: Iterable[Any]) -> Targets:
        if self.classes.dtype.kind not in "Ub" and not self.positive:
            return as_targets(labels)
        sets = [
            row if isinstance(row, Iterable) and not isinstance(row, str) else [row]
            for row in labels
        ]
        return named_targets([list(map(str, row)) for row in sets], bool(self.reading.named_labels))

    def _evaluation(self, data: Query, labels: GivenLabels | None) -> Evaluation:
        evaluation = evaluation_of(self)
        given = None if labels is None else self._targets(labels)
        rows = 0
        for scores, targets in scored_parts(self, data):
            first, rows = rows, rows + len(scores)
            if given is None:
                evaluation.add(scores, targets)
            elif rows <= len(given.labels):
                evaluation.add(scores, given.take(slice(first, rows)))
        if given is not None and len(given.labels) != rows:
            raise UsageError(f"there are {rows:,} rows but {len(given.labels):,} labels")
        evaluation.warn_of_unknown_labels()
        return evaluation


def _query(data: Query | None, rows: Any) -> Query:
    if (data is None) == (rows is None):
        raise UsageError("pass either data or rows=")
    return InMemory(rows) if data is None else data


def kept_class_weight(given: Any) -> str | tuple[tuple[float | str, float], ...] | None:
    """Return class weights, which may be a mapping or pairs, in the form that a model keeps."""
    if not given or isinstance(given, str):
        return given or None
    pairs = dict(given).items()
    return tuple((key if isinstance(key, str) else float(key), float(each)) for key, each in pairs)


def with_fields(model: Model, **changes: Any) -> Model:
    """Do as `dataclasses.replace` does, without building the full matrix of weights."""
    changes.setdefault("weights", model._weights)
    return replace(model, **changes)


def describe_model(model: Model) -> dict[str, Any]:
    held = model._weights
    return {
        "format_version": model._version,
        "hasher": settings_of(model.hasher),
        **{name: getattr(model, name) for name in (*_FORMAT_1, "scale")},
        "reading": model.reading.to_json(),
        "classes": model.classes.tolist(),
        "weights": (held.values if isinstance(held, PrunedWeights) else held).size,
        "choice": model.choice and model.choice.to_json(),
        "trees": len(model.trees or ()),
        "slope": model.slope,
        "cut": model.cut,
        "threshold": model.threshold,
    }


def _loaded_weights(arrays: dict[str, Array]) -> Array | PrunedWeights:
    if "weights" in arrays:
        single = arrays["weights"].dtype == np.float32
        return np.ascontiguousarray(arrays["weights"], np.float32 if single else np.float64)
    outputs = arrays["weight_outputs"]
    return PrunedWeights(
        arrays["weight_indptr"].astype(np.int64),
        outputs if outputs.dtype == np.uint16 else outputs.astype(np.uint32),
        arrays["weight_values"].astype(np.float32, copy=False),
    )


def load_model(path: PathLike) -> Model:
    """Read a model that `Model.save` or `streamhash train` wrote, in this or an earlier release.

    Parameters
    ----------
    path : path
        The model's file, or "-" for standard input.

    Returns
    -------
    Model
        The model.

    Raises
    ------
    StreamHashError
        If the file is missing, damaged, no model, or of a newer format.

    Examples
    --------
    >>> sh.train("train.svm").save("model.npz")
    >>> len(sh.load_model("model.npz").predict("test.svm"))
    300
    """
    with read_archive(path) as (meta, arrays):
        check_arrays(arrays)
        classes = arrays["classes"]
        fields: dict[str, Any] = meta | {
            "hasher": MinHasher(**meta["hasher"]),
            "classes": classes if classes.dtype.kind == "U" else classes.astype(np.float64),
            "reading": reading_from_json(meta.get("reading")),
            "weights": _loaded_weights(arrays),
            "intercepts": arrays["intercepts"].astype(np.float64),
        }
        fields["positive"] = tuple(meta.get("positive", ()))
        fields["class_weight"] = kept_class_weight(meta.get("class_weight"))
        if "columns" in arrays:
            fields["columns"] = ColumnSet(arrays["columns"].astype(np.uint8).view(np.uint32))
        if "scales" in arrays:
            fields["scales"] = arrays["scales"].astype(np.float32)
        if "id_range" in arrays:
            least, greatest = arrays["id_range"].tolist()
            fields["id_range"] = least, greatest
        if "profile" in arrays:
            text = arrays["profile"].tobytes().decode()
            fields["profile"] = Profile.from_json(text, fields["reading"].plan)
        if "learned_files" in arrays:
            fields["learned_files"] = tuple(map(int, json.loads(arrays["learned_files"].tobytes())))
        if "tree_checksum" in fields:
            fields["trees"] = Trees.from_arrays(arrays, fields["b"], fields.pop("tree_checksum"))
        if meta.get("choice"):
            fields["choice"] = Choice.from_json(meta["choice"])
        check_model(model := Model(**fields))
        return model
