"""A trained linear model, which carries its hasher."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from streamhash._support.checks import one_of, positive_number, warn, whole_number
from streamhash._support.files import PathLike, location
from streamhash._support.jit import Array
from streamhash.errors import ModelError
from streamhash.hashing.hasher import MinHasher
from streamhash.hashing.inputs import GivenLabels, as_targets, is_sparse
from streamhash.jobs.queries import Query, coded_parts
from streamhash.learn.archive import read_archive, write_archive
from streamhash.learn.columns import ColumnSet
from streamhash.learn.features import Features, make_features
from streamhash.learn.labels import output_count
from streamhash.learn.losses import LOSSES
from streamhash.learn.products import products
from streamhash.rows import Targets
from streamhash.store.guard import refuse_part_of_a_store

Predictions: TypeAlias = Array | list[tuple[float, ...]]

_FORMAT_1 = ("k", "b", "loss", "C", "vw_bins", "multilabel", "converged")


@dataclass(frozen=True, kw_only=True)
class Choice:
    """What `train` settled on, and how such a choice scored on held-out rows, if it had to try."""

    solver: str
    scale: str
    C: float
    passes: int | None
    metric: str | None = None
    score: float | None = None
    held_out_rows: int = 0
    trained_rows: int = 0  # that the scored models learned from


@dataclass(frozen=True, eq=False)
class Model:
    """What `train` returns. Its methods take a Dataset, a path or a sparse matrix.

    With two classes there is one row of `weights`, and a positive score means `classes[1]`.
    Otherwise each class has a row. A `multilabel` model predicts every class that scores above 0.

    A model with `columns` holds weights and `scales` for those alone, and builds `weights` anew,
    with all the columns, whenever that is read.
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
    weights: Array = field(repr=False)
    intercepts: Array = field(repr=False)
    scale: str = "none"
    columns: ColumnSet | None = field(default=None, repr=False)
    scales: Array | None = field(default=None, repr=False)
    choice: Choice | None = None
    id_range: tuple[int, int] | None = field(
        default=None, repr=False
    )  # of the files it learned from

    def __post_init__(self) -> None:
        if self.columns is not None and _held(self).shape[-1] == _features(self).columns:
            vars(self)["weights"] = np.ascontiguousarray(_held(self)[:, self.columns.listed()])

    def decision_function(self, data: Query) -> Array:
        """The scores: (rows,) for two classes, else (rows, classes)."""
        scores = self._scores(data)
        return scores[:, 0] if len(self.intercepts) == 1 else scores

    def predict(self, data: Query) -> Predictions:
        """An array of labels, or for a multilabel model a list of tuples of labels."""
        parts = [predictions(self, scores) for scores, _ in scored_parts(self, data)]
        if self.multilabel:
            return [labels for part in parts for labels in part]
        return np.concatenate([np.empty(0), *parts])

    def predict_proba(self, data: Query) -> Array:
        """(rows, classes) probabilities. Unless the model is multilabel, each row's sum to 1."""
        if self.loss != "logistic":
            raise ModelError(
                f"probabilities need loss='logistic', and this model has {self.loss!r}"
            )
        scores = self._scores(data)
        logs = -np.logaddexp(
            0, np.hstack([scores, -scores]) if len(self.intercepts) == 1 else -scores
        )
        return np.asarray(
            np.exp(
                logs if self.multilabel else logs - np.logaddexp.reduce(logs, axis=1, keepdims=True)
            )
        )

    def score(self, data: Query, labels: GivenLabels | None = None) -> float:
        """The accuracy in [0, 1] on the labelled rows. A label set must be right in full."""
        accuracy = Accuracy(self)
        if labels is None:
            for scores, targets in scored_parts(self, data):
                accuracy.count(scores, targets)
        else:
            scores = self._scores(data)
            accuracy.count(scores, as_targets(labels, len(scores)))
        if accuracy.value is None:
            raise ModelError("there are no labelled rows to score")
        return accuracy.value

    def save(self, path: PathLike) -> None:
        """Write the model, atomically, as an .npz file without pickles."""
        refuse_part_of_a_store(Path(location(path)))
        meta = {"hasher": asdict(self.hasher)} | {name: getattr(self, name) for name in _FORMAT_1}
        arrays = {"classes": self.classes, "weights": _held(self), "intercepts": self.intercepts}
        if self.id_range:
            arrays["id_range"] = np.array(self.id_range, np.uint64)
        if (
            self.columns is None
            and self.scales is None
            and self.choice is None
            and not _features(self).is_sparse
        ):
            write_archive(
                path, 1, meta, arrays | {"weights": _held(self).astype(float, copy=False)}
            )
            return
        meta |= {"scale": self.scale, "choice": self.choice and asdict(self.choice)}
        if self.columns is not None:
            arrays["columns"] = self.columns.bitmap.view(np.uint8)
        if self.scales is not None:
            arrays["scales"] = self.scales
        write_archive(path, 2, meta, arrays)

    def _scores(self, data: Query) -> Array:
        parts = [scores for scores, _ in scored_parts(self, data)]
        return np.concatenate([np.empty((0, len(self.intercepts))), *parts])


