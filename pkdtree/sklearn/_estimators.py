"""scikit-learn's estimators, with the engine's search."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn import neighbors
from sklearn.utils.metaestimators import available_if

from ._failures import unchanged_on_failure
from ._neighbors import KSearch, RadiusSearch
from ._search import screened_query

_LEAST_MEAN_REACH = 1e-10  # scikit-learn's, which keeps the density of equal points finite


class NearestNeighbors(KSearch, RadiusSearch, neighbors.NearestNeighbors):
    """A drop-in for ``sklearn.neighbors.NearestNeighbors``.

    Parameters
    ----------
    n_neighbors : int, default 5
        The number of neighbours that ``kneighbors`` finds unless it is given another.
    radius : float, default 1.0
        The distance that ``radius_neighbors`` searches within unless it is given another.
    algorithm : {"auto", "ball_tree", "kd_tree", "brute"}, default "auto"
        It limits the choice of metrics as it does in scikit-learn. pkdtree chooses its own way to
        search.
    leaf_size : int, default 30
        The size of a leaf in scikit-learn's trees. pkdtree's search ignores it.
    metric : str, callable or DistanceMetric, default "minkowski"
        How distance is measured. pkdtree handles the Minkowski family, "haversine", "cosine",
        "seuclidean" and "mahalanobis". With any other metric, or if the fitted points are sparse,
        scikit-learn's own code searches, and ``accelerated_`` is false.
    p : float, default 2
        The power of the "minkowski" metric: 1 is the Manhattan distance and 2 the Euclidean.
    metric_params : dict, optional
        The metric's parameters, such as ``w``, ``V`` or ``VI``.
    n_jobs : int, optional
        The number of threads. By default, or with -1, pkdtree uses every CPU that the process may
        use. With -2 it uses all but one, and so on.

    See Also
    --------
    pkdtree.KDTree : The engine's own interface, with updates.

    Examples
    --------
    >>> pkdtree.sklearn.NearestNeighbors(n_neighbors=1).fit([[0], [1], [5]]).kneighbors()[1].ravel()
    array([1, 0, 1])
    """


class KNeighborsClassifier(KSearch, neighbors.KNeighborsClassifier):
    """A drop-in for ``sklearn.neighbors.KNeighborsClassifier``.

    Parameters
    ----------
    n_neighbors : int, default 5
        The number of neighbours that vote on a query's class.
    weights : {"uniform", "distance"} or callable, default "uniform"
        How much each neighbour counts: all the same, by the inverse of its distance, or by a
        function that maps an array of distances to an array of weights.
    algorithm : {"auto", "ball_tree", "kd_tree", "brute"}, default "auto"
        It limits the choice of metrics as it does in scikit-learn. pkdtree chooses its own way to
        search.
    leaf_size : int, default 30
        The size of a leaf in scikit-learn's trees. pkdtree's search ignores it.
    p : float, default 2
        The power of the "minkowski" metric: 1 is the Manhattan distance and 2 the Euclidean.
    metric : str, callable or DistanceMetric, default "minkowski"
        How distance is measured. pkdtree handles the Minkowski family, "haversine", "cosine",
        "seuclidean" and "mahalanobis". With any other metric, or if the fitted points are sparse,
        scikit-learn's own code searches, and ``accelerated_`` is false.
    metric_params : dict, optional
        The metric's parameters, such as ``w``, ``V`` or ``VI``.
    n_jobs : int, optional
        The number of threads. By default, or with -1, pkdtree uses every CPU that the process may
        use. With -2 it uses all but one, and so on.

    See Also
    --------
    RadiusNeighborsClassifier : A vote of the points within a distance.

    Examples
    --------
    >>> model = pkdtree.sklearn.KNeighborsClassifier(3).fit([[0], [1], [2], [9]], [7, 7, 8, 8])
    >>> model.predict([[0.5], [8]])
    array([7, 8])
    """

    def predict(self, X: ArrayLike | None) -> NDArray[Any]:
        """Give each row the class that its neighbours vote for. A tie goes to the first class.

        Parameters
        ----------
        X : array_like of shape (q, m), or None
            The queries. None stands for the fitted points, each without its own vote.

        Returns
        -------
        ndarray of shape (q,) or (q, outputs)
            The class of each query, with a column for each output if several were fitted.

        See Also
        --------
        predict_proba : The share of the vote that each class gets.

        Examples
        --------
        >>> pkdtree.sklearn.KNeighborsClassifier(1).fit([[0], [9]], ["a", "b"]).predict([[7]])
        array(['b'], dtype='<U1')
        """
        if not self._uses_engine() or self.weights != "uniform" or self.outputs_2d_:
            return np.asarray(super().predict(self._screened(X)))
        # scikit-learn's plain vote would take longer than the search.
        labels = self._y.astype(np.min_scalar_type(len(self.classes_)))
        winners = _commonest(labels.take(self.kneighbors(X, None, False)))
        return np.asarray(self.classes_.take(winners))


def _commonest(votes: Any) -> Any:
    """Each row's most frequent value; of equals, the lowest."""
    if len(votes) < votes.shape[1]:
        return [np.bincount(row).argmax() for row in votes]
    columns = np.sort(votes, axis=1).T.copy()
    best, run = columns[0].copy(), np.ones(len(votes), np.int32)
    longest = run.copy()
    for before, column in itertools.pairwise(columns):
        run *= column == before
        run += 1
        np.copyto(best, column, where=run > longest)
        np.maximum(longest, run, out=longest)
    return best


