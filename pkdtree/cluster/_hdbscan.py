"""HDBSCAN."""

from __future__ import annotations

import reprlib
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import _input as inputs
from .. import _metrics as metrics
from .._engine import core
from .._types import Coordinates, Floats, Ints
from ..pim._machine import Machine, device_of
from . import _centers as centers
from ._estimator import DropInClusterer
from ._spanning import MERGE, Space

_INFINITE, _MISSING = -2, -3  # scikit-learn's labels for rows that are not finite


def _flag(value: object, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {reprlib.repr(value)}")
    return bool(value)


def _words(merges: NDArray[np.void]) -> Ints:
    """The records of a hierarchy as 64-bit words, which is how the engine takes them."""
    return np.ascontiguousarray(merges, MERGE).view(np.int64)


class HDBSCAN(DropInClusterer):
    """Hierarchical density-based clustering, for clusters of different densities.

    A drop-in for ``sklearn.cluster.HDBSCAN``. It is exact, and takes O(n) memory.

    Points are linked by their mutual reachability distance, which is the greatest of their distance
    and their two core distances. The condensed tree is the resulting hierarchy without its groups
    of fewer than `min_cluster_size` points, and the clusters are selected from it.

    Parameters
    ----------
    min_cluster_size : int, default 5
        The fewest points that make a cluster; at least 2.
    min_samples : int, optional
        A point's core distance is that to its ``min_samples``-th nearest point, itself included. By
        default it is `min_cluster_size`.
    cluster_selection_epsilon : float, default 0.0
        Clusters that part below this distance are kept as one.
    max_cluster_size : int, optional
        The "eom" method selects no larger cluster.
    metric : str, callable or DistanceMetric, default "euclidean"
        The engine takes the metrics that it does for `DBSCAN`. Any other metric, and sparse input,
        go to scikit-learn.
    metric_params : dict, optional
        ``p`` and the weights ``w`` of the axes for "minkowski"; ``V`` for "seuclidean"; ``V`` or
        ``VI`` for "mahalanobis".
    alpha : float, default 1.0
        Distances are divided by this before they are compared with core distances. As in
        scikit-learn, "brute" and "cosine" divide the core distances too.
    algorithm : {"auto", "ball_tree", "kd_tree", "brute"}, default "auto"
        It limits the choice of metrics as it does in scikit-learn. pkdtree searches in the same way
        for all of them.
    leaf_size : int, default 40
        The size of a leaf in scikit-learn's trees. pkdtree's search ignores it.
    n_jobs : int, optional
        The number of threads. By default, every CPU that the process may use.
    cluster_selection_method : {"eom", "leaf"}, default "eom"
        Select the clusters with the greatest excess of mass, or the leaves of the condensed tree.
    allow_single_cluster : bool, default False
        Whether the root of the condensed tree may be selected.
    store_centers : {"centroid", "medoid", "both"}, optional
        The centres to compute. A medoid takes time quadratic in the size of its cluster.
    copy : bool, default True
        If false, scikit-learn may overwrite a precomputed `X`. The engine never changes `X`.
    backend : None
        HDBSCAN does not run on a ``pim.Machine``, and ``fit`` raises NotImplementedError for one.
    boxsize : float or array_like of shape (m,), optional
        The lengths of a periodic box, as for `KDTree`.

    Attributes
    ----------
    labels_ : ndarray of int64, shape (n,)
        Each point's cluster; clusters are numbered by their lowest row. Noise is -1, a row with an
        infinity -2, and a row with a NaN -3.
    probabilities_ : ndarray of float64, shape (n,)
        How long each point stays in its cluster, from 0 for noise to 1; NaN for a row with a NaN.
    centroids_, medoids_ : ndarray of float64, shape (clusters, m)
        Those that `store_centers` asks for, with points weighted by ``probabilities_``.
    accelerated_ : bool
        False if scikit-learn's own code did the fit.

    See Also
    --------
    DBSCAN : Clusters of one density.
    spanning_tree, linkage : The tree and the hierarchy that the clusters are chosen from.
    plot.condensed_tree : A picture of that choice.

    Examples
    --------
    >>> cluster.HDBSCAN(3).fit([[0], [1], [2], [20], [22], [24], [70], [np.nan]]).labels_
    array([ 0,  0,  0,  1,  1,  1, -1, -3])
    """

    _namesake = "HDBSCAN"

    def __init__(
        self,
        min_cluster_size: int = 5,
        min_samples: int | None = None,
        cluster_selection_epsilon: float = 0.0,
        max_cluster_size: int | None = None,
        metric: Any = "euclidean",
        metric_params: dict[str, Any] | None = None,
        alpha: float = 1.0,
        algorithm: Literal["auto", "ball_tree", "kd_tree", "brute"] = "auto",
        leaf_size: int = 40,
        n_jobs: int | None = None,
        cluster_selection_method: Literal["eom", "leaf"] = "eom",
        allow_single_cluster: bool = False,
        store_centers: Literal["centroid", "medoid", "both"] | None = None,
        copy: bool = True,
        *,
        backend: Machine | None = None,
        boxsize: ArrayLike | None = None,
    ) -> None:
        self.min_cluster_size = min_cluster_size
        self.min_samples = min_samples
        self.cluster_selection_epsilon = cluster_selection_epsilon
        self.max_cluster_size = max_cluster_size
        self.metric = metric
        self.metric_params = metric_params
        self.alpha = alpha
        self.algorithm = algorithm
        self.leaf_size = leaf_size
        self.n_jobs = n_jobs
        self.cluster_selection_method = cluster_selection_method
        self.allow_single_cluster = allow_single_cluster
        self.store_centers = store_centers
        self.copy = copy
        self.boxsize = boxsize
        self.backend = backend

    def fit(self, X: ArrayLike, y: object = None) -> HDBSCAN:
        """Cluster the rows of ``X``.

        Parameters
        ----------
        X : array_like, shape (n, m)
            The points. Rows that are not finite are labelled as such, and take no further part.
        y : None
            Ignored.

        Returns
        -------
        HDBSCAN
            This estimator.

        Raises
        ------
        ValueError
            If a parameter is out of range, or fewer than 2 or than `min_samples` rows are finite.

        See Also
        --------
        fit_predict : Cluster the rows, and return their labels.
        dbscan_clustering : Cut the fitted hierarchy at one distance.

        Examples
        --------
        >>> cluster.HDBSCAN(2).fit([[0], [1], [3], [20], [21]]).probabilities_
        array([1. , 1. , 0.5, 1. , 1. ])
        """
        selection = self._selection()
        metric = self._engine_metric(self._parse_metric, X)
        if metric is not None:
            self._fit_in_engine(X, metric, core.Selection(**selection))
        self._fitted_selection = selection
        for kind in ("centroid", "medoid"):
            if self.store_centers not in (kind, "both"):
                vars(self).pop(f"{kind}s_", None)
        return self

    def dbscan_clustering(self, cut_distance: float, min_cluster_size: int = 5) -> Ints:
        """Cut the fitted hierarchy at one distance. This is DBSCAN without its border points.

        Parameters
        ----------
        cut_distance : float
            Points are joined by mutual reachability distances below this.
        min_cluster_size : int, default 5
            Smaller clusters are noise.

        Returns
        -------
        ndarray of int64, shape (n,)
            Labels, with the meanings and the numbering of ``labels_``.

        Raises
        ------
        AttributeError
            If the estimator has not been fitted.

        See Also
        --------
        DBSCAN : Clustering at one distance, with border points.

        Examples
        --------
        >>> cluster.HDBSCAN(2).fit([[0], [1], [3], [20], [21]]).dbscan_clustering(1.5, 2)
        array([ 0,  0, -1,  1,  1])
        """
        height = _height(cut_distance, "cut_distance")
        size = min(max(inputs.integer(min_cluster_size, "min_cluster_size"), 0), inputs.HUGE)
        found = core.cut_dendrogram(self._dendrogram(), height, size, inputs.jobs(self.n_jobs))
        labels = self.labels_.astype(np.int64)
        finite = labels > _INFINITE
        # scikit-learn's own tree has a leaf for every row, and ours only for the finite ones.
        labels[finite] = found[finite] if len(found) == len(labels) else found
        return labels

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.metric != "precomputed"
        return tags

    def _parse_metric(self) -> metrics.Metric:
        metric = metrics.parse(self.metric, None, self.metric_params, self.algorithm)
        if metric.name == "haversine" and self.algorithm != "brute" and self.alpha != 1:
            # The engine compares chords, and a share of an arc is not that share of its chord.
            raise metrics.UnsupportedError("metric 'haversine' needs alpha=1")
        return metric

    def _selection(self) -> dict[str, Any]:
        """The checked parameters that choose clusters, under the engine's names."""
        least = inputs.positive(self.min_cluster_size, "min_cluster_size")
        if least < 2:
            raise ValueError(f"min_cluster_size must be at least 2, not {least}")
        most = inputs.HUGE if self.max_cluster_size is None else self.max_cluster_size
        epsilon = _height(self.cluster_selection_epsilon, "cluster_selection_epsilon")
        method = self.cluster_selection_method
        return {
            "min_cluster_size": least,
            "max_cluster_size": inputs.positive(most, "max_cluster_size"),
            "epsilon": inputs.not_negative(epsilon, "cluster_selection_epsilon"),
            "leaves": inputs.choice(method, "cluster_selection_method", "eom", "leaf") == "leaf",
            "allow_single_cluster": _flag(self.allow_single_cluster, "allow_single_cluster"),
        }

    def _fit_in_engine(self, X: ArrayLike, metric: metrics.Metric, selection: Any) -> None:
        inputs.positive(self.leaf_size, "leaf_size")
        if self.copy != "warn":  # type: ignore[comparison-overlap]  # scikit-learn 1.9's default
            _flag(self.copy, "copy")
        if self.store_centers is not None:
            inputs.choice(self.store_centers, "store_centers", "centroid", "medoid", "both")
        workers = inputs.jobs(self.n_jobs)
        given, read = self._samples(X, metric.labels, allow_missing=True)
        finite = None if np.isfinite(given).all() else np.isfinite(given).all(axis=1)
        points = given if finite is None else given[finite]
        if len(points) < 2:
            raise ValueError(
                f"n_samples={len(points)} while HDBSCAN requires more than one finite sample"
            )
        space = Space.of(points, metric, metric.period(self.boxsize, read), workers)
        merges = self._link(space)
        labels, probabilities = core.select_clusters(_words(merges), selection, workers)
        if (labels[space.blank] >= 0).any():
            labels = _without_rows(labels, space.blank, self.min_cluster_size)
            probabilities = np.where(labels >= 0, probabilities, 0.0)
        if self.store_centers is not None:
            self._store_centers(points, space, labels, probabilities)
        if finite is not None:
            labels, probabilities = _with_other_rows(given, finite, labels, probabilities)
        self.labels_, self.probabilities_ = labels, probabilities
        self._single_linkage_tree_ = merges
        self._note_features(X, given)

    def _link(self, space: Space) -> NDArray[np.void]:
        min_samples = self.min_cluster_size if self.min_samples is None else self.min_samples
        alpha = inputs.above_zero(self.alpha, "alpha")
        if alpha == np.inf:
            raise ValueError("alpha must be finite")
        # scikit-learn's brute force, its only way for cosine, divides core distances by alpha too.
        divides_all = self.algorithm == "brute" or space.metric.name == "cosine"
        device = device_of(self.backend)
        merges = space.dendrogram(min_samples, 1.0 if divides_all else alpha, device)
        if divides_all:
            merges["value"] /= alpha
        return merges

    def _store_centers(
        self, points: Coordinates, space: Space, labels: Ints, weights: Floats
    ) -> None:
        rows, offsets = centers.members(labels)
        if self.store_centers != "centroid":
            chosen = centers.medoids(space, rows, offsets, weights[rows])
            self.medoids_ = np.asarray(points[chosen], np.float64)
        if self.store_centers != "medoid":
            self.centroids_ = centers.centroids(points[rows], offsets, weights[rows], space.period)

    def _dendrogram(self) -> Ints:
        """The fitted hierarchy. It is checked, since it may have come from a pickle."""
        if not hasattr(self, "_single_linkage_tree_"):
            raise AttributeError("This HDBSCAN is not fitted yet: call fit first")
        words = _words(self._single_linkage_tree_)
        core.check_dendrogram(words)
        return words

    def _condensed_tree(self) -> tuple[Floats, Floats]:
        """A row of (parent, size, birth, death, selected) for each cluster, and of (last cluster,
        lambda on leaving it) for each point."""
        return core.condensed_tree(self._dendrogram(), core.Selection(**self._fitted_selection))


def _height(value: Any, name: str) -> float:
    reason = "HDBSCAN takes it as a plain number, in the unit of X"
    return inputs.number(inputs.unitless(value, name, reason), name)


def _without_rows(labels: Ints, rows: Ints, min_cluster_size: int) -> Ints:
    """Makes noise of some rows, and of any cluster that is too small without them."""
    kept = labels.copy()
    kept[rows] = -1
    found, first, sizes = np.unique(kept, return_index=True, return_counts=True)
    stays = (found >= 0) & ((sizes >= min_cluster_size) | ~np.isin(found, labels[rows]))
    numbers = np.full(labels.max() + 2, -1, np.int64)  # the last is for noise
    numbers[kept[np.sort(first[stays])]] = np.arange(stays.sum())
    return numbers[kept]


def _with_other_rows(
    given: Coordinates, finite: Any, labels: Ints, probabilities: Floats
) -> tuple[Ints, Floats]:
    """Spreads the results for the finite rows over all rows."""
    missing = np.isnan(given).any(axis=1)
    # scikit-learn looks at the sum of a row, which infinities of both signs also make NaN.
    missing |= np.isposinf(given).any(axis=1) & np.isneginf(given).any(axis=1)
    all_labels = np.where(missing, _MISSING, _INFINITE).astype(np.int64)
    all_probabilities = np.where(missing, np.nan, 0.0)
    all_labels[finite], all_probabilities[finite] = labels, probabilities
    return all_labels, all_probabilities