def _held(model: Model) -> Array:
    weights: Array = vars(model)["weights"]
    return weights


def _features(model: Model) -> Features:
    features = make_features(model.hasher, model.k, model.b, model.vw_bins)
    return features.within(model.columns).scaled(model.scales)


def _all_weights(model: Model) -> Array:
    if model.columns is None:
        return _held(model)
    weights = np.zeros((len(model.intercepts), _features(model).columns))
    weights[:, model.columns.listed()] = _held(model)
    weights.flags.writeable = False  # an edit would be lost
    return weights


# Still a field to the dataclass and to pickles, which see what is held.
Model.weights = property(_all_weights, lambda model, held: vars(model).update(weights=held))  # type: ignore[assignment]


def _warn_if_shifted(model: Model, matrix: Any) -> None:
    """scikit-learn's reader moves a one-based file's id 1 to column 0."""
    if not model.id_range or model.id_range[0] == 0 or matrix.ndim != 2:
        return
    if matrix.shape[1] == model.id_range[1] or (matrix.tocsr().indices == 0).any():
        warn(
            f"the model learned from ids {model.id_range[0]} to {model.id_range[1]}, and this "
            "matrix's columns look shifted down by one; load the file with zero_based=True"
        )


def scored_parts(model: Model, data: Query, **options: Any) -> Iterator[tuple[Array, Targets]]:
    """The (rows, outputs) scores of `data` and its labels, in parts of bounded size."""
    if is_sparse(data):
        _warn_if_shifted(model, data)
    features = _features(model)
    for part in coded_parts(data, model.hasher, model.k, model.b, **options):
        resident = part.resident()
        yield products(features, resident.addresses, _held(model)) + model.intercepts, part.targets


def predictions(model: Model, scores: Array) -> Predictions:
    if model.multilabel:
        return [tuple(model.classes[chosen].tolist()) for chosen in scores > 0]
    best = (scores[:, 0] > 0).astype(int) if len(model.intercepts) == 1 else scores.argmax(axis=1)
    return np.asarray(model.classes[best])


class Accuracy:
    def __init__(self, model: Model) -> None:
        self._model = model
        self._right = self._counted = 0
        self._saw_labels = False

    @property
    def value(self) -> float | None:
        return self._right / self._counted if self._saw_labels else None

    def count(self, scores: Array, targets: Targets) -> None:
        predicted = predictions(self._model, scores)
        labelled = len(np.unique(targets.memberships()[0]))
        self._saw_labels |= labelled > 0
        if self._model.multilabel:  # where no label is a label set too
            self._right += sum(
                set(ours) == set(true)
                for ours, true in zip(predicted, targets.label_sets(), strict=True)
            )
            self._counted += len(scores)
        else:
            self._right += int(np.count_nonzero(predicted == targets.labels))
            self._counted += labelled


def _checked(model: Model) -> Model:
    """The kernels trust a model's shape, so a file must not be able to lie about it."""
    whole_number("k", model.k, 1, model.hasher.k)
    whole_number("b", model.b, 1, model.hasher.b)
    one_of("loss", model.loss, LOSSES)
    positive_number("C", model.C)
    if model.vw_bins is not None:
        whole_number("vw_bins", model.vw_bins, 1)
    outputs, features = output_count(len(model.classes), model.multilabel), _features(model)
    shapes = [
        (model.classes, (model.classes.size,)),
        (_held(model), (outputs, features.width)),
        (model.intercepts, (outputs,)),
        (model.scales, (features.width,)),
        (None if model.columns is None else model.columns.index, (-(-features.columns // 32),)),
    ]
    for array, shape in shapes:
        if array is not None and array.shape != shape:
            raise ValueError("its arrays have the wrong shapes")
        if array is not None and not np.isfinite(array).all():
            raise ValueError("it has numbers that are not finite")
    return model


def load_model(path: PathLike) -> Model:
    """Read a model that `Model.save` wrote."""
    with read_archive(path) as (meta, arrays):
        single = arrays["weights"].dtype == np.float32
        fields: dict[str, Any] = meta | {
            "hasher": MinHasher(**meta["hasher"]),
            "classes": arrays["classes"].astype(np.float64),
            "weights": np.ascontiguousarray(
                arrays["weights"], np.float32 if single else np.float64
            ),
            "intercepts": arrays["intercepts"].astype(np.float64),
        }
        if "columns" in arrays:
            fields["columns"] = ColumnSet(arrays["columns"].astype(np.uint8).view(np.uint32))
        if "scales" in arrays:
            fields["scales"] = arrays["scales"].astype(np.float32)
        if "id_range" in arrays:
            least, greatest = arrays["id_range"].tolist()
            fields["id_range"] = least, greatest
        if meta.get("choice"):
            fields["choice"] = Choice(**meta["choice"])
        return _checked(Model(**fields))
