"""pkdtree behind pykdtree's interface."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _input as inputs
from . import _kdtree as native
from ._engine import core
from ._float_mode import DefaultFloatMode

__all__ = ["KDTree"]


def _finite_rows(rows: NDArray[Any]) -> NDArray[np.intp]:
    return np.flatnonzero(np.isfinite(rows).all(axis=1))


class KDTree:
    """A drop-in for ``pykdtree.kdtree.KDTree``.

    Parameters
    ----------
    data_pts : array_like of shape (n, m)
        The points. Float32 is kept, and any other type becomes float64. Rows with a NaN or an
        infinity keep their ids, and are never returned.
    leafsize : int, default 16
        It must be at least 1, and has no other effect.

    Attributes
    ----------
    data_pts, data : ndarray of shape (n * m,)
        The coordinates, flattened as pykdtree keeps them.
    n : int
        The number of points.
    ndim : int
        The number of coordinates of each point, ``m``.
    leafsize : int
        The value that was given.

    Raises
    ------
    ValueError
        If `data_pts` is empty or is not 2-D, or if `leafsize` is less than 1.

    See Also
    --------
    pkdtree.KDTree : The native tree, which has more queries and can be updated.

    Examples
    --------
    >>> pkdtree.pykdtree.KDTree(np.array([[np.nan], [1], [5]])).query(np.array([4.0]))
    (array([1.]), array([2], dtype=uint32))
    """

    def __init__(self, data_pts: ArrayLike, leafsize: int = 16) -> None:
        if leafsize < 1:
            raise ValueError("leafsize must be greater than zero")
        data_pts, labels = inputs.screened(data_pts, "data_pts", "stored points")
        given = np.asarray(data_pts)
        if given.ndim != 2:
            raise ValueError("data_pts array should have exactly 2 dimensions")
        if given.size == 0:
            raise ValueError("data_pts should be non-empty")
        rows = inputs.real_array(given, "data_pts", keep_float32=given.dtype == np.float32)
        self.data = self.data_pts = rows.flatten()
        (self.n, self.ndim), self.leafsize = rows.shape, leafsize
        self._index = np.uint32 if rows.size < 2**32 - 1 else np.uint64
        self._kept = None
        try:
            self._tree = native.KDTree(rows)
        except ValueError:  # cheaper than looking for NaN first
            self._kept = _finite_rows(rows)
            if len(self._kept) == len(rows):
                raise
            self._tree = native.KDTree(rows.take(self._kept, 0))
        self._tree._core.labels = labels

    def query(
        self,
        query_pts: ArrayLike,
        k: int = 1,
        eps: float = 0,
        distance_upper_bound: float | None = None,
        sqr_dists: bool = False,
        mask: ArrayLike | None = None,
    ) -> tuple[NDArray[np.floating[Any]], NDArray[np.unsignedinteger[Any]]]:
        """Find the ``k`` nearest points to each query.

        Parameters
        ----------
        query_pts : array_like of shape (q, m)
            The queries. If ``m`` is 1, shape (q,) is accepted too.
        k : int, default 1
            The number of neighbours to find.
        eps : float, default 0
            Allow approximate answers: the k-th neighbour returned is at most ``1 + eps`` times as
            far as the true one.
        distance_upper_bound : float, optional
            Return only neighbours that are nearer than this.
        sqr_dists : bool, default False
            Whether to return squared distances.
        mask : array_like of bool, shape (n,), optional
            True for the points to **hide**. This is the opposite of the mask of ``pkdtree.KDTree``.

        Returns
        -------
        distances : ndarray of shape (q, k), or (q,) if ``k`` is 1
            The distances, nearest first, in the type of the tree's points.
        ids : ndarray of the same shape
            The rows of the neighbours, as uint32, or as uint64 if ``n * m >= 2**32 - 1``. With a
            bound, a missing neighbour has distance infinity and id ``n``. Without one, its id and
            its squared distance are the greatest that their types hold.

        Raises
        ------
        ValueError
            If `k` is less than 1, `eps` or the bound is negative, or the queries or the mask have
            the wrong shape.
        TypeError
            If the tree's points are float32 and the queries are not.

        See Also
        --------
        pkdtree.KDTree.query : The same search on the native tree.

        Examples
        --------
        >>> tree = pkdtree.pykdtree.KDTree(np.array([[0.0], [3.0]]))
        >>> tree.query(np.array([1.0]), sqr_dists=True, mask=np.array([True, False]))
        (array([4.]), array([1], dtype=uint32))
        """
        bound = math.inf if distance_upper_bound is None else distance_upper_bound
        if type(bound) is not float:
            bound = inputs.Arguments(0, self._tree._core.labels).length(
                bound, "distance_upper_bound", True
            )
        if k < 1:
            raise ValueError("Number of neighbours must be greater than zero")
        if eps < 0:
            raise ValueError("eps must be non-negative")
        if bound < 0:
            raise ValueError("distance_upper_bound must be non negative")
        rows, real = self._rows(query_pts), self.data.dtype
        largest = float(np.finfo(real).max)
        with DefaultFloatMode():
            # pykdtree compares squares in the points' type. So search a little beyond the bound,
            # and let those squares decide if a neighbour is close to it.
            square = float(bound) * float(bound)
            limit = real.type(min(square, largest))
            margin = (self.ndim + 3) * float(np.finfo(real).eps)
            reach = min(math.sqrt(limit) * (1 + margin), math.sqrt(largest))
            distances, ids = self._search(rows, k, eps, reach, self._allowed(mask))
            lacking = distances >= math.sqrt(limit) * (1 - margin)
            if sqr_dists or (lacking & (ids < self.n)).any():
                squares = core.squared_distances(self.data.reshape(self.n, -1), rows, ids)
                lacking = squares >= limit
                distances = squares if sqr_dists else distances
            distances, ids = distances.astype(real, copy=False), ids.astype(self._index)
            if square <= largest:
                far, marker = math.inf, self.n
            else:
                far = largest if sqr_dists else math.sqrt(largest)
                marker = np.iinfo(self._index).max
            np.copyto(distances, far, where=lacking)
            np.copyto(ids, self._index(marker), where=lacking)
        return distances, ids

    def _rows(self, query_pts: ArrayLike) -> NDArray[Any]:
        rows = np.asarray(
            inputs.screened(query_pts, "query_pts", "points", self._tree._core.labels)[0]
        )
        rows = rows[:, None] if rows.ndim == 1 else rows
        if rows.shape[1:] != (self.ndim,):
            raise ValueError("Data and query points must have same dimensions")
        if self.data.dtype == np.float32 and rows.dtype != np.float32:
            raise TypeError(
                "Type mismatch. query points must be of type float32 "
                "when data points are of type float32"
            )
        return inputs.real_array(rows, "query_pts", keep_float32=self.data.dtype == np.float32)

    def _allowed(self, mask: ArrayLike | None) -> Any:
        if mask is None:
            return None
        if np.size(mask) != self.n:
            raise ValueError("Mask must have the same size as data points")
        allowed = inputs.plain_array(mask, "mask").ravel() == 0
        return allowed if self._kept is None else allowed[self._kept]

    def _search(self, rows: NDArray[Any], k: int, eps: float, bound: float, mask: Any) -> Any:
        """A missing neighbour is ``(inf, n)``. A query that is not finite has none."""
        try:
            distances, ids = self._tree.query(rows, k, eps, 2, bound, mask=mask)
        except ValueError:
            kept = _finite_rows(rows)
            if len(kept) == len(rows):
                raise
            found = self._tree.query(rows.take(kept, 0), k, eps, 2, bound, mask=mask)
            shape = len(rows), *found[0].shape[1:]
            distances, ids = np.full(shape, np.inf), np.full(shape, self._tree.n)
            distances[kept], ids[kept] = found
        return distances, ids if self._kept is None else self._original(ids)

    def _original(self, ids: NDArray[Any]) -> Any:
        """The tree holds only the finite rows, and numbers them without gaps."""
        assert self._kept is not None
        rows = self._kept.take(ids, mode="clip") if len(self._kept) else 0
        return np.where(ids == len(self._kept), self.n, rows)