class RadiusNeighborsClassifier(RadiusSearch, neighbors.RadiusNeighborsClassifier):
    """A drop-in for ``sklearn.neighbors.RadiusNeighborsClassifier``.

    Parameters
    ----------
    radius : float, default 1.0
        The points within this distance of a query vote on its class.
    weights : {"uniform", "distance"} or callable, default "uniform"
        How much each neighbour counts: all the same, by the inverse of its distance, or by a
        function that maps an array of distances to an array of weights.
    algorithm : {"auto", "ball_tree", "kd_tree", "brute"}, default "auto"
        It limits the choice of metrics as it does in scikit-learn. pkdtree chooses its own way to
        search.
    leaf_size : int, default 30
        The size of a leaf in scikit-learn's trees. pkdtree's search ignores it.
    p : float, default 2
        The power of the "minkowski" metric: 1 is the Manhattan distance and 2 the Euclidean.
    metric : str, callable or DistanceMetric, default "minkowski"
        How distance is measured. pkdtree handles the Minkowski family, "haversine", "cosine",
        "seuclidean" and "mahalanobis". With any other metric, or if the fitted points are sparse,
        scikit-learn's own code searches, and ``accelerated_`` is false.
    outlier_label : label or "most_frequent", optional
        The class to give a query that has no neighbours. By default, such a query is an error.
    metric_params : dict, optional
        The metric's parameters, such as ``w``, ``V`` or ``VI``.
    n_jobs : int, optional
        The number of threads. By default, or with -1, pkdtree uses every CPU that the process may
        use. With -2 it uses all but one, and so on.

    See Also
    --------
    KNeighborsClassifier : A vote of the nearest points.

    Examples
    --------
    >>> model = pkdtree.sklearn.RadiusNeighborsClassifier(2).fit([[0], [1], [9]], [7, 7, 8])
    >>> model.predict([[8]])
    array([8])
    """


class KNeighborsRegressor(KSearch, neighbors.KNeighborsRegressor):
    """A drop-in for ``sklearn.neighbors.KNeighborsRegressor``.

    Parameters
    ----------
    n_neighbors : int, default 5
        The number of neighbours whose targets are averaged.
    weights : {"uniform", "distance"} or callable, default "uniform"
        How much each neighbour counts: all the same, by the inverse of its distance, or by a
        function that maps an array of distances to an array of weights.
    algorithm : {"auto", "ball_tree", "kd_tree", "brute"}, default "auto"
        It limits the choice of metrics as it does in scikit-learn. pkdtree chooses its own way to
        search.
    leaf_size : int, default 30
        The size of a leaf in scikit-learn's trees. pkdtree's search ignores it.
    p : float, default 2
        The power of the "minkowski" metric: 1 is the Manhattan distance and 2 the Euclidean.
    metric : str, callable or DistanceMetric, default "minkowski"
        How distance is measured. pkdtree handles the Minkowski family, "haversine", "cosine",
        "seuclidean" and "mahalanobis". With any other metric, or if the fitted points are sparse,
        scikit-learn's own code searches, and ``accelerated_`` is false.
    metric_params : dict, optional
        The metric's parameters, such as ``w``, ``V`` or ``VI``.
    n_jobs : int, optional
        The number of threads. By default, or with -1, pkdtree uses every CPU that the process may
        use. With -2 it uses all but one, and so on.

    See Also
    --------
    RadiusNeighborsRegressor : The mean of the points within a distance.

    Examples
    --------
    >>> pkdtree.sklearn.KNeighborsRegressor(2).fit([[0], [1], [9]], [2, 4, 8]).predict([[0]])
    array([3.])
    """


