"""Box queries, which the kd-tree and the R-tree share."""

from __future__ import annotations

from typing import Any, overload

from numpy.typing import ArrayLike

from ._engine import core
from ._hits import Hits
from ._types import Ints, OnePoint


class BoxQueries:
    _core: core.TreeEngine | core.RTreeEngine
    m: int

    def query_box(self, lo: ArrayLike, hi: ArrayLike, *, workers: int | None = None) -> Hits:
        """Find what lies in each query box, including on its boundary.

        A `KDTree` finds the points in the box. An `RTree` finds the stored boxes that overlap or
        touch it.

        Parameters
        ----------
        lo, hi : array_like of shape (m,) or (q, m)
            The low and high corners of one box or of ``q`` boxes. Their coordinates may be
            infinite. A box with ``lo > hi`` on some axis is empty. On a periodic axis a box wraps,
            and an infinite side reaches to that edge.
        workers : int, optional
            The most threads to use. None or -1 allows every CPU that the process may use.

        Returns
        -------
        Hits
            The ids that each box found, in no particular order. ``hits[i]`` has those of box ``i``.

        Raises
        ------
        ValueError
            If the corners have the wrong shape or hold NaN. An `RTree` accepts a box of nothing but
            NaN, which meets nothing.

        See Also
        --------
        count_box : Count the ids without listing them.
        query_radius : Search within a distance.

        Examples
        --------
        >>> KDTree([[0, 0], [1, 1], [5, 5]]).query_box([4, -np.inf], [5, np.inf])[0]
        array([2])
        """
        return Hits(*self._core.query_box(lo, hi, workers))

    @overload
    def count_box(self, lo: OnePoint, hi: OnePoint, *, workers: int | None = ...) -> int: ...  # type: ignore[overload-overlap]
    @overload
    def count_box(self, lo: ArrayLike, hi: ArrayLike, *, workers: int | None = ...) -> Ints: ...
    def count_box(self, lo: ArrayLike, hi: ArrayLike, *, workers: int | None = None) -> Any:
        """Count the ids that `query_box` would find in each query box.

        Parameters
        ----------
        lo, hi : array_like of shape (m,) or (q, m)
            The low and high corners of one box or of ``q`` boxes. Their coordinates may be
            infinite. A box with ``lo > hi`` on some axis is empty.
        workers : int, optional
            The most threads to use. None or -1 allows every CPU that the process may use.

        Returns
        -------
        int or ndarray of int64, shape (q,)
            The count for each box. It is an int when both corners have shape ``(m,)``.

        Raises
        ------
        ValueError
            If the corners have the wrong shape or hold NaN. An `RTree` accepts a box of nothing but
            NaN, which meets nothing.

        See Also
        --------
        query_box : List the ids.

        Examples
        --------
        >>> KDTree([[0, 0], [1, 1], [5, 5]]).count_box([0, 0], [1, 1])
        2
        """
        return self._core.count_box(lo, hi, workers)
