"""Choosing points that lie well apart."""

from __future__ import annotations

from numpy.typing import ArrayLike

from .._types import Floats, Ints
from ._contents import Index


class Sampling(Index):
    def thin(
        self, r: float, *, p: float = 2.0, mask: ArrayLike | None = None, workers: int | None = None
    ) -> Ints:
        """Go through the points by id, and keep each that has no kept point within a distance.

        So kept points are more than `r` apart, and every other point is within `r` of one. The
        tree is not changed.

        Parameters
        ----------
        r : float
            The distance. At 0, only the later copies of a point are dropped.
        p : float, default 2.0
            The order of the Minkowski distance, which must be positive and may be ``inf``.
        mask : array_like of bool, shape (n,), optional
            True for the ids that take part. By default all do.
        workers : int, optional
            The most threads to use. Only the preparation runs on more than one.

        Returns
        -------
        ndarray of int64, shape (kept,)
            The ids that are kept, in ascending order.

        Raises
        ------
        ValueError
            If `r` is NaN, `mask` has the wrong length, or a distance overflows.
        NotImplementedError
            On the PIM backend.

        See Also
        --------
        farthest_points : Choose a given number of points.

        Examples
        --------
        >>> KDTree([[0], [1], [2], [3], [9]]).thin(1)
        array([0, 2, 4])
        """
        return self._core.thin(r, p, mask, workers)

    def farthest_points(
        self,
        k: int,
        *,
        start: int | None = None,
        p: float = 2.0,
        mask: ArrayLike | None = None,
        workers: int | None = None,
    ) -> tuple[Floats, Ints]:
        """Choose points one by one, each as far as possible from those chosen before.

        Of points that are equally far, the one with the lowest id is chosen.

        Parameters
        ----------
        k : int
            How many points to choose.
        start : int, optional
            The id of the first. By default it is the lowest.
        p : float, default 2.0
            The order of the Minkowski distance, which must be positive and may be ``inf``.
        mask : array_like of bool, shape (n,), optional
            True for the ids that take part. By default all do.
        workers : int, optional
            The most threads to use. Only the preparation runs on more than one.

        Returns
        -------
        distances : ndarray of float64, shape (k,)
            How far each point was from the nearest chosen before it; ``inf`` for the first.
        ids : ndarray of int64, shape (k,)
            Distinct ids, in the order in which they were chosen.

        Raises
        ------
        ValueError
            If `k` is below 1 or above the number of points that take part, `mask` has the wrong
            length, or the distance across the points' box overflows.
        IndexError
            If `start` is not the id of a point that takes part.
        NotImplementedError
            On the PIM backend.

        See Also
        --------
        thin : Choose points that are a given distance apart.

        Examples
        --------
        >>> KDTree([[0], [1], [4], [10]]).farthest_points(3)
        (array([inf, 10.,  4.]), array([0, 3, 2]))
        """
        return self._core.farthest_points(k, start, p, mask, workers)
