"""The search that our estimators put in place of scikit-learn's.

scikit-learn's `_fit` takes a built tree in place of points. Given ours, it builds none of its own,
and still encodes the targets and sets every attribute that its other methods read.
"""

from __future__ import annotations

import numbers
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, overload

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn import get_config
from sklearn.neighbors import BallTree as TheirBallTree
from sklearn.neighbors import KDTree as TheirKDTree
from sklearn.neighbors._base import NeighborsBase
from sklearn.utils import validation

from .. import _input as inputs
from .. import _metrics as metrics
from .._engine import core
from .._stored import migrations
from .._types import Floats, Ints
from . import _search as search
from ._failures import unchanged_on_failure
from ._trees import BallTree, KDTree, Ragged, Tree

# The mixin must have no base, to go before any estimator, but it uses an estimator's attributes.
if TYPE_CHECKING:
    from sklearn.base import BaseEstimator as _Estimator
else:
    _Estimator = object

Graph: TypeAlias = "sparse.csr_matrix | sparse.csr_array"  # by scikit-learn's `sparse_interface`

_MODES = ("connectivity", "distance")  # scikit-learn words the error for any other
_AS_POINTS = {"accept_sparse": "csr", "dtype": (np.float64, np.float32), "order": "C"}


class Accelerated(_Estimator):
    """Goes before one of scikit-learn's estimators among the bases of a class."""

    _tree: Any
    _labels: Any = None  # how the fitted points were labelled

    @property
    def accelerated_(self) -> bool:
        """Whether the engine searches for this fitted estimator, and not scikit-learn's code."""
        return isinstance(self._tree, Tree) and self._tree.accelerated_

    @unchanged_on_failure
    def _fit(self, X: Any, y: Any = None) -> Any:
        labels = getattr(X, "_labels", None) if isinstance(X, Accelerated | Tree) else None
        search.remember(self, labels)
        if isinstance(X, Accelerated):
            validation.check_is_fitted(X)
            # Where scikit-learn has no tree to share, it takes the points and leaves their metric.
            if X.accelerated_ and (X.algorithm == "brute" or X._tree._metric.name == "cosine"):
                X = X._fit_X
        if isinstance(X, TheirKDTree | TheirBallTree) and not isinstance(X, Tree):
            X = self._reindexed(X)
        if isinstance(X, Tree | TheirKDTree | TheirBallTree | NeighborsBase):
            super()._fit(_as_their_tree(X), y if y is None else np.asarray(y))
            if isinstance(X, Tree):
                self._tree = X
            self.n_features_in_ = self._fit_X.shape[1]
            self.__dict__.pop("feature_names_in_", None)
            return self
        X, labels = search.screened_fit(X, self.metric)
        search.remember(self, self._labels or labels)
        y = _copy(inputs.plain_array(y, "y") if isinstance(y, np.ndarray) else y)
        try:
            metric = metrics.parse(self.metric, self.p, self.metric_params, self.algorithm)
        except metrics.UnsupportedError:
            return super()._fit(X if self.metric == "precomputed" else _copy(X), y)
        if self.__sklearn_tags__().target_tags.required:
            points, y = validation.validate_data(self, X, y, multi_output=True, **_AS_POINTS)
        else:
            points = validation.validate_data(self, X, **_AS_POINTS)
        # scikit-learn reports a wrong width for "haversine" at a time that depends on `algorithm`.
        if sparse.issparse(points) or (metric.name == "haversine" and points.shape[1] != 2):
            return super()._fit(X, y)
        workers = inputs.jobs(self.n_jobs)
        tree = BallTree._of(points, metric, workers)
        # The engine's copy reuses the memory that the build has freed.
        tree.data = core.take_rows(points, np.arange(len(points)), workers)
        return super()._fit(tree, y)

    def _reindexed(self, tree: Any) -> Any:
        """Our tree in place of scikit-learn's, which shows its metric only in its pickled state."""
        distance = next(filter(metrics.is_distance_metric, tree.__getstate__()))
        try:
            metric = metrics.parse(distance, None, None, "ball_tree")
        except metrics.UnsupportedError:
            return tree
        return BallTree._of(np.array(tree.data), metric, inputs.jobs(self.n_jobs))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(migrations.neighbors_estimator(state, BallTree))

    def _uses_engine(self) -> bool:
        if not hasattr(self, "_tree"):
            validation.check_is_fitted(self, "_tree")
        return self.accelerated_

    def _screened(self, X: Any) -> Any:
        return search.screened_query(X, self._labels, hasattr(self, "feature_names_in_"))

    def _queries(self, X: ArrayLike | None) -> Any:
        features = self._fit_X.shape[1]
        if X is None or (search.is_plain(X, features) and not hasattr(self, "feature_names_in_")):
            return X
        points = validation.validate_data(self, self._screened(X), reset=False, **_AS_POINTS)
        # scikit-learn cannot count the features of some containers, such as a polars column.
        if points.shape[1] != features:
            raise ValueError(f"X has {points.shape[1]} features, but {features} were fitted")
        if not sparse.issparse(points):
            return points
        if self.algorithm.endswith("_tree"):
            raise ValueError(f"algorithm={self.algorithm!r} takes no sparse X: use X.toarray()")
        return points.toarray()


