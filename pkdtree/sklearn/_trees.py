"""scikit-learn's two trees."""

from __future__ import annotations

import copyreg
from typing import Any, ClassVar, Literal, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn import neighbors
from sklearn.utils import check_array

from .. import _input as inputs
from .. import _kdtree as native
from .. import _metrics as metrics
from .._cached import cached_property
from .._stored import subclasses
from .._types import Coordinates, Floats, Ints
from . import _kernels as kernels
from . import _search as search

Ragged = NDArray[np.object_]  # an array for each query
Kernel = Literal["gaussian", "exponential", "tophat", "epanechnikov", "linear", "cosine"]


def _of_original(name: str) -> Any:
    def get(self: Tree) -> Any:
        return getattr(self._original, name)

    doc = f"The ``{name}`` of scikit-learn's own tree of these points, which is built on first use."
    return property(get, doc=doc)


def _view_with_own_base(points: Any) -> Any:
    """In scikit-learn, ``data`` is a memoryview, and clients take its ``base`` for the points."""
    # NumPy follows a chain of views to the array that owns the memory, but stops at a memoryview.
    return np.asarray(memoryview(points)).view()


class Tree:
    """What the two trees share. A compiled base class is left empty, and serves `isinstance`."""

    _algorithm: ClassVar[str]
    _original_class: ClassVar[Any]
    # These hide the read-only attributes of the compiled class.
    data: Any = None
    sample_weight: Any = None
    sum_weight: float = 0.0
    accelerated_: bool = True
    _labels: Any = None  # how the points were labelled

    def __init__(
        self,
        data: ArrayLike,
        leaf_size: int = 40,
        metric: Any = "minkowski",
        sample_weight: ArrayLike | None = None,
        **kwargs: Any,
    ) -> None:
        data, labels = search.screened_fit(data, metric)
        self.data = _view_with_own_base(check_array(data, dtype=np.float64, order="C", copy=True))
        search.remember(self, labels)
        if leaf_size < 1:
            raise ValueError("leaf_size must be greater than or equal to 1")
        self._arguments = {"leaf_size": leaf_size, "metric": metric, **kwargs}
        self.sum_weight, weights = float(len(self.data)), None
        if sample_weight is not None:
            weights = inputs.sample_weights(sample_weight, len(self.data))
            self.sample_weight, self.sum_weight = weights.copy(), float(weights.sum())
        try:
            parsed = metrics.parse(metric, None, kwargs, self._algorithm)
        except metrics.UnsupportedError:
            parsed = None
        if parsed is None or (weights is not None and (weights.min() < 0 or not weights.any())):
            self.accelerated_ = False
            _ = self._original  # built now, so that it raises any error now
        else:
            self._index(parsed, -1)

    @classmethod
    def _of(cls, points: Coordinates, metric: metrics.Metric, workers: int) -> Any:
        """An estimator's tree, which skips the checks and takes any metric of the engine."""
        tree = cls.__new__(cls)
        tree.data = points
        tree._index(metric, workers)
        return tree

    def _lengths(self, value: ArrayLike, name: str) -> Coordinates:
        return inputs.Arguments(0, self._labels).lengths(value, name, allow_nan=True)

    def _screened(self, X: Any) -> Any:
        return inputs.screened(X, "X", "points", self._labels)[0]

    def _index(self, metric: metrics.Metric, workers: int) -> None:
        metric = metric.fitted(self.data)
        self._fields: tuple[Any, ...] = tuple(metric)  # a pickle then names no private class
        self._tree = native.KDTree(metric.stored(self.data, workers), workers=workers)

    @property
    def _metric(self) -> metrics.Metric:
        return metrics.Metric(*self._fields)

    @cached_property
    def _original(self) -> Any:
        """scikit-learn's own tree of the same points."""
        arguments = vars(self).get("_arguments", {})
        return self._original_class(self.data, sample_weight=self.sample_weight, **arguments)

    def __reduce__(self) -> Any:
        reduced = copyreg.__newobj__, (type(self),), self.__getstate__()  # type: ignore[attr-defined]
        if subclasses.may_change_base(type(self)):
            return subclasses.for_either_base(reduced)
        # pickle refuses `__newobj__` for an object that gives another class as its own.
        return (object.__new__, *reduced[1:]) if type(self) is KDTree else reduced

    def __getstate__(self) -> dict[str, Any]:
        return vars(self).copy()

    def __setstate__(self, state: Any) -> None:
        if isinstance(state, tuple):  # scikit-learn's, for a client's subclass
            distance = next(filter(metrics.is_distance_metric, state))
            Tree.__init__(self, state[0], state[4], distance, state[-1])
            return
        vars(self).update(state)
        if "_arguments" in state:  # An estimator's own tree shares its points with the estimator.
            self.data = _view_with_own_base(self.data)

    def _queries(self, X: ArrayLike) -> Any:
        if search.is_plain(X, self.data.shape[1]):
            return X
        points = check_array(self._screened(X), dtype=np.float64, order="C")
        if points.shape[1] != self.data.shape[1]:
            raise ValueError("query data dimension must match training data dimension")
        return points

    @overload
    def query(
        self,
        X: ArrayLike,
        k: int = 1,
        return_distance: Literal[True] = True,
        dualtree: bool = False,
        breadth_first: bool = False,
        sort_results: bool = True,
    ) -> tuple[Floats, Ints]: ...
    @overload
    def query(
        self,
        X: ArrayLike,
        k: int,
        return_distance: Literal[False],
        dualtree: bool = False,
        breadth_first: bool = False,
        sort_results: bool = True,
    ) -> Ints: ...
    @overload
    def query(
        self,
        X: ArrayLike,
        k: int = 1,
        *,
        return_distance: Literal[False],
        dualtree: bool = False,
        breadth_first: bool = False,
        sort_results: bool = True,
    ) -> Ints: ...
    @overload
    def query(
        self,
        X: ArrayLike,
        k: int = 1,
        return_distance: bool = True,
        dualtree: bool = False,
        breadth_first: bool = False,
        sort_results: bool = True,
    ) -> tuple[Floats, Ints] | Ints: ...
    def query(
        self,
        X: ArrayLike,
        k: int = 1,
        return_distance: bool = True,
        dualtree: bool = False,
        breadth_first: bool = False,
        sort_results: bool = True,
    ) -> Any:
        """Find each row's nearest points.

        Parameters
        ----------
        X : array_like of shape (q, m)
            The queries.
        k : int, default 1
            The number of neighbours to find.
        return_distance : bool, default True
            Whether to return the distances too.
        dualtree, breadth_first : bool, default False
            These choose a traversal in scikit-learn. pkdtree's search ignores them.
        sort_results : bool, default True
            Ignored by pkdtree's search, which always puts the nearest first.

        Returns
        -------
        distances : ndarray of shape (q, k)
            The distances, nearest first. They are returned only with `return_distance`.
        ids : ndarray of shape (q, k)
            The rows of the neighbours in ``data``.

        Raises
        ------
        ValueError
            If the tree has fewer than ``k`` points.

        See Also
        --------
        query_radius : Find all the points within a distance.

        Examples
        --------
        >>> pkdtree.sklearn.KDTree([[0], [1], [5]]).query([[4]], return_distance=False)
        array([[2]])
        """
        if not self.accelerated_:
            return self._original.query(
                self._screened(X), k, return_distance, dualtree, breadth_first, sort_results
            )
        points = self._queries(X)
        if k > len(self.data):
            raise ValueError("k must be less than or equal to the number of training points")
        if k == 0:
            found: Any = np.empty((len(points), 0)), np.empty((len(points), 0), np.int64)
        else:
            found = search.nearest(self._tree, self._metric, points, inputs.positive(k, "k"), -1)
        return found if return_distance else found[1]

    @overload
    def query_radius(
        self,
        X: ArrayLike,
        r: ArrayLike,
        return_distance: Literal[False] = False,
        count_only: Literal[False] = False,
        sort_results: bool = False,
    ) -> Ragged: ...
    @overload
    def query_radius(
        self,
        X: ArrayLike,
        r: ArrayLike,
        return_distance: Literal[True],
        count_only: Literal[False] = False,
        sort_results: bool = False,
    ) -> tuple[Ragged, Ragged]: ...
    @overload
    def query_radius(
        self,
        X: ArrayLike,
        r: ArrayLike,
        return_distance: Literal[False] = False,
        *,
        count_only: Literal[True],
        sort_results: bool = False,
    ) -> Ints: ...
    @overload
    def query_radius(
        self,
        X: ArrayLike,
        r: ArrayLike,
        return_distance: bool = False,
        count_only: bool = False,
        sort_results: bool = False,
    ) -> Ragged | Ints | tuple[Ragged, Ragged]: ...
    def query_radius(
        self,
        X: ArrayLike,
        r: ArrayLike,
        return_distance: bool = False,
        count_only: bool = False,
        sort_results: bool = False,
    ) -> Any:
        """Find or count the points within a distance of each row.

        Parameters
        ----------
        X : array_like of shape (q, m)
            The queries.
        r : float or array_like of shape (q,)
            The greatest distance, either for all queries or for each.
        return_distance : bool, default False
            Whether to return the distances too.
        count_only : bool, default False
            Whether to return only the number of points that each query finds.
        sort_results : bool, default False
            Whether to order each query's neighbours by distance. It needs `return_distance`.

        Returns
        -------
        ids : ndarray of shape (q,)
            For each query, an array of rows of ``data``, or with `count_only` their number.
        distances : ndarray of objects, shape (q,)
            An array of distances for each query. It is returned only with `return_distance`.

        Raises
        ------
        ValueError
            If `return_distance` is set with `count_only`, if `sort_results` is set without it, or
            if `r` does not match the queries.

        See Also
        --------
        query : Find the nearest points.

        Examples
        --------
        >>> pkdtree.sklearn.KDTree([[0], [1], [5]]).query_radius([[0], [9]], 1, count_only=True)
        array([2, 0])
        """
        if not self.accelerated_:
            return self._original.query_radius(
                self._screened(X), self._lengths(r, "r"), return_distance, count_only, sort_results
            )
        if count_only and return_distance:
            raise ValueError("count_only and return_distance cannot both be true")
        if sort_results and not return_distance:
            raise ValueError("return_distance must be True if sort_results is True")
        points, radii, metric = self._queries(X), search.radii(self._lengths(r, "r")), self._metric
        if radii.shape not in ((), (1,), (len(points),)):
            raise ValueError("r must be broadcastable to X.shape")
        if count_only:
            return self._tree.query_ball_point(
                metric.embed(points), metric.reach(radii), metric.norm, return_length=True
            )
        options = bool(return_distance), bool(sort_results), -1
        offsets, ids, distances = search.within(self._tree, metric, points, radii, *options)
        rows = search.ragged(ids, offsets)
        return (rows, search.ragged(distances, offsets)) if return_distance else rows

    def two_point_correlation(self, X: ArrayLike, r: ArrayLike, dualtree: bool = False) -> Ints:
        """Count the pairs of a row and an indexed point within each distance.

        Parameters
        ----------
        X : array_like of shape (q, m)
            The queries.
        r : float or array_like of shape (radii,)
            The distances.
        dualtree : bool, default False
            This chooses a traversal in scikit-learn. pkdtree's search ignores it.

        Returns
        -------
        ndarray of int64, shape (radii,)
            For each distance in `r`, the number of pairs that are at most that far apart.

        See Also
        --------
        query_radius : Count the points near each query separately.

        Examples
        --------
        >>> pkdtree.sklearn.KDTree([[0], [1], [5]]).two_point_correlation([[0], [5]], [1, 4])
        array([3, 4])
        """
        if not self.accelerated_:
            return np.asarray(
                self._original.two_point_correlation(
                    self._screened(X), self._lengths(r, "r"), dualtree
                )
            )
        metric, radii = self._metric, np.atleast_1d(self._lengths(r, "r"))
        others = native.KDTree(metric.embed(self._queries(X)))
        if radii.ndim != 1:
            raise ValueError("r must be a 1-dimensional array")
        return np.asarray(
            others.count_neighbors(self._tree, metric.reach(radii), metric.norm), np.int64
        )

    def kernel_density(
        self,
        X: ArrayLike,
        h: float,
        kernel: Kernel = "gaussian",
        atol: float = 0,
        rtol: float = 1e-8,
        breadth_first: bool = True,
        return_log: bool = False,
    ) -> Floats:
        """Sum a kernel over the points, at each row.

        Parameters
        ----------
        X : array_like of shape (q, m)
            The queries.
        h : float
            The bandwidth, which is the distance that the kernel is scaled to.
        kernel : str, default "gaussian"
            The kernel's shape: "gaussian", "exponential", "tophat", "epanechnikov", "linear" or
            "cosine". Each is scaled to integrate to 1 over Euclidean space.
        atol : float, default 0
            The absolute error that is allowed.
        rtol : float, default 1e-8
            The relative error that is allowed. In all, the error may be ``atol + rtol * sum``.
        breadth_first : bool, default True
            This chooses a traversal in scikit-learn. pkdtree's search ignores it.
        return_log : bool, default False
            Whether to return the logarithm of the sum, which does not underflow.

        Returns
        -------
        ndarray of float64, shape (q,)
            The sum at each query. It is not divided by the number of points.

        Raises
        ------
        ValueError
            If the kernel is unknown, or `h` is not positive.

        See Also
        --------
        KernelDensity : An estimator of the probability density, built on these sums.

        Examples
        --------
        >>> pkdtree.sklearn.KDTree([[0], [1], [5]]).kernel_density([[0]], 2, "tophat")
        array([0.5])
        """
        if not self.accelerated_:
            options = self._lengths(h, "h").item(), kernel, atol, rtol, breadth_first, return_log
            return np.asarray(self._original.kernel_density(self._screened(X), *options))
        if kernel not in kernels.KERNELS:
            raise ValueError(f"kernel = '{kernel}' not recognized")
        h, errors = (
            inputs.above_zero(self._lengths(h, "h"), "h"),
            (inputs.number(atol, "atol"), inputs.number(rtol, "rtol")),
        )
        logs = kernels.log_density(
            self._tree, self._metric, self.sample_weight, self._queries(X), kernel, h, *errors
        )
        return logs if return_log else np.exp(logs)

    get_arrays = _of_original("get_arrays")
    get_n_calls = _of_original("get_n_calls")
    get_tree_stats = _of_original("get_tree_stats")
    reset_n_calls = _of_original("reset_n_calls")
    idx_array = _of_original("idx_array")
    node_bounds = _of_original("node_bounds")
    node_data = _of_original("node_data")


