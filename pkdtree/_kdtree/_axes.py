"""The shapes of neighbourhoods."""

from __future__ import annotations

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._cached import cached_property
from .._float_mode import DefaultFloatMode
from .._types import Floats, Ints
from ._contents import Index

_FLAT = 1e-12  # of the greatest variance: rounding leaves far less across a line


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PrincipalAxes:
    """The shape of each query's neighbourhood, as `KDTree.principal_axes` reports it.

    Each array has a row for each of the ``q`` queries. An empty neighbourhood has a count of 0, and
    NaN in the other arrays.

    See Also
    --------
    KDTree.principal_axes : Describe neighbourhoods.

    Examples
    --------
    The covariance matrices follow from the variances and the axes:

    >>> shapes = KDTree([[0, 0], [2, 2]]).principal_axes([0, 0], k=2)
    >>> shapes
    <PrincipalAxes: 1 neighbourhoods in 2-D>
    >>> np.einsum("qi,qij,qik->qjk", shapes.variances, shapes.axes, shapes.axes).round(9)
    array([[[1., 1.],
            [1., 1.]]])
    """

    counts: Ints
    """The number of points in each neighbourhood, with shape ``(q,)``."""
    centroids: Floats
    """The mean of those points, with shape ``(q, m)``."""
    variances: Floats
    """The eigenvalues of their covariance, whose divisor is the count, with shape ``(q, m)``.
    They are in descending order, and never negative."""
    axes: Floats
    """The eigenvectors in that order, as orthonormal rows, with shape ``(q, m, m)``. The component
    of each that is largest in size is positive."""

    @cached_property
    def normals(self) -> Floats:
        """The direction of least variance, ``axes[:, -1]``, with shape ``(q, m)``.

        It is NaN where the points span no plane, or in 2-D no line: where the second least variance
        is at most 1e-12 of the greatest, or underflows.
        """
        with DefaultFloatMode(), np.errstate(under="ignore"):
            least = np.maximum(_FLAT * self.variances[:, 0], sys.float_info.min)
        # This form also suits the lazy arrays of a Dask tree.
        return np.where((self.variances[:, -2] <= least)[:, None], np.nan, self.axes[:, -1])

    def __getstate__(self) -> dict[str, Any]:
        return {name: array for name, array in vars(self).items() if name != "normals"}

    def __repr__(self) -> str:
        return "<PrincipalAxes: {} neighbourhoods in {}-D>".format(*self.centroids.shape)


class AxisQueries(Index):
    def principal_axes(
        self,
        x: ArrayLike | None = None,
        *,
        k: int | None = None,
        r: float | None = None,
        workers: int | None = None,
    ) -> PrincipalAxes:
        """Find the centroid, variances and axes of the points around each query.

        These give a surface's normals and curvature. No list of neighbours is stored, so the memory
        follows the number of queries, whatever the radius. The tree must be 2-D or 3-D, and
        distances are Euclidean. In a periodic box, each point counts once, at the image that is
        nearest to the query.

        Parameters
        ----------
        x : array_like of shape (..., m), optional
            One query point, or an array of them; the result has a row for each. By default the
            queries are the live points, in the order of ``ids``, and each is its own neighbour.
        k : int, optional
            Describe this many nearest points. Among equal distances the lowest ids are taken.
        r : float, optional
            Describe the points within this distance, or with ``k`` the nearest ``k`` of those.
        workers : int, optional
            The most threads to use. None or -1 allows every CPU that the process may use.

        Returns
        -------
        PrincipalAxes
            The ``counts``, ``centroids``, ``variances``, ``axes`` and ``normals``.

        Raises
        ------
        ValueError
            If neither ``k`` nor ``r`` is given, ``k`` is below 1, ``r`` is NaN, ``x`` has the wrong
            shape or is not finite, or the tree is not 2-D or 3-D.
        NotImplementedError
            If the tree is on a PIM machine.

        See Also
        --------
        query : Find the nearest points themselves.
        query_radius : Find the points within a distance.

        Examples
        --------
        >>> floor = KDTree([[0, 0, 5], [4, 0, 5], [0, 2, 5], [4, 2, 5]])
        >>> shapes = floor.principal_axes(k=4)
        >>> shapes.normals[0], shapes.variances[0]
        (array([0., 0., 1.]), array([4., 1., 0.]))
        """
        counts, centroids, variances, axes, _ = self._core.principal_axes(x, k, r, workers, False)
        return PrincipalAxes(counts=counts, centroids=centroids, variances=variances, axes=axes)