class KSearch(Accelerated):
    @overload
    def kneighbors(
        self,
        X: ArrayLike | None = None,
        n_neighbors: int | None = None,
        return_distance: Literal[True] = True,
    ) -> tuple[Floats, Ints]: ...
    @overload
    def kneighbors(
        self, X: ArrayLike | None, n_neighbors: int | None, return_distance: Literal[False]
    ) -> Ints: ...
    @overload
    def kneighbors(
        self,
        X: ArrayLike | None = None,
        n_neighbors: int | None = None,
        *,
        return_distance: Literal[False],
    ) -> Ints: ...
    @overload
    def kneighbors(
        self,
        X: ArrayLike | None = None,
        n_neighbors: int | None = None,
        return_distance: bool = True,
    ) -> tuple[Floats, Ints] | Ints: ...
    def kneighbors(
        self,
        X: ArrayLike | None = None,
        n_neighbors: int | None = None,
        return_distance: bool = True,
    ) -> Any:
        """Find each row's nearest points.

        Parameters
        ----------
        X : array_like of shape (q, m), optional
            The queries. By default they are the fitted points, and none is its own neighbour.
        n_neighbors : int, optional
            The number of neighbours to find. By default it is the estimator's ``n_neighbors``.
        return_distance : bool, default True
            Whether to return the distances too.

        Returns
        -------
        distances : ndarray of shape (q, n_neighbors)
            The distances, nearest first. They are returned only with `return_distance`.
        ids : ndarray of shape (q, n_neighbors)
            The rows of the neighbours among the fitted points.

        Raises
        ------
        ValueError
            If too few points were fitted.

        See Also
        --------
        kneighbors_graph : The same neighbours as a sparse matrix.

        Examples
        --------
        >>> pkdtree.sklearn.NearestNeighbors().fit([[0], [1], [5]]).kneighbors([[4]], 2)
        (array([[1., 3.]]), array([[2, 1]]))
        """
        if not self._uses_engine():
            return super().kneighbors(self._screened(X), n_neighbors, return_distance)
        if n_neighbors is None:
            n_neighbors = self.n_neighbors
        elif n_neighbors <= 0:
            raise ValueError(f"Expected n_neighbors > 0. Got {n_neighbors}")
        elif not isinstance(n_neighbors, numbers.Integral):
            raise TypeError(
                f"n_neighbors does not take {type(n_neighbors)} value, enter integer value"
            )
        points = self._queries(X)
        k, n = inputs.positive(n_neighbors, "n_neighbors"), self.n_samples_fit_
        if k + (points is None) > n:
            raise ValueError(
                f"Expected n_neighbors {'<' if points is None else '<='} n_samples_fit, but "
                f"n_neighbors = {k}, n_samples_fit = {n}, "
                f"n_samples = {n if points is None else len(points)}"
            )
        tree = self._tree
        found = search.nearest(tree._tree, tree._metric, points, k, inputs.jobs(self.n_jobs))
        return found if return_distance else found[1]

    def kneighbors_graph(
        self,
        X: ArrayLike | None = None,
        n_neighbors: int | None = None,
        mode: Literal["connectivity", "distance"] = "connectivity",
    ) -> Graph:
        """Give the result of ``kneighbors`` as a sparse matrix.

        Parameters
        ----------
        X : array_like of shape (q, m), optional
            The queries. By default they are the fitted points, and none is its own neighbour.
        n_neighbors : int, optional
            The number of neighbours to find. By default it is the estimator's ``n_neighbors``.
        mode : {"connectivity", "distance"}, default "connectivity"
            Whether the matrix holds each neighbour's distance, or a 1 for "connectivity".

        Returns
        -------
        CSR matrix of shape (q, n_samples_fit_)
            Row ``i`` has an entry in the column of each neighbour of query ``i``.

        See Also
        --------
        kneighbors : The same neighbours as arrays.

        Examples
        --------
        >>> pkdtree.sklearn.NearestNeighbors().fit([[0], [5]]).kneighbors_graph([[4]], 1).toarray()
        array([[0., 1.]])
        """
        if not self._uses_engine() or mode not in _MODES:
            return super().kneighbors_graph(self._screened(X), n_neighbors, mode)
        distances, ids = self.kneighbors(X, n_neighbors)
        offsets = np.arange(0, ids.size + 1, ids.shape[1])
        values = distances.ravel() if mode == "distance" else None
        return _graph(offsets, ids.ravel(), values, self.n_samples_fit_)


