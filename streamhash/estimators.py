"""`train` as scikit-learn estimators. `streamhash.sklearn` is their public home."""

from collections.abc import Iterator, Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from streamhash._support.jit import Array
from streamhash.errors import UsageError
from streamhash.formats.arrow.frames import is_frame
from streamhash.formats.spelling import is_missing
from streamhash.hashing.hasher import MinHasher
from streamhash.learn.model.model import Model
from streamhash.learn.train import train


def _are_records(X: Any) -> bool:
    """Tell whether X is a sequence of texts or of mappings."""
    if is_frame(X) or sparse.issparse(X) or not hasattr(X, "__iter__"):
        return False
    return isinstance(next((row for row in X if not is_missing(row)), None), str | bytes | Mapping)


class _StreamHashEstimator(BaseEstimator):  # type: ignore[misc]
    model_: Model
    # Older pickles lack these.
    time: str | bool | None = None
    group: str | None = None
    trees: bool | None = None

    def __init__(
        self,
        *,
        loss: str | None = None,
        C: float | None = None,
        solver: str | None = None,
        scale: str | None = None,
        metric: str | None = None,
        max_passes: int | None = None,
        hasher: MinHasher | None = None,
        text: Any = None,
        tokens: str | None = None,
        ignore: Any = None,
        columns: Any = None,
        crosses: Any = None,
        time: str | bool | None = None,
        group: str | None = None,
        trees: bool | None = None,
        seed: int = 0,
        memory: int | str | None = None,
        threads: int | None = None,
    ) -> None:
        self.loss = loss
        self.C = C
        self.solver = solver
        self.scale = scale
        self.metric = metric
        self.max_passes = max_passes
        self.hasher = hasher
        self.text = text
        self.tokens = tokens
        self.ignore = ignore
        self.columns = columns
        self.crosses = crosses
        self.time = time
        self.group = group
        self.trees = trees
        self.seed = seed
        self.memory = memory
        self.threads = threads

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.allow_nan = tags.input_tags.string = True
        return tags

    def _rows(self, X: Any, fitting: bool) -> Any:
        """Check the number and the names of the columns, and return rows that the model takes."""
        if not fitting:
            check_is_fitted(self)
        X = list(X) if isinstance(X, Iterator) else X
        if _are_records(X):
            for name in ("n_features_in_", "feature_names_in_") if fitting else ():
                self.__dict__.pop(name, None)
            return X
        columns = list(getattr(X, "column_names", getattr(X, "columns", [])))
        has_names = any(isinstance(name, str) for name in columns)
        if has_names:
            validate_data(self, X, reset=fitting, skip_check_array=True)
        else:
            options = {"accept_sparse": "csr", "dtype": None, "ensure_all_finite": "allow-nan"}
            X = validate_data(self, X, reset=fitting, **options)
        if fitting:
            self._column_names = columns if has_names else None
        elif self.model_.reading.is_libsvm:
            return X if sparse.issparse(X) else sparse.csr_matrix(np.asarray(X, np.float64))
        elif not (has_names and hasattr(self, "feature_names_in_")):
            # The columns go by their order.
            table = X.toarray() if sparse.issparse(X) else np.asarray(X)
            names = self._column_names
            return [dict(zip(names, row, strict=True)) for row in table] if names else table
        return X


