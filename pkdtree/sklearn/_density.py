"""scikit-learn's kernel density estimator."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from sklearn import neighbors
from sklearn.utils import validation
from sklearn.utils.validation import _check_sample_weight

from .. import _input as inputs
from .._types import Floats
from . import _search as search
from ._failures import unchanged_on_failure
from ._trees import BallTree, KDTree


class KernelDensity(neighbors.KernelDensity):
    """A drop-in for ``sklearn.neighbors.KernelDensity``, which sums on every usable CPU.

    Parameters
    ----------
    bandwidth : float, "scott" or "silverman", default 1.0
        The kernel's width, or the name of a rule of thumb that chooses it from the shape of ``X``.
    algorithm : {"auto", "kd_tree", "ball_tree"}, default "auto"
        Whether the fitted ``tree_`` is a `KDTree` or a `BallTree`. "auto" chooses by the metric.
    kernel : str, default "gaussian"
        The kernel's shape: "gaussian", "exponential", "tophat", "epanechnikov", "linear" or
        "cosine".
    metric : str, default "euclidean"
        How distance is measured. The choices are those of `BallTree`.
    atol, rtol : float, default 0
        The absolute and relative errors that are allowed: ``atol + rtol * density`` in all.
    breadth_first : bool, default True
        This chooses a traversal in scikit-learn. pkdtree's search ignores it.
    leaf_size : int, default 40
        The size of a leaf in scikit-learn's trees. pkdtree's search ignores it.
    metric_params : dict, optional
        The metric's parameters, such as ``w``, ``V`` or ``VI``.

    See Also
    --------
    KDTree.kernel_density : The sums themselves.

    Examples
    --------
    >>> density = pkdtree.sklearn.KernelDensity(kernel="tophat").fit([[0], [5]])
    >>> np.exp(density.score_samples([[0.5], [3]]))
    array([0.25, 0.  ])
    """

    @property
    def accelerated_(self) -> bool:
        """Whether the engine sums for this fitted estimator, and not scikit-learn's code."""
        return self.tree_.accelerated_

    @unchanged_on_failure
    def fit(
        self, X: ArrayLike, y: object = None, sample_weight: ArrayLike | None = None
    ) -> KernelDensity:
        """Index the points.

        Parameters
        ----------
        X : array_like of shape (n, m)
            The points.
        y : None
            Ignored.
        sample_weight : array_like of shape (n,), optional
            Their weights, none negative.

        Returns
        -------
        KernelDensity
            This estimator.

        See Also
        --------
        score_samples : The logarithm of the fitted density at given points.

        Examples
        --------
        >>> pkdtree.sklearn.KernelDensity(metric="haversine").fit([[0, 0]]).accelerated_
        True
        """
        self._validate_params()
        kind = (
            KDTree if self._choose_algorithm(self.algorithm, self.metric) == "kd_tree" else BallTree
        )
        X, labels = search.screened_fit(X, self.metric)
        points = validation.validate_data(self, X, dtype=np.float64, order="C")
        if sample_weight is not None:
            sample_weight = inputs.screened(sample_weight, "sample_weight", "lengths")[0]
            sample_weight = _check_sample_weight(sample_weight, points, ensure_non_negative=True)
        params = self.metric_params or {}
        self.tree_ = kind(points, self.leaf_size, self.metric, sample_weight, **params)
        search.remember(self.tree_, labels)
        n, m = points.shape
        size = {"scott": n, "silverman": n * (m + 2) / 4}.get(self.bandwidth)
        self.bandwidth_ = self.bandwidth if size is None else size ** (-1 / (m + 4))
        return self

    def score_samples(self, X: ArrayLike) -> Floats:
        """Compute the logarithm of the fitted density at each point.

        Parameters
        ----------
        X : array_like of shape (q, m)
            The points.

        Returns
        -------
        ndarray of float64, shape (q,)
            The logarithms of the densities.

        See Also
        --------
        fit : Index the points.

        Examples
        --------
        >>> pkdtree.sklearn.KernelDensity().fit([[0]]).score_samples([[0]]).round(2)
        array([-0.92])
        """
        labels = getattr(vars(self).get("tree_"), "_labels", None)
        X = search.screened_query(X, labels, hasattr(self, "feature_names_in_"))
        return np.asarray(super().score_samples(X))
