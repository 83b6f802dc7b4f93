"""The ragged result of range queries."""

from __future__ import annotations

import operator
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from ._optional import require
from ._types import Floats, Ints

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Hits:
    """The ids that each query of a batch found, held in flat arrays.

    ``hits[i]`` is the array of ids that query ``i`` found, and ``len(hits)`` is the number of
    queries. Iterating gives each query's array in turn. Queries return this class; it is not meant
    to be constructed.

    Attributes
    ----------
    offsets : ndarray of int64, shape (queries + 1,)
        Where each query's ids begin: query ``i`` found ``indices[offsets[i]:offsets[i + 1]]``.
    indices : ndarray of int64, shape (hits,)
        The ids that were found, query by query.
    distances : ndarray of float64, shape (hits,), or None
        The distance of each entry of ``indices``, if the query was asked to return distances.

    See Also
    --------
    KDTree.query_radius : Find the points within a distance.
    KDTree.query_box : Find the points in a box.

    Examples
    --------
    >>> tree = KDTree([[0, 0], [1, 1], [5, 5]])
    >>> hits = tree.query_box([[0, 0], [4, 4]], [[2, 2], [6, 6]])
    >>> hits
    <Hits: 3 for 2 queries>
    >>> hits.counts, hits[1]
    (array([2, 1]), array([2]))
    """

    __slots__ = ("_columns", "distances", "indices", "offsets")

    def __init__(
        self, offsets: Ints, indices: Ints, distances: Floats | None, _columns: int
    ) -> None:
        self.offsets = offsets
        self.indices = indices
        self.distances = distances
        self._columns = _columns

    @property
    def counts(self) -> Ints:
        """The number of ids that each query found, with shape ``(queries,)``."""
        return np.diff(self.offsets)

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, query: int) -> Ints:
        row = operator.index(query)
        if not -len(self) <= row < len(self):
            raise IndexError(f"query {row} is out of range for {len(self)} queries")
        row %= len(self)
        return self.indices[self.offsets[row] : self.offsets[row + 1]]

    def __iter__(self) -> Iterator[Ints]:
        return (self[row] for row in range(len(self)))

    def __repr__(self) -> str:
        extra = "" if self.distances is None else ", with distances"
        return f"<Hits: {len(self.indices)} for {len(self)} queries{extra}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return Hits, (self.offsets, self.indices, self.distances, self._columns)

    def tocsr(self) -> csr_array:
        """Copy the hits into a SciPy sparse array.

        Returns
        -------
        scipy.sparse.csr_array
            An array with a row for each query and a column for each id. It holds the distances,
            with zeros stored explicitly, or True for each hit if there are no distances.

        Raises
        ------
        ImportError
            If SciPy is not installed.

        See Also
        --------
        KDTree.sparse_distance_matrix : Compute the distances between two trees as a sparse matrix.

        Examples
        --------
        >>> KDTree([[0], [1], [5]]).query_box([0.5], [9]).tocsr().toarray()
        array([[False,  True,  True]])
        """
        sparse = require("scipy.sparse", "scipy", "Hits.tocsr")
        values = np.ones(len(self.indices), bool) if self.distances is None else self.distances
        # SciPy sorts rows in place, which must not reach these arrays.
        return sparse.csr_array(
            (values, self.indices, self.offsets), shape=(len(self), self._columns), copy=True
        )


def rows_of(hits: Hits) -> Ints:
    """The query that each hit belongs to."""
    return np.repeat(np.arange(len(hits)), hits.counts)
