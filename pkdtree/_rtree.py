"""The R-tree."""

from __future__ import annotations

import math
from typing import Any, BinaryIO, Literal, TypeVar, overload

import numpy as np
from numpy.typing import ArrayLike

from ._box_queries import BoxQueries
from ._engine import core
from ._hits import Hits
from ._public import attribute
from ._stored.files import Path
from ._stored.index import Stored
from ._types import Floats, Ints, OnePoint
from .pim._machine import Machine, device_of

R = TypeVar("R", bound="RTree")


class RTree(BoxQueries, Stored[core.RTreeEngine]):
    """A static index of boxes, which finds those that meet a box or lie near a point or a box.

    Two boxes meet if they overlap or touch. A box's id is its row number, and ``len(tree)`` is the
    number of boxes. A query box of nothing but NaN stands for an empty geometry, and meets nothing.

    Parameters
    ----------
    lo, hi : array_like of shape (n, m)
        The low and high corners of the boxes. A box may have no width, or infinite sides.
    workers : int, optional
        The most threads to use. None or -1 allows every CPU that the process may use.
    backend : pkdtree.pim.Machine, optional
        A simulated processing-in-memory machine to keep the tree on, which counts what each call
        costs.

    Attributes
    ----------
    m : int
        The dimension of the boxes.

    Raises
    ------
    ValueError
        If the shapes differ, a coordinate is NaN, or a box has ``lo > hi`` on some axis.

    See Also
    --------
    RTree.from_bounds : Build from one array of bounds, which may include empty geometries.
    KDTree : An index of points.

    Examples
    --------
    >>> tree = RTree([[0, 0], [5, 5]], [[2, 2], [6, 6]])
    >>> tree.query_box([2, 2], [3, 3])[0]
    array([0])
    """

    _core: core.RTreeEngine
    _load_engine = staticmethod(core.load_rtree)
    _own_attributes = frozenset({"_core", "_RTree__dims"})

    def __init__(
        self,
        lo: ArrayLike,
        hi: ArrayLike,
        *,
        workers: int | None = None,
        backend: Machine | None = None,
    ) -> None:
        if hi is None:
            raise TypeError("hi must be the high corners; for rows that hold both, use from_bounds")
        self._adopt(core.build_rtree(lo, hi, device_of(backend), workers))

    @classmethod
    def from_bounds(
        cls: type[R],
        bounds: ArrayLike,
        *,
        workers: int | None = None,
        backend: Machine | None = None,
    ) -> R:
        """Build a tree from rows of bounds, such as ``shapely.bounds`` returns.

        Parameters
        ----------
        bounds : array_like of shape (n, 2 * m)
            Each row has a box's low corner and then its high corner. A row of nothing but NaN
            stands for an empty geometry, which keeps its id and meets nothing.
        workers : int, optional
            The most threads to use. None or -1 allows every CPU that the process may use.
        backend : pkdtree.pim.Machine, optional
            A simulated processing-in-memory machine to keep the tree on, which counts what each
            call costs.

        Returns
        -------
        RTree
            A tree in which each box's id is its row number.

        Raises
        ------
        ValueError
            If the number of columns is odd, only part of a row is NaN, or a low bound is above its
            high bound.

        See Also
        --------
        RTree : Build from two arrays of corners.

        Examples
        --------
        >>> RTree.from_bounds([[np.nan] * 4, [0, 0, 1, 1]]).query_box([0, 0], [9, 9])[0]
        array([1])
        """
        return cls._around(core.build_rtree(bounds, None, device_of(backend), workers))

    @classmethod
    def load(cls: type[R], path: Path, *, workers: int | None = None) -> R:
        """Open a tree that ``save`` wrote to a file.

        Parameters
        ----------
        path : str or path-like
            The file to open.
        workers : int, optional
            The most threads to use. None or -1 allows every CPU that the process may use.

        Returns
        -------
        RTree
            The tree, with the boxes and ids that it had when it was saved.

        Raises
        ------
        ValueError
            If the file is damaged, is from a newer version, or holds something else.
        OSError
            If the file cannot be read.

        See Also
        --------
        save : Write a tree to a file.

        Examples
        --------
        >>> RTree([[0, 0]], [[1, 1]]).save("boxes.pkd")
        >>> RTree.load("boxes.pkd")
        <RTree: 1 boxes in 2-D>
        """
        return cls._load(path, False, workers)

    @overload
    def query(  # type: ignore[overload-overlap]
        self,
        x: OnePoint,
        k: Literal[1] = ...,
        *,
        hi: ArrayLike | None = ...,
        distance_upper_bound: float = ...,
        workers: int | None = ...,
    ) -> tuple[float, int | np.int64]: ...
    @overload
    def query(
        self,
        x: ArrayLike,
        k: ArrayLike = ...,
        *,
        hi: ArrayLike | None = ...,
        distance_upper_bound: float = ...,
        workers: int | None = ...,
    ) -> tuple[Floats, Ints]: ...
    def query(
        self,
        x: ArrayLike,
        k: ArrayLike = 1,
        *,
        hi: ArrayLike | None = None,
        distance_upper_bound: float = math.inf,
        workers: int | None = None,
    ) -> tuple[Any, Any]:
        """Find the stored boxes that are nearest to each query point or query box.

        The distance is the Euclidean gap between the two, and is 0 where they meet.

        Parameters
        ----------
        x : array_like of shape (..., m)
            The query points or, with ``hi``, the low corners of the query boxes. A row of nothing
            but NaN stands for an empty geometry, and finds nothing.
        k : int or sequence of int, default 1
            The number of neighbours to find. A sequence chooses ranks, counting from 1: ``[1, 3]``
            gives the nearest and the third nearest.
        hi : array_like in the shape of x, optional
            The high corners of the query boxes, whose sides may be infinite. A box with ``x > hi``
            on some axis finds nothing.
        distance_upper_bound : float, default inf
            Return only neighbours that are strictly nearer than this.
        workers : int, optional
            The most threads to use. None or -1 allows every CPU that the process may use.

        Returns
        -------
        distances : float or ndarray of float64
            The distances to the boxes, nearest first, with shape ``x.shape[:-1] + (k,)``. For
            ``k=1`` the last axis is dropped. A missing neighbour has the distance ``inf``.
        ids : int or ndarray of int64
            The ids of the boxes, in the same shape. Among equal distances the lowest id comes
            first. A missing neighbour has the id ``len(tree)``.

        Raises
        ------
        ValueError
            If a shape is wrong, a query point is infinite, or only part of a query is NaN.

        See Also
        --------
        query_radius : Find every box within a distance.
        query_box : Find the boxes that meet a box.

        Examples
        --------
        >>> tree = RTree([[0, 0], [5, 5]], [[2, 2], [6, 6]])
        >>> tree.query([2, 1], k=2)
        (array([0., 5.]), array([0, 1]))
        >>> tree.query([4, 0], k=2, hi=[9, 4])
        (array([1., 2.]), array([1, 0]))
        """
        return self._core.query(x, hi, k, distance_upper_bound, workers)

    def query_radius(
        self,
        x: ArrayLike,
        r: ArrayLike,
        *,
        hi: ArrayLike | None = None,
        return_distance: bool = False,
        sort: bool = False,
        workers: int | None = None,
    ) -> Hits:
        """Find the stored boxes within a distance of each query point or query box.

        Parameters
        ----------
        x : array_like of shape (..., m)
            The query points or, with ``hi``, the low corners of the query boxes. A row of nothing
            but NaN stands for an empty geometry, and finds nothing.
        r : float or array_like
            The greatest distance to include: one for all the queries, or an array that broadcasts
            to ``x.shape[:-1]``.
        hi : array_like in the shape of x, optional
            The high corners of the query boxes, whose sides may be infinite. A box with ``x > hi``
            on some axis finds nothing.
        return_distance : bool, default False
            If True, the result's ``distances`` holds the distance of each hit.
        sort : bool, default False
            If True, order each query's hits by distance and then by id. Otherwise their order is
            unspecified.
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
            If a shape is wrong, a query point is infinite, or only part of a query is NaN.

        See Also
        --------
        query : Find a fixed number of nearest boxes.
        query_box : Find the boxes that meet a box.

        Examples
        --------
        >>> tree = RTree([[0, 0], [5, 5]], [[2, 2], [6, 6]])
        >>> tree.query_radius([2, 1], 4)[0]
        array([0])
        >>> tree.query_radius([4, 0], 1, hi=[9, 4])[0]
        array([1])
        """
        return Hits(*self._core.query_radius(x, hi, r, bool(return_distance), bool(sort), workers))

    def _write_image(self, file: BinaryIO, workers: int) -> None:
        file.write(self._core.image(workers))  # whole, since the boxes are put in order of id

    def _adopt(self, engine: core.RTreeEngine) -> None:
        self._core = engine
        self.__dims = engine.dims()

    m: int = attribute("_RTree__dims", "The dimension of the boxes.")

    def __len__(self) -> int:
        """The number of boxes, empty ones included."""
        return self._core.size()

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {len(self)} boxes in {self.m}-D>"
