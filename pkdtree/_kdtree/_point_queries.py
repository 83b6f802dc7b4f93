"""Queries from points."""

from __future__ import annotations

import math
from typing import Any, ClassVar, Literal, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._box_queries import BoxQueries
from .._engine import core
from .._hits import Hits
from .._types import Floats, Ints, OnePoint, Strategy
from ._contents import Index


class PointQueries(Index, BoxQueries):
    _core: core.TreeEngine
    _numpy_ids: ClassVar[bool] = False  # whether a single id is a NumPy integer

    @overload
    def query(  # type: ignore[overload-overlap]
        self,
        x: OnePoint,
        k: Literal[1] = ...,
        eps: float = ...,
        p: float = ...,
        distance_upper_bound: float = ...,
        workers: int | None = ...,
        *,
        mask: ArrayLike | None = ...,
        strategy: Strategy = ...,
    ) -> tuple[float, int | np.int64]: ...
    @overload
    def query(
        self,
        x: ArrayLike,
        k: ArrayLike = ...,
        eps: float = ...,
        p: float = ...,
        distance_upper_bound: float = ...,
        workers: int | None = ...,
        *,
        mask: ArrayLike | None = ...,
        strategy: Strategy = ...,
    ) -> tuple[Floats, Ints]: ...
    def query(
        self,
        x: ArrayLike,
        k: ArrayLike = 1,
        eps: float = 0.0,
        p: float = 2.0,
        distance_upper_bound: float = math.inf,
        workers: int | None = None,
        *,
        mask: ArrayLike | None = None,
        strategy: Strategy = "auto",
    ) -> tuple[Any, Any]:
        """Find the nearest neighbours of each point in ``x``.

        Parameters
        ----------
        x : array_like of shape (..., m)
            One query point, or an array of them.
        k : int or sequence of int, default 1
            The number of neighbours to find. A sequence chooses ranks, counting from 1: ``[1, 3]``
            gives the nearest and the third nearest.
        eps : float, default 0.0
            Allow an approximate answer, whose k-th neighbour is at most ``1 + eps`` times as far as
            the true one.
        p : float, default 2.0
            The order of the Minkowski distance, from 1 to ``inf``. 1 is the Manhattan distance, 2
            the Euclidean, and ``inf`` the greatest difference on any axis.
        distance_upper_bound : float, default inf
            Return only neighbours that are strictly nearer than this.
        workers : int, optional
            The most threads to use. None or -1 allows every CPU that the process may use.
        mask : array_like of bool, shape (n,), optional
            True for the ids that may be returned. By default all may be.
        strategy : {"auto", "tree", "cooperative", "scan"}, default "auto"
            How to search. With ``"tree"`` each thread walks the tree for its own queries. With
            ``"cooperative"`` all threads share each query, which suits a few expensive queries.
            ``"scan"`` is brute force. ``"auto"`` walks the tree, and changes to a scan where that
            is faster. Exact answers are the same with each.

        Returns
        -------
        distances : float or ndarray of float64
            The distances to the neighbours, nearest first, with shape ``x.shape[:-1] + (k,)``. For
            ``k=1`` the last axis is dropped, so one point gives one number. A missing neighbour has
            the distance ``inf``.
        ids : int or ndarray of int64
            The ids of the neighbours, in the same shape. Among equal distances the lowest id comes
            first. A missing neighbour has the id ``n``.

        Raises
        ------
        ValueError
            If ``x`` has the wrong shape or is not finite, ``k`` or ``p`` is below 1, ``eps`` is
            negative, or ``mask`` has the wrong length.

        See Also
        --------
        query_self : Find the neighbours of the tree's own points.
        query_radius : Find every point within a distance.

        Examples
        --------
        >>> KDTree([[0, 0], [3, 4], [6, 8]]).query([3, 4], k=2)
        (array([0., 5.]), array([1, 0]))
        """
        return self._core.query(
            x, k, eps, p, distance_upper_bound, workers, mask, strategy, self._numpy_ids
        )

    def query_self(
        self,
        k: ArrayLike = 1,
        eps: float = 0.0,
        p: float = 2.0,
        distance_upper_bound: float = math.inf,
        workers: int | None = None,
        *,
        mask: ArrayLike | None = None,
        strategy: Strategy = "auto",
    ) -> tuple[Floats, Ints]:
        """Find the nearest other points of each point in the tree.

        A point is left out of its own result by its id, so other points at the same place are
        found.

        Parameters
        ----------
        k : int or sequence of int, default 1
            The number of neighbours to find. A sequence chooses ranks, counting from 1: ``[1, 3]``
            gives the nearest and the third nearest.
        eps : float, default 0.0
            Allow an approximate answer, whose k-th neighbour is at most ``1 + eps`` times as far as
            the true one.
        p : float, default 2.0
            The order of the Minkowski distance, from 1 to ``inf``. 1 is the Manhattan distance, 2
            the Euclidean, and ``inf`` the greatest difference on any axis.
        distance_upper_bound : float, default inf
            Return only neighbours that are strictly nearer than this.
        workers : int, optional
            The most threads to use. None or -1 allows every CPU that the process may use.
        mask : array_like of bool, shape (n,), optional
            True for the ids that may be returned. By default all may be.
        strategy : {"auto", "tree", "cooperative", "scan"}, default "auto"
            How to search, as in `query`.

        Returns
        -------
        distances : ndarray of float64, shape (len(tree), k)
            The distances to the neighbours, nearest first. Row ``i`` belongs to the point
            ``tree.ids[i]``. The array is 2-D even for ``k=1``. A missing neighbour has the distance
            ``inf``.
        ids : ndarray of int64, shape (len(tree), k)
            The ids of the neighbours. A missing neighbour has the id ``n``.

        Raises
        ------
        ValueError
            If ``k`` or ``p`` is below 1, ``eps`` is negative, or ``mask`` has the wrong length.

        See Also
        --------
        query : Find the neighbours of any points.
        query_pairs : Find every pair of points within a distance.

        Examples
        --------
        >>> KDTree([[0], [0], [5]]).query_self(1)[1].tolist()
        [[1], [0], [0]]
        """
        return self._core.query_self(k, eps, p, distance_upper_bound, workers, mask, strategy)

    def query_radius(
        self,
        x: ArrayLike,
        r: ArrayLike,
        *,
        p: float = 2.0,
        return_distance: bool = False,
        sort: bool = False,
        max_neighbors: int | None = None,
        mask: ArrayLike | None = None,
        workers: int | None = None,
    ) -> Hits:
        """Find the points within a distance of each point in ``x``.

        Parameters
        ----------
        x : array_like of shape (..., m)
            One query point, or an array of them.
        r : float or array_like
            The greatest distance to include: one for all the queries, or an array that broadcasts
            to ``x.shape[:-1]``.
        p : float, default 2.0
            The order of the Minkowski distance, which must be positive and may be ``inf``. 2 is the
            Euclidean distance.
        return_distance : bool, default False
            If True, the result's ``distances`` holds the distance of each hit.
        sort : bool, default False
            If True, order each query's hits by distance and then by id. Otherwise their order is
            unspecified.
        max_neighbors : int, optional
            Keep only this many of each query's hits, the nearest ones. By default all are kept.
        mask : array_like of bool, shape (n,), optional
            True for the ids that may be returned. By default all may be.
        workers : int, optional
            The most threads to use. None or -1 allows every CPU that the process may use.

        Returns
        -------
        Hits
            The ids that each query found. ``hits[i]`` has those of query ``i``; a single query is
            ``hits[0]``.

        Raises
        ------
        ValueError
            If ``x`` has the wrong shape or is not finite, ``r`` is NaN or does not fit ``x``, or
            ``mask`` has the wrong length.

        See Also
        --------
        query_ball_point : The same search, with SciPy's lists as its result.
        query : Find a fixed number of neighbours.

        Examples
        --------
        >>> hits = KDTree([[0], [1], [5]]).query_radius([[2], [9]], 3, sort=True)
        >>> hits[0], hits[1]
        (array([1, 0, 2]), array([], dtype=int64))
        """
        offsets, ids, distances, n = self._core.query_radius(
            x, r, p, bool(return_distance), bool(sort), max_neighbors, mask, workers
        )
        return Hits(offsets, ids, distances, n)

    @overload
    def count_radius(  # type: ignore[overload-overlap]
        self,
        x: OnePoint,
        r: ArrayLike,
        *,
        p: float = ...,
        mask: ArrayLike | None = ...,
        workers: int | None = ...,
    ) -> int: ...
    @overload
    def count_radius(
        self,
        x: ArrayLike,
        r: ArrayLike,
        *,
        p: float = ...,
        mask: ArrayLike | None = ...,
        workers: int | None = ...,
    ) -> Ints: ...
    def count_radius(
        self,
        x: ArrayLike,
        r: ArrayLike,
        *,
        p: float = 2.0,
        mask: ArrayLike | None = None,
        workers: int | None = None,
    ) -> Any:
        """Count the points within a distance of each point in ``x``, without listing them.

        Parameters
        ----------
        x : array_like of shape (..., m)
            One query point, or an array of them.
        r : float or array_like
            The greatest distance to include: one for all the queries, or an array that broadcasts
            to ``x.shape[:-1]``.
        p : float, default 2.0
            The order of the Minkowski distance, which must be positive and may be ``inf``.
        mask : array_like of bool, shape (n,), optional
            True for the ids that count. By default all do.
        workers : int, optional
            The most threads to use. None or -1 allows every CPU that the process may use.

        Returns
        -------
        int, or ndarray of int64 with shape ``x.shape[:-1]``
            How many points `query_radius` would find. A single query gives an int.

        Raises
        ------
        ValueError
            If ``x`` has the wrong shape or is not finite, ``r`` is NaN or does not fit ``x``, or
            ``mask`` has the wrong length.

        See Also
        --------
        query_radius : List the points.

        Examples
        --------
        >>> KDTree([[0], [1], [5]]).count_radius([[2], [9]], 3)
        array([3, 0])
        """
        return self._core.count_radius(x, r, p, mask, workers)

    @overload
    def query_ball_point(  # type: ignore[overload-overlap]
        self,
        x: OnePoint,
        r: ArrayLike,
        p: float = ...,
        eps: float = ...,
        workers: int | None = ...,
        return_sorted: bool | None = ...,
        return_length: Literal[False] = ...,
    ) -> list[int]: ...
    @overload
    def query_ball_point(  # type: ignore[overload-overlap]
        self,
        x: OnePoint,
        r: ArrayLike,
        p: float = ...,
        eps: float = ...,
        workers: int | None = ...,
        return_sorted: bool | None = ...,
        *,
        return_length: Literal[True],
    ) -> int | np.int64: ...
    @overload
    def query_ball_point(
        self,
        x: ArrayLike,
        r: ArrayLike,
        p: float = ...,
        eps: float = ...,
        workers: int | None = ...,
        return_sorted: bool | None = ...,
        *,
        return_length: Literal[True],
    ) -> Ints: ...
    @overload
    def query_ball_point(
        self,
        x: ArrayLike,
        r: ArrayLike,
        p: float = ...,
        eps: float = ...,
        workers: int | None = ...,
        return_sorted: bool | None = ...,
        return_length: bool = ...,
    ) -> NDArray[Any]: ...
    def query_ball_point(
        self,
        x: ArrayLike,
        r: ArrayLike,
        p: float = 2.0,
        eps: float = 0.0,
        workers: int | None = None,
        return_sorted: bool | None = None,
        return_length: bool = False,
    ) -> Any:
        """List the ids within a distance of each point in ``x``, in SciPy's format.

        `query_radius` is faster, because it makes no Python object for each id.

        Parameters
        ----------
        x : array_like of shape (..., m)
            One query point, or an array of them.
        r : float or array_like
            The greatest distance to include: one for all the queries, or an array that broadcasts
            to ``x.shape[:-1]``.
        p : float, default 2.0
            The order of the Minkowski distance, which must be positive and may be ``inf``. 2 is the
            Euclidean distance.
        eps : float, default 0.0
            Accepted for compatibility with SciPy. The result is exact for any value that is not
            negative.
        workers : int, optional
            The most threads to use. None or -1 allows every CPU that the process may use.
        return_sorted : bool, optional
            Accepted for compatibility with SciPy. The lists are always sorted.
        return_length : bool, default False
            If True, count the ids instead of listing them.

        Returns
        -------
        list of int, or ndarray
            One point gives a list of ids. More give an object array of such lists, with shape
            ``x.shape[:-1]``. With ``return_length``, an integer takes the place of each list.

        Raises
        ------
        ValueError
            If ``x`` has the wrong shape or is not finite, or ``r`` does not fit ``x``.

        See Also
        --------
        query_radius : The same search, with arrays as its result.
        query_ball_tree : Search from every point of a tree.

        Examples
        --------
        >>> KDTree([[0], [1], [5]]).query_ball_point([2], 2)
        [0, 1]
        """
        return self._core.query_ball_point(x, r, p, eps, workers, bool(return_length))