class RadiusSearch(Accelerated):
    @overload
    def radius_neighbors(
        self,
        X: ArrayLike | None = None,
        radius: float | None = None,
        return_distance: Literal[True] = True,
        sort_results: bool = False,
    ) -> tuple[Ragged, Ragged]: ...
    @overload
    def radius_neighbors(
        self,
        X: ArrayLike | None,
        radius: float | None,
        return_distance: Literal[False],
        sort_results: bool = False,
    ) -> Ragged: ...
    @overload
    def radius_neighbors(
        self,
        X: ArrayLike | None = None,
        radius: float | None = None,
        *,
        return_distance: Literal[False],
        sort_results: bool = False,
    ) -> Ragged: ...
    @overload
    def radius_neighbors(
        self,
        X: ArrayLike | None = None,
        radius: float | None = None,
        return_distance: bool = True,
        sort_results: bool = False,
    ) -> tuple[Ragged, Ragged] | Ragged: ...
    def radius_neighbors(
        self,
        X: ArrayLike | None = None,
        radius: float | None = None,
        return_distance: bool = True,
        sort_results: bool = False,
    ) -> Any:
        """Find the points within a distance of each row.

        Parameters
        ----------
        X : array_like of shape (q, m), optional
            The queries. By default they are the fitted points, and none is its own neighbour.
        radius : float, optional
            The greatest distance to a neighbour. By default it is the estimator's ``radius``.
        return_distance : bool, default True
            Whether to return the distances too.
        sort_results : bool, default False
            Whether to order each query's neighbours by distance. It needs `return_distance`.

        Returns
        -------
        distances : ndarray of objects, shape (q,)
            An array of distances for each query. It is returned only with `return_distance`.
        ids : ndarray of objects, shape (q,)
            For each query, an array of the rows of its neighbours among the fitted points.

        Raises
        ------
        ValueError
            If `sort_results` is set without `return_distance`.

        See Also
        --------
        radius_neighbors_graph : The same neighbours as a sparse matrix.

        Examples
        --------
        >>> index = pkdtree.sklearn.NearestNeighbors().fit([[0], [1], [5]])
        >>> index.radius_neighbors([[4]], 3, sort_results=True)[1][0]
        array([2, 1])
        """
        if not self._uses_engine():
            return super().radius_neighbors(
                self._screened(X), self._radius(radius), return_distance, sort_results
            )
        if sort_results and not return_distance:
            raise ValueError("return_distance must be True if sort_results is True.")
        offsets, ids, distances = self._within(X, radius, return_distance, sort_results)
        rows = search.ragged(ids, offsets)
        return (search.ragged(distances, offsets), rows) if return_distance else rows

    def radius_neighbors_graph(
        self,
        X: ArrayLike | None = None,
        radius: float | None = None,
        mode: Literal["connectivity", "distance"] = "connectivity",
        sort_results: bool = False,
    ) -> Graph:
        """Give the result of ``radius_neighbors`` as a sparse matrix.

        Parameters
        ----------
        X : array_like of shape (q, m), optional
            The queries. By default they are the fitted points, and none is its own neighbour.
        radius : float, optional
            The greatest distance to a neighbour. By default it is the estimator's ``radius``.
        mode : {"connectivity", "distance"}, default "connectivity"
            Whether the matrix holds each neighbour's distance, or a 1 for "connectivity".
        sort_results : bool, default False
            Whether to store each row's entries in order of distance.

        Returns
        -------
        CSR matrix of shape (q, n_samples_fit_)
            Row ``i`` has an entry in the column of each neighbour of query ``i``.

        See Also
        --------
        radius_neighbors : The same neighbours as arrays.

        Examples
        --------
        >>> pkdtree.sklearn.NearestNeighbors().fit([[0], [1], [5]]).radius_neighbors_graph().nnz
        2
        """
        if not self._uses_engine() or mode not in _MODES:
            return super().radius_neighbors_graph(
                self._screened(X), self._radius(radius), mode, sort_results
            )
        found = self._within(X, radius, mode == "distance", sort_results)
        return _graph(*found, self.n_samples_fit_)

    def _radius(self, radius: Any) -> Any:
        if radius is None or isinstance(radius, int | float):
            return radius
        radius = metrics.length(self.metric, radius, "radius")
        return inputs.Arguments(0, self._labels).lengths(radius, "radius", allow_nan=True)[()]

    def _within(
        self, X: ArrayLike | None, radius: Any, distances: bool, sort: bool
    ) -> tuple[Any, Any, Any]:
        points, radius = self._queries(X), self.radius if radius is None else radius
        if not isinstance(radius, int | float) or radius != radius:
            radius = search.radii(self._radius(radius))
        options = bool(distances), bool(sort), inputs.jobs(self.n_jobs)
        return search.within(self._tree._tree, self._tree._metric, points, radius, *options)


def _as_their_tree(X: Any) -> Any:
    """scikit-learn would take a subclass of our `KDTree` for points; see its ``__class__``."""
    if not isinstance(X, KDTree):
        return X
    plain = KDTree.__new__(KDTree)
    vars(plain).update(vars(X))
    return plain


def _copy(values: Any) -> Any:
    return values.copy() if hasattr(values, "copy") else values


def _graph(offsets: Any, ids: Any, distances: Any, columns: int) -> Any:
    index = np.int32 if max(len(ids), columns) < 2**31 else np.int64
    values = np.ones(len(ids)) if distances is None else distances
    as_array = get_config().get("sparse_interface") == "sparray"
    return (sparse.csr_array if as_array else sparse.csr_matrix)(
        (values, ids.astype(index), offsets.astype(index)), shape=(len(offsets) - 1, columns)
    )