class StreamHashClassifier(ClassifierMixin, _StreamHashEstimator):  # type: ignore[misc]
    """`train` as a classifier: it reads a table or texts, and chooses whatever is left out.

    Parameters
    ----------
    loss, C, solver, scale, metric, class_weight, max_passes, hasher
        As for `train`.
    text, tokens, ignore, columns, crosses, time, group, trees, seed, memory, threads
        As for `train`.

    Attributes
    ----------
    classes_ : ndarray
        The labels, in order.
    model_ : Model
        The trained model, which predicts positions in `classes_`.

    Examples
    --------
    >>> from streamhash.sklearn import StreamHashClassifier
    >>> model = StreamHashClassifier().fit(["a late goal", "a new law"], ["sport", "politics"])
    >>> model.predict(["the goal"]).tolist()
    ['sport']
    """

    def __init__(
        self,
        *,
        loss: str | None = None,
        C: float | None = None,
        solver: str | None = None,
        scale: str | None = None,
        metric: str | None = None,
        class_weight: Any = None,
        max_passes: int | None = None,
        hasher: MinHasher | None = None,
        text: Any = None,
        tokens: str | None = None,
        ignore: Any = None,
        columns: Any = None,
        crosses: Any = None,
        time: str | bool | None = None,
        group: str | None = None,
        trees: bool | None = None,
        seed: int = 0,
        memory: int | str | None = None,
        threads: int | None = None,
    ) -> None:
        super().__init__(
            loss=loss,
            C=C,
            solver=solver,
            scale=scale,
            metric=metric,
            max_passes=max_passes,
            hasher=hasher,
            text=text,
            tokens=tokens,
            ignore=ignore,
            columns=columns,
            crosses=crosses,
            time=time,
            group=group,
            trees=trees,
            seed=seed,
            memory=memory,
            threads=threads,
        )
        self.class_weight = class_weight

    def fit(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> Self:
        """Choose whatever is not given, and train.

        Parameters
        ----------
        X : data frame, matrix, texts or mappings
            The rows. A frame may have numbers, categories, dates, texts and lists.
        y : array-like
            The class of each row.
        sample_weight : array-like, optional
            A factor on C for each row.

        Returns
        -------
        self
            The fitted estimator.

        Raises
        ------
        ValueError
            If a parameter is out of range, or X and y do not fit together.
        """
        y = validate_data(self, y=y)
        check_classification_targets(y)
        rows, options = self._rows(X, fitting=True), self.get_params(deep=False)
        self.classes_, positions = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise UsageError("y has only one class; training needs at least two")
        if isinstance(self.class_weight, Mapping):
            weights = compute_class_weight(self.class_weight, classes=self.classes_, y=y)
            options["class_weight"] = dict(enumerate(weights))
        self.model_ = train(
            rows, labels=positions, task="multiclass", sample_weight=sample_weight, **options
        )
        return self

    def decision_function(self, X: Any) -> Array:
        """Compute the scores of some rows.

        Parameters
        ----------
        X : data frame, matrix, texts or mappings
            Rows like those of `fit`. A frame must have the same columns.

        Returns
        -------
        ndarray
            Its shape is (rows,) for two classes, and else (rows, classes).

        Raises
        ------
        NotFittedError
            If `fit` has not been called.
        """
        rows = self._rows(X, fitting=False)
        return self.model_.decision_function(rows=rows)

    def predict(self, X: Any) -> Array:
        """Predict the class of each row.

        Parameters
        ----------
        X : data frame, matrix, texts or mappings
            Rows like those of `fit`. A frame must have the same columns.

        Returns
        -------
        ndarray of shape (rows,)
            The classes.

        Raises
        ------
        NotFittedError
            If `fit` has not been called.
        """
        rows = self._rows(X, fitting=False)
        return np.asarray(self.classes_[np.asarray(self.model_.predict(rows=rows), int)])

    def predict_proba(self, X: Any) -> Array:
        """Compute each class's probability. On under ten rows that needs the logistic loss.

        Parameters
        ----------
        X : data frame, matrix, texts or mappings
            Rows like those of `fit`. A frame must have the same columns.

        Returns
        -------
        ndarray of shape (rows, classes)
            The probabilities, in the order of `classes_`.

        Raises
        ------
        NotFittedError
            If `fit` has not been called.
        """
        rows = self._rows(X, fitting=False)
        return self.model_.predict_proba(rows=rows)


class StreamHashRegressor(RegressorMixin, _StreamHashEstimator):  # type: ignore[misc]
    """`train` as a regressor: it reads a table or texts, and chooses whatever is left out.

    Parameters
    ----------
    loss, C, solver, scale, metric, max_passes, hasher
        As for `train`.
    text, tokens, ignore, columns, crosses, time, group, trees, seed, memory, threads
        As for `train`.

    Attributes
    ----------
    model_ : Model
        The trained model.

    Examples
    --------
    >>> from streamhash.sklearn import StreamHashRegressor
    >>> rows = [{"size": "small"}, {"size": "large"}]
    >>> StreamHashRegressor(C=100).fit(rows, [10, 50]).predict(rows).round(-1).tolist()
    [10.0, 50.0]
    """

    def fit(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> Self:
        """Choose whatever is not given, and train.

        Parameters
        ----------
        X : data frame, matrix, texts or mappings
            The rows. A frame may have numbers, categories, dates, texts and lists.
        y : array-like
            The target of each row.
        sample_weight : array-like, optional
            A factor on C for each row.

        Returns
        -------
        self
            The fitted estimator.

        Raises
        ------
        ValueError
            If a parameter is out of range, or X and y do not fit together.
        """
        y = validate_data(self, y=y, y_numeric=True)
        if y.dtype == np.bool_:
            y = y.astype(np.float64)
        rows = self._rows(X, fitting=True)
        options = self.get_params(deep=False)
        self.model_ = train(
            rows, labels=y, task="regression", sample_weight=sample_weight, **options
        )
        return self

    def predict(self, X: Any) -> Array:
        """Predict the target of each row.

        Parameters
        ----------
        X : data frame, matrix, texts or mappings
            Rows like those of `fit`. A frame must have the same columns.

        Returns
        -------
        ndarray of shape (rows,)
            The predictions.

        Raises
        ------
        NotFittedError
            If `fit` has not been called.
        """
        rows = self._rows(X, fitting=False)
        return self.model_.decision_function(rows=rows)
