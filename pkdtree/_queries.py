"""Queries from points and boxes."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, ClassVar

from numpy.typing import ArrayLike

from . import _checks as checks
from ._hits import Hits
from ._index import Index


class PointQueries(Index):
    _scalar_id: ClassVar[Callable[[Any], Any]]  # the one way in which SciPy's two classes differ

    def query(
        self,
        x: ArrayLike,
        k: ArrayLike = 1,
        eps: float = 0.0,
        p: float = 2.0,
        distance_upper_bound: float = math.inf,
        workers: int | None = None,
    ) -> tuple[Any, Any]:
        """The distances and ids of the nearest neighbours of each point in ``x``.

        Parameters
        ----------
        x : array_like, last axis of length m
        k : int or list of int
            How many neighbours, or which ones, counting from 1.
        eps : float
            Allow the k-th result to be ``1 + eps`` times as far as the true k-th neighbour.
        p : float
            The Minkowski norm, from 1 to infinity.
        distance_upper_bound : float
            Return only neighbours strictly nearer than this.
        workers : int, optional
            Threads to use; by default, all that the process may.

        Returns
        -------
        distances, ids
            Of shape ``x.shape[:-1] + (k,)``, without the last axis for ``k=1``. Equal distances
            are in order of id. Missing neighbours are ``(inf, n)``.

        >>> KDTree([[0, 0], [3, 4], [6, 8]]).query([3, 4], k=2)
        (array([0., 5.]), array([1, 0]))
        """
        rows, shape = checks.queries(x, self._m)
        most, ranks = checks.ranks(k)
        distances, ids = self._core.query(
            rows,
            most,
            ranks,
            checks.tolerance(eps),
            checks.norm(p),
            checks.number(distance_upper_bound, "distance_upper_bound"),
            checks.workers(workers),
        )
        if len(ranks) or most > 1:
            shape += (len(ranks) or most,)
        if not shape:
            return float(distances[0]), type(self)._scalar_id(ids[0])
        return distances.reshape(shape), ids.reshape(shape)

    def query_box(self, lo: ArrayLike, hi: ArrayLike, *, workers: int | None = None) -> Hits:
        """The ids in each closed box. Corners are ``(m,)`` or ``(q, m)``, and may be infinite.

        A box with ``lo > hi`` on some axis is empty.

        >>> KDTree([[0, 0], [1, 1], [5, 5]]).query_box([4, -np.inf], [5, np.inf])[0]
        array([2])
        """
        low, high, _ = checks.boxes(lo, hi, self.m)
        return Hits(*self._core.query_box(low, high, checks.workers(workers)), self.n)

    def count_box(self, lo: ArrayLike, hi: ArrayLike, *, workers: int | None = None) -> Any:
        """How many points lie in each closed box: an int for one box, else an array.

        >>> KDTree([[0, 0], [1, 1], [5, 5]]).count_box([0, 0], [1, 1])
        2
        """
        low, high, single = checks.boxes(lo, hi, self.m)
        counts = self._core.count_box(low, high, checks.workers(workers))
        return int(counts[0]) if single else counts
