"""scikit-learn's tree."""

from __future__ import annotations

import functools
import math
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn import neighbors
from sklearn.metrics import DistanceMetric
from sklearn.utils import check_array

from .. import _checks as checks
from .. import _kdtree as native
from .. import _metrics as metrics
from .._checks import Floats, Ints
from . import _search as search

_KERNELS = ("gaussian", "exponential", "tophat", "epanechnikov", "linear", "cosine")  # the engine's
_LEAST_RTOL = 1e-16  # an error below the rounding of the sum; 0 would visit every point


@functools.lru_cache(64)
def _log_norm(kernel: str, h: float, m: int) -> float:
    """scikit-learn's own constant, which is the density that one point has on itself."""
    point = np.zeros((1, m))
    return float(neighbors.KDTree(point).kernel_density(point, h, kernel, return_log=True)[0])


def is_distance_metric(value: object) -> bool:
    return isinstance(value, DistanceMetric)


def metric_of(tree: Any) -> metrics.Metric:
    """Of our tree, or of scikit-learn's, which shows it only in its pickled state."""
    if isinstance(tree, KDTree):
        return tree._metric
    name, params = metrics.described(next(filter(is_distance_metric, tree.__getstate__())))
    return metrics.parse(name, None, params, "ball_tree")


class KDTree:
    """A drop-in for ``sklearn.neighbors.KDTree``.

    ``metric`` is one of the Minkowski family, with ``p`` and ``w`` as further arguments.
    ``leaf_size``, ``dualtree`` and ``breadth_first`` change nothing. Searches use every thread that
    the process may.

    >>> pkdtree.sklearn.KDTree([[0], [1], [5]]).query([[4]], k=2)
    (array([[1., 3.]]), array([[2, 1]]))
    """

    valid_metrics: ClassVar[list[str]] = list(metrics.NORMS)

    def __init__(
        self,
        data: ArrayLike,
        leaf_size: int = 40,
        metric: str = "minkowski",
        sample_weight: ArrayLike | None = None,
        **kwargs: Any,
    ) -> None:
        self.data = check_array(data, dtype=np.float64, order="C")
        if leaf_size < 1:
            raise ValueError("leaf_size must be greater than or equal to 1")
        if is_distance_metric(metric):
            metric, kwargs = metrics.described(metric)
        parsed = metrics.parse(metric, None, kwargs, "kd_tree")
        self._fields: tuple[Any, ...] = tuple(parsed)  # a pickle then names no private class
        self._tree = native.KDTree(parsed.embed(self.data))
        self.sample_weight, self.sum_weight = None, float(len(self.data))
        if sample_weight is not None:
            weights = checks.finite(
                checks.real_array(sample_weight, "sample_weight"), "sample_weight"
            )
            if weights.shape != (len(self.data),) or (weights < 0).any() or not weights.any():
                raise ValueError(
                    f"sample_weight must be {len(self.data)} weights, none negative and not all 0"
                )
            self.sample_weight, self.sum_weight = weights.copy(), float(weights.sum())

    @property
    def _metric(self) -> metrics.Metric:
        return metrics.Metric(*self._fields)

    def _queries(self, X: ArrayLike) -> Any:
        if search.is_plain(X, self.data.shape[1]):
            return X
        points = check_array(X, dtype=np.float64, order="C")
        if points.shape[1] != self.data.shape[1]:
            raise ValueError("query data dimension must match training data dimension")
        return points

    def query(
        self,
        X: ArrayLike,
        k: int = 1,
        return_distance: bool = True,
        dualtree: bool = False,
        breadth_first: bool = False,
        sort_results: bool = True,
    ) -> Any:
        """The distances and ids of each row's ``k`` nearest points, or just the ids; always sorted.

        >>> pkdtree.sklearn.KDTree([[0], [1], [5]]).query([[4]], return_distance=False)
        array([[2]])
        """
        points = self._queries(X)
        if k > len(self.data):
            raise ValueError("k must be less than or equal to the number of training points")
        if k == 0:
            found: Any = np.empty((len(points), 0)), np.empty((len(points), 0), np.int64)
        else:
            found = search.nearest(self._tree, self._metric, points, checks.positive(k, "k"), -1)
        return found if return_distance else found[1]

    def query_radius(
        self,
        X: ArrayLike,
        r: ArrayLike,
        return_distance: bool = False,
        count_only: bool = False,
        sort_results: bool = False,
    ) -> Any:
        """The ids within ``r`` as an object array of arrays, then their distances; or their counts.

        >>> pkdtree.sklearn.KDTree([[0], [1], [5]]).query_radius([[0], [9]], 1, count_only=True)
        array([2, 0])
        """
        if count_only and return_distance:
            raise ValueError("count_only and return_distance cannot both be true")
        if sort_results and not return_distance:
            raise ValueError("return_distance must be True if sort_results is True")
        points, radii, metric = self._queries(X), checks.scipy_radii(r), self._metric
        if radii.shape not in ((), (1,), (len(points),)):
            raise ValueError("r must be broadcastable to X.shape")
        if count_only:
            return self._tree.query_ball_point(
                metric.embed(points), radii, metric.p, return_length=True
            )
        options = bool(return_distance), bool(sort_results), -1
        offsets, ids, distances = search.within(self._tree, metric, points, radii, *options)
        rows = search.ragged(ids, offsets)
        return (rows, search.ragged(distances, offsets)) if return_distance else rows

    def two_point_correlation(self, X: ArrayLike, r: ArrayLike, dualtree: bool = False) -> Ints:
        """How many pairs of a row and an indexed point are within each ``r``.

        >>> pkdtree.sklearn.KDTree([[0], [1], [5]]).two_point_correlation([[0], [5]], [1, 4])
        array([3, 4])
        """
        points, radii = (
            self._metric.embed(self._queries(X)),
            np.atleast_1d(checks.real_array(r, "r")),
        )
        if radii.ndim != 1:
            raise ValueError("r must be a 1-dimensional array")
        counts = native.KDTree(points).count_neighbors(self._tree, radii, self._metric.p)
        return np.asarray(counts, np.int64)

    def kernel_density(
        self,
        X: ArrayLike,
        h: float,
        kernel: str = "gaussian",
        atol: float = 0,
        rtol: float = 1e-8,
        breadth_first: bool = True,
        return_log: bool = False,
    ) -> Floats:
        """The sum of a kernel of bandwidth ``h`` over the points, within ``atol + rtol * sum``.

        >>> pkdtree.sklearn.KDTree([[0], [1], [5]]).kernel_density([[0]], 2, "tophat")
        array([0.5])
        """
        if kernel not in _KERNELS:
            raise ValueError(f"kernel = '{kernel}' not recognized")
        h, metric, weights = checks.above_zero(h, "h"), self._metric, self.sample_weight
        atol, rtol = checks.number(atol, "atol"), max(checks.number(rtol, "rtol"), _LEAST_RTOL)
        points = checks.real_array(metric.embed(self._queries(X)), "X")
        nearest = self._tree.query(
            points, p=metric.p, mask=None if weights is None else weights > 0
        )[0]
        norm = _log_norm(kernel, h, self.data.shape[1])
        errors = math.log(atol) - norm if atol > 0 else -math.inf, rtol
        masses = np.empty(0) if weights is None else weights, self.sum_weight
        logs = norm + self._tree._core.log_kernel_sums(
            points, _KERNELS.index(kernel), h, metric.p, *errors, *masses, nearest, -1
        )
        return logs if return_log else np.exp(logs)