class KDTree(Tree):
    """A drop-in for ``sklearn.neighbors.KDTree``, which searches on every usable CPU.

    Parameters
    ----------
    data : array_like of shape (n, m)
        The points.
    leaf_size : int, default 40
        The size of a leaf in scikit-learn's trees. pkdtree's search ignores it.
    metric : str or DistanceMetric, default "minkowski"
        One of the Minkowski family.
    sample_weight : array_like of shape (n,), optional
        The points' weights in ``kernel_density``.
    **kwargs
        The metric's parameters, ``p`` and ``w``.

    Attributes
    ----------
    accelerated_ : bool
        False if scikit-learn's own tree answers.

    See Also
    --------
    BallTree : The same, with more metrics.

    Examples
    --------
    >>> pkdtree.sklearn.KDTree([[0], [1], [5]]).query([[4]], k=2)
    (array([[1., 3.]]), array([[2, 1]]))
    """

    _algorithm, _original_class = "kd_tree", neighbors.KDTree
    valid_metrics = neighbors.KDTree.valid_metrics

    # With a compiled base, pickles of protocols 0 and 1 that name this class could not be opened.
    # So this attribute, which `isinstance` also reads, stands in for the base.
    # A subclass gets no stand-in, since its code means itself by `self.__class__`.
    @property  # type: ignore[misc]
    def __class__(self) -> Any:
        return self._original_class if type(self) is KDTree else type(self)


class BallTree(Tree, neighbors.BallTree):
    """A drop-in for ``sklearn.neighbors.BallTree``, which searches on every usable CPU.

    Parameters
    ----------
    data : array_like of shape (n, m)
        The points; under "haversine", latitude and longitude in radians.
    leaf_size : int, default 40
        The size of a leaf in scikit-learn's trees. pkdtree's search ignores it.
    metric : str, callable or DistanceMetric, default "minkowski"
        The engine takes the Minkowski family, "haversine", "seuclidean" and "mahalanobis".
    sample_weight : array_like of shape (n,), optional
        The points' weights in ``kernel_density``.
    **kwargs
        The metric's parameters, such as ``p``, ``w``, ``V`` or ``VI``.

    Attributes
    ----------
    accelerated_ : bool
        False if scikit-learn's own tree answers, as it does under any other metric.

    See Also
    --------
    pkdtree.GeoTree : Degrees in and metres out, with updates.

    Examples
    --------
    >>> tree = pkdtree.sklearn.BallTree([[0, 0], [0, 3]], metric="haversine")
    >>> tree.query([[0, -3]], return_distance=False)
    array([[1]])
    """

    _algorithm, _original_class = "ball_tree", neighbors.BallTree
