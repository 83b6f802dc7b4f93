"""DBSCAN."""

from __future__ import annotations

from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import _input as inputs
from .. import _metrics as metrics
from .._engine import core
from .._types import Coordinates, Ints
from ..pim._machine import Machine, device_of
from ._estimator import DropInClusterer


def _sample_weights(value: ArrayLike | None, n: int) -> Coordinates:
    if value is None:
        return np.empty(0)
    weights = inputs.sample_weights(value, n)
    if not weights.any():
        raise ValueError("sample_weight must hold at least one non-zero weight")
    return weights


class DBSCAN(DropInClusterer):
    """Density-based clustering, with scikit-learn's labels, in O(n) memory for any ``eps``.

    A point with enough neighbours is a core point, and core points that are neighbours share a
    cluster. Any other point joins the cluster of a neighbouring core point, as a border point, or
    is noise if it has no such neighbour.

    Parameters
    ----------
    eps : float, default 0.5
        The greatest distance at which two points are neighbours.
    min_samples : int, default 5
        The number of neighbours, or their total weight, that makes a core point. A point is its own
        neighbour.
    metric : str, callable or DistanceMetric, default "euclidean"
        How distance is measured. pkdtree handles the Minkowski family, "seuclidean", "mahalanobis",
        "cosine", and "haversine" for rows of latitude and longitude in radians. With any other
        metric, or with sparse input, scikit-learn does the fit.
    metric_params : dict, optional
        The metric's parameters: ``p`` and the weights ``w`` of the axes for "minkowski", ``V`` for
        "seuclidean", and ``V`` or ``VI`` for "mahalanobis".
    algorithm : {"auto", "ball_tree", "kd_tree", "brute"}, default "auto"
        It limits the choice of metrics as it does in scikit-learn. pkdtree chooses its own way to
        search.
    leaf_size : int, default 30
        The size of a leaf in scikit-learn's trees. pkdtree's search ignores it.
    p : float, optional
        The power of the "minkowski" metric. By default it is 2.
    n_jobs : int, optional
        The number of threads. By default, or with -1, pkdtree uses every CPU that the process may
        use. With -2 it uses all but one, and so on.
    backend : pim.Machine, optional
        A simulated processing-in-memory machine to run on, which counts the cost of the fit. It
        needs 2-D points and the Euclidean metric, without weights.
    boxsize : float or array_like of shape (m,), optional
        The length of each periodic axis, as for `pkdtree.KDTree`. A length of 0 leaves an
        axis open. On the others, points must lie in ``[0, boxsize)``. It needs an unweighted
        Minkowski metric.

    Attributes
    ----------
    labels_ : ndarray of int64, shape (n,)
        Each point's cluster, or -1 for noise. Clusters are numbered by their lowest core point, and
        a border point joins the lowest-numbered cluster that reaches it.
    core_sample_indices_ : ndarray of int64, shape (cores,)
        The rows of ``X`` that are core points.
    components_ : ndarray of shape (cores, m)
        The coordinates of the core points.
    accelerated_ : bool
        False if scikit-learn's own code did the fit.

    See Also
    --------
    HDBSCAN : Clusters of different densities, with no ``eps`` to choose.
    DensityPeaks : Clusters around the densest points.

    Examples
    --------
    >>> cluster.DBSCAN(1.5, min_samples=2).fit([[0, 0], [9, 9], [1, 1], [8, 8], [4, 4]]).labels_
    array([ 0,  1,  0,  1, -1])
    """

    _namesake = "DBSCAN"

    core_sample_indices_: Ints
    components_: NDArray[Any]

    def __init__(
        self,
        eps: float = 0.5,
        *,
        min_samples: int = 5,
        metric: Any = "euclidean",
        metric_params: dict[str, Any] | None = None,
        algorithm: Literal["auto", "ball_tree", "kd_tree", "brute"] = "auto",
        leaf_size: int = 30,
        p: float | None = None,
        n_jobs: int | None = None,
        backend: Machine | None = None,
        boxsize: ArrayLike | None = None,
    ) -> None:
        self.eps = eps
        self.min_samples = min_samples
        self.metric = metric
        self.metric_params = metric_params
        self.algorithm = algorithm
        self.leaf_size = leaf_size
        self.p = p
        self.n_jobs = n_jobs
        self.backend = backend
        self.boxsize = boxsize

    def fit(self, X: ArrayLike, y: object = None, sample_weight: ArrayLike | None = None) -> DBSCAN:
        """Cluster the rows of ``X``, and store the result in ``labels_``.

        Parameters
        ----------
        X : array_like of shape (n, m)
            The points, one in each row.
        y : None
            Ignored. It is here so that the estimator fits into a pipeline.
        sample_weight : float or array_like of shape (n,), optional
            How much each point counts towards ``min_samples``. A weight may be negative. By default
            each point counts as 1.

        Returns
        -------
        DBSCAN
            This estimator.

        Raises
        ------
        ValueError
            If a parameter is out of range, if `X` is empty, is not finite or lies outside the
            periodic box, or if the weights have the wrong shape or are all zero.

        See Also
        --------
        fit_predict : Cluster the rows, and return their labels.

        Examples
        --------
        >>> cluster.DBSCAN(1, min_samples=3).fit([[0], [5]], sample_weight=[3, 1]).labels_
        array([ 0, -1])
        """
        parse = partial(metrics.parse, self.metric, self.p, self.metric_params, self.algorithm)
        metric = self._engine_metric(parse, X, sample_weight=sample_weight)
        if metric is None:
            return self
        points, read = self._samples(X, metric.labels)
        metric = metric.fitted(points)
        eps = inputs.above_zero(
            read.length(metrics.length(self.metric, self.eps, "eps"), "eps"), "eps"
        )
        min_samples = inputs.positive(self.min_samples, "min_samples")
        inputs.positive(self.leaf_size, "leaf_size")
        metrics.warn_of_two_powers(self.p, self.metric_params)
        weights = _sample_weights(sample_weight, len(points))
        # Rounding, which follows the order of a sum, must not decide whether ten 0.1s make 1.
        needed = min_samples * (1 - 1e-12) if len(weights) else min_samples
        device, workers = device_of(self.backend), inputs.jobs(self.n_jobs)
        period = metric.period(self.boxsize, read)
        rows, reach = metric.stored(points, workers, apart=eps < 1), float(metric.reach(eps))
        labels, cores = core.dbscan(
            rows, reach, not metric.plain, needed, metric.norm, weights, period, device, workers
        )
        self.labels_, self.core_sample_indices_ = labels, cores
        given = inputs.plain_array(X, "X")
        table = points if given.dtype == object else np.ascontiguousarray(given)
        self.components_ = core.take_rows(table, cores, workers)
        self._note_features(X, points)
        return self

    def fit_predict(
        self,
        X: ArrayLike,
        y: object = None,
        sample_weight: ArrayLike | None = None,
        **fit_params: Any,
    ) -> Ints:
        """Cluster the rows of ``X``, and return their labels.

        Parameters
        ----------
        X : array_like of shape (n, m)
            The points, one in each row.
        y : None
            Ignored. It is here so that the estimator fits into a pipeline.
        sample_weight : float or array_like of shape (n,), optional
            How much each point counts towards ``min_samples``. A weight may be negative. By default
            each point counts as 1.
        **fit_params
            Further arguments, for a subclass whose ``fit`` takes them.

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
        # A subclass's `fit` may take other arguments, and no weights.
        weights = {} if sample_weight is None else {"sample_weight": sample_weight}
        return super().fit_predict(X, y, **weights, **fit_params)