class RadiusNeighborsRegressor(RadiusSearch, neighbors.RadiusNeighborsRegressor):
    """A drop-in for ``sklearn.neighbors.RadiusNeighborsRegressor``.

    Parameters
    ----------
    radius : float, default 1.0
        The targets of the points within this distance of a query are averaged.
    weights : {"uniform", "distance"} or callable, default "uniform"
        How much each neighbour counts: all the same, by the inverse of its distance, or by a
        function that maps an array of distances to an array of weights.
    algorithm : {"auto", "ball_tree", "kd_tree", "brute"}, default "auto"
        It limits the choice of metrics as it does in scikit-learn. pkdtree chooses its own way to
        search.
    leaf_size : int, default 30
        The size of a leaf in scikit-learn's trees. pkdtree's search ignores it.
    p : float, default 2
        The power of the "minkowski" metric: 1 is the Manhattan distance and 2 the Euclidean.
    metric : str, callable or DistanceMetric, default "minkowski"
        How distance is measured. pkdtree handles the Minkowski family, "haversine", "cosine",
        "seuclidean" and "mahalanobis". With any other metric, or if the fitted points are sparse,
        scikit-learn's own code searches, and ``accelerated_`` is false.
    metric_params : dict, optional
        The metric's parameters, such as ``w``, ``V`` or ``VI``.
    n_jobs : int, optional
        The number of threads. By default, or with -1, pkdtree uses every CPU that the process may
        use. With -2 it uses all but one, and so on.

    See Also
    --------
    KNeighborsRegressor : The mean of the nearest points.

    Examples
    --------
    >>> pkdtree.sklearn.RadiusNeighborsRegressor().fit([[0], [1], [9]], [2.0, 4, 8]).predict([[0]])
    array([3.])
    """


def _is_for_novelty(estimator: Any) -> bool:
    if not estimator.novelty:
        raise AttributeError(
            "score_samples is not available when novelty=False: the fitted points' scores are in "
            "negative_outlier_factor_"
        )
    return True


class LocalOutlierFactor(KSearch, neighbors.LocalOutlierFactor):
    """A drop-in for ``sklearn.neighbors.LocalOutlierFactor``.

    Parameters
    ----------
    n_neighbors : int, default 20
        The number of neighbours that a point's density is compared with.
    algorithm : {"auto", "ball_tree", "kd_tree", "brute"}, default "auto"
        It limits the choice of metrics as it does in scikit-learn. pkdtree chooses its own way to
        search.
    leaf_size : int, default 30
        The size of a leaf in scikit-learn's trees. pkdtree's search ignores it.
    metric : str, callable or DistanceMetric, default "minkowski"
        How distance is measured. pkdtree handles the Minkowski family, "haversine", "cosine",
        "seuclidean" and "mahalanobis". With any other metric, or if the fitted points are sparse,
        scikit-learn's own code searches, and ``accelerated_`` is false.
    p : float, default 2
        The power of the "minkowski" metric: 1 is the Manhattan distance and 2 the Euclidean.
    metric_params : dict, optional
        The metric's parameters, such as ``w``, ``V`` or ``VI``.
    contamination : float or "auto", default "auto"
        The share of the fitted points to call outliers. With "auto", an outlier is a point whose
        outlier factor exceeds 1.5.
    novelty : bool, default False
        If true, ``predict`` judges new points. If false, ``fit_predict`` judges the fitted ones.
    n_jobs : int, optional
        The number of threads. By default, or with -1, pkdtree uses every CPU that the process may
        use. With -2 it uses all but one, and so on.

    See Also
    --------
    KernelDensity : An estimate of the density itself.

    Examples
    --------
    >>> pkdtree.sklearn.LocalOutlierFactor(2).fit_predict([[0], [1], [2], [50]])
    array([ 1,  1,  1, -1])
    """

    @unchanged_on_failure  # it searches after `_fit`
    def fit(self, X: Any, y: object = None) -> LocalOutlierFactor:
        """Index the points, and score each of them.

        Parameters
        ----------
        X : array_like of shape (n, m)
            The points.
        y : None
            Ignored.

        Returns
        -------
        LocalOutlierFactor
            This estimator, now fitted.

        See Also
        --------
        fit_predict : Also label the outliers.

        Examples
        --------
        >>> pkdtree.sklearn.LocalOutlierFactor(2).fit([[0], [1], [2], [9]]).n_samples_fit_
        4
        """
        super().fit(X, y)
        return self

    @available_if(_is_for_novelty)  # type: ignore[untyped-decorator]
    def score_samples(self, X: ArrayLike) -> NDArray[Any]:
        """Compute the negative local outlier factor of new points. It needs ``novelty=True``.

        Parameters
        ----------
        X : array_like of shape (q, m)
            The points.

        Returns
        -------
        ndarray, shape (q,)
            The scores, which are the lower the more abnormal a point is.

        See Also
        --------
        fit : Index the points, and score each of them.

        Examples
        --------
        >>> model = pkdtree.sklearn.LocalOutlierFactor(1, novelty=True).fit([[0], [1]])
        >>> model.score_samples([[4]]).round()
        array([-3.])
        """
        return np.asarray(super().score_samples(screened_query(X, self._labels)))

    def _local_reachability_density(self, distances: Any, ids: Any) -> Any:
        # Gathering from a copy of the last column, which fits in cache, is several times faster.
        reach = self._distances_fit_X_[:, self.n_neighbors_ - 1].copy().take(ids)
        reach = reach.astype(np.result_type(reach, distances), copy=False)
        return 1 / (np.maximum(reach, distances, out=reach).mean(axis=1) + _LEAST_MEAN_REACH)
