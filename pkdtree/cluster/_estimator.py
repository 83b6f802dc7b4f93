"""What the clusterers share. They are scikit-learn's estimators where that is installed."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .. import _input as inputs
from .._engine import core
from .._metrics import Metric, UnsupportedError
from .._patch import original
from .._stored import migrations
from .._types import Coordinates, Ints

T = TypeVar("T", bound="_WithoutScikitLearn")
_SPARSE = "X is sparse, which is not supported: use X.toarray()"


def is_sparse(X: object) -> bool:
    sparse = sys.modules.get("scipy.sparse")
    return bool(sparse and sparse.issparse(X))


class _WithoutScikitLearn:
    """The two methods of scikit-learn's estimators that are of use without it."""

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the arguments of the constructor, by name."""
        parameters = inspect.signature(type(self)).parameters.values()
        return {p.name: getattr(self, p.name) for p in parameters if p.kind != p.VAR_KEYWORD}

    def set_params(self: T, **params: Any) -> T:
        """Change some of those, and return this estimator."""
        if unknown := params.keys() - self.get_params().keys():
            raise ValueError(f"Invalid parameter {min(unknown)!r} for {type(self).__name__}")
        for name, value in params.items():
            setattr(self, name, value)
        return self


if TYPE_CHECKING:  # scikit-learn ships no types.
    _Estimator = _WithoutScikitLearn
else:
    try:
        from sklearn.base import BaseEstimator, ClusterMixin
    except (ImportError, RuntimeError):  # It cannot be imported once the main thread has ended.
        _Estimator = _WithoutScikitLearn
    else:

        class _Estimator(ClusterMixin, BaseEstimator):
            pass


class Clusterer(_Estimator):
    backend: Any
    labels_: Ints

    def fit(self, X: ArrayLike, y: object = None) -> Clusterer:
        raise NotImplementedError

    def fit_predict(self, X: ArrayLike, y: object = None, **fit_params: Any) -> Ints:
        """Cluster the rows of ``X``, and return their labels.

        Parameters
        ----------
        X : array_like of shape (n, m)
            The points, one in each row.
        y : None
            Ignored. It is here so that the estimator fits into a pipeline.
        **fit_params
            Further arguments, which are passed to ``fit``.

        Returns
        -------
        ndarray of int64, shape (n,)
            The fitted ``labels_``: each point's cluster, or a negative number if it has none.

        See Also
        --------
        fit : Cluster the rows, and return the estimator.

        Examples
        --------
        >>> cluster.DBSCAN(1, min_samples=2).fit_predict([[0], [1], [9]])
        array([ 0,  0, -1])
        """
        return self.fit(X, y, **fit_params).labels_

    def _samples(
        self, X: ArrayLike, labels: Any = None, allow_missing: bool = False
    ) -> tuple[Coordinates, core.Arguments]:
        """Checks X, with scikit-learn's errors. Also returns the reader of lengths in its unit."""
        if is_sparse(X):
            raise TypeError(_SPARSE)
        X, labels = inputs.screened(X, "X", "stored points", labels)
        array = inputs.plain_array(X, "X")
        if array.dtype.kind == "c":
            raise ValueError("Complex data not supported in X")
        if allow_missing and array.dtype == object:
            missing = [item is None or type(item).__name__ == "NAType" for item in array.flat]
            array = np.where(np.reshape(missing, array.shape), np.nan, array)
        points = inputs.real_array(array, "X", keep_float32=self.backend is None)
        if points.ndim != 2:
            raise ValueError(
                f"Expected a 2D array for X, but it has shape {points.shape}. Reshape your data "
                "with X.reshape(-1, 1) if it has a single feature."
            )
        for count, what in zip(points.shape, ("sample", "feature"), strict=True):
            if count == 0:
                raise ValueError(
                    f"X has 0 {what}(s) (shape={points.shape}) while a minimum of 1 is required."
                )
        read = inputs.Arguments(0, labels)
        return read.dataset(points, "X"), read

    def _note_features(self, X: ArrayLike, points: Coordinates) -> None:
        self.n_features_in_ = points.shape[1]
        vars(self).pop("feature_names_in_", None)
        if names := inputs.with_columns(X, "X", inputs.Labels()).columns:
            self.feature_names_in_ = np.array(names, object)


class DropInClusterer(Clusterer):
    """A clusterer that hands what the engine cannot do to its namesake in ``sklearn.cluster``.

    A subclass sets `_namesake`, and its `fit` starts by asking `_engine_metric`. If that gives
    None, the namesake has been fitted and its results copied.
    """

    _namesake: ClassVar[str]
    _ENGINE_ONLY = ("backend", "boxsize")  # parameters that scikit-learn would ignore

    metric: Any
    accelerated_: bool

    def _engine_metric(
        self, parse: Callable[[], Metric], X: ArrayLike, **fit_params: Any
    ) -> Metric | None:
        refusal: Exception
        try:
            metric = parse()
        except UnsupportedError as error:
            refusal = ValueError(str(error))
        else:
            if not is_sparse(X):
                return metric
            refusal = TypeError(_SPARSE)
        for name in self._ENGINE_ONLY:
            if getattr(self, name, None) is not None:
                raise type(refusal)(f"{refusal}. scikit-learn cannot take over, as {name} is set.")
        try:
            namesake = original("sklearn.cluster", self._namesake)
        except ImportError as error:
            raise type(refusal)(
                f"{refusal}. For scikit-learn to take over, `pip install 'pkdtree[sklearn]'`."
            ) from error
        X = inputs.screened(X, "X", "stored points")[0]
        fit_params = {
            name: inputs.screened(x, name, "lengths")[0] for name, x in fit_params.items()
        }
        names = inspect.signature(namesake).parameters
        fitted = namesake(**{name: getattr(self, name) for name in names if hasattr(self, name)})
        results = vars(fitted.fit(X, **fit_params))
        vars(self).pop("feature_names_in_", None)
        vars(self).update({name: results[name] for name in results if name.endswith("_")})
        self.accelerated_ = False
        return None

    def _note_features(self, X: ArrayLike, points: Coordinates) -> None:
        super()._note_features(X, points)
        self.accelerated_ = True

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(migrations.drop_in_clusterer(state))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()  # type: ignore[misc]  # only scikit-learn calls this
        tags.input_tags.sparse = all(getattr(self, n, None) is None for n in self._ENGINE_ONLY)
        tags.input_tags.pairwise = self.metric == "precomputed"
        return tags
