"""Queries of one tree against another."""

from __future__ import annotations

import functools
import warnings
from typing import TYPE_CHECKING, Any, Literal, cast, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import _input as inputs
from .._engine import core
from .._float_mode import DefaultFloatMode
from .._optional import require
from .._types import Floats, Ints
from ._contents import Index

if TYPE_CHECKING:
    from scipy.sparse import coo_array, coo_matrix, dok_array, dok_matrix

SparseType = Literal["dok_matrix", "coo_matrix", "dok_array", "coo_array"]
_RECORD = np.dtype([("i", np.int64), ("j", np.int64), ("v", np.float64)], align=True)
_SPARSE_TYPES = ("dok_matrix", "coo_matrix", "dok_array", "coo_array")


@functools.cache
def _default_sparse_type() -> str:
    """SciPy is moving from one to another, so it is asked. Its public name may be bound to ours."""
    tree = require("scipy.spatial._ckdtree", "scipy", "sparse_distance_matrix").cKDTree([[0]])
    if isinstance(tree, PairQueries):
        return "dok_matrix"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return type(tree.sparse_distance_matrix(tree, 0)).__name__


def _require_output_type(given: str, *allowed: str) -> None:
    if given not in allowed:
        raise ValueError(f"Invalid output type {given!r}: choose from {', '.join(allowed)}")


class PairQueries(Index):
    def __other(self, other: Any, method: str, workers: int | None) -> core.TreeEngine:
        """The engine of another tree; one is built for a SciPy tree."""
        if not isinstance(other, Index):
            if not (hasattr(other, "query_ball_tree") and hasattr(other, "data")):
                raise TypeError(f"other must be a KDTree or cKDTree, not {type(other).__name__}")
            other = Index(other.data, boxsize=getattr(other, "boxsize", None), workers=workers)
        if other.m != self.m:
            raise ValueError(
                f"Trees passed to {method} have different dimensionality: {self.m} and {other.m}"
            )
        engine: core.TreeEngine = other._core
        if engine is not self._core and (theirs := engine.labels) and (own := self._core.labels):
            inputs.require_alike(inputs.Labels.of(own), inputs.Labels.of(theirs))
        return engine

    def query_ball_tree(
        self, other: Any, r: float, p: float = 2.0, eps: float = 0.0, *, workers: int | None = None
    ) -> list[list[int]]:
        """List the points of another tree that are within a distance of each point of this one.

        Parameters
        ----------
        other : KDTree
            The second tree, which may be this one or one of SciPy's. Distances are measured in this
            tree's periodic box, so the second may wrap only as this one does.
        r : float
            The greatest distance to include.
        p : float, default 2.0
            The order of the Minkowski distance, which must be positive and may be ``inf``. 2 is the
            Euclidean distance.
        eps : float, default 0.0
            Accepted for compatibility with SciPy. The result is exact for any value that is not
            negative.
        workers : int, optional
            The most threads to use. None or -1 allows every CPU that the process may use.

        Returns
        -------
        list of list of int
            For each of this tree's ``n`` ids, the sorted ids of the points found in ``other``. A
            deleted id has an empty list.

        Raises
        ------
        TypeError
            If ``other`` is not a kd-tree.
        ValueError
            If the trees differ in dimension, or ``p`` is not positive.

        See Also
        --------
        sparse_distance_matrix : Find the same pairs, with their distances.
        count_neighbors : Count the same pairs.

        Examples
        --------
        >>> KDTree([[0], [5]]).query_ball_tree(KDTree([[1], [-1], [9]]), 1)
        [[0, 1], []]
        """
        second = self.__other(other, "query_ball_tree", workers)
        return self._core.query_ball_tree(second, r, p, eps, workers)

    @overload
    def query_pairs(
        self,
        r: float,
        p: float = ...,
        eps: float = ...,
        output_type: Literal["set"] = ...,
        *,
        workers: int | None = ...,
    ) -> set[tuple[int, int]]: ...
    @overload
    def query_pairs(
        self,
        r: float,
        p: float = ...,
        eps: float = ...,
        *,
        output_type: Literal["ndarray"],
        workers: int | None = ...,
    ) -> Ints: ...
    @overload
    def query_pairs(
        self,
        r: float,
        p: float,
        eps: float,
        output_type: Literal["ndarray"],
        *,
        workers: int | None = ...,
    ) -> Ints: ...
    def query_pairs(
        self,
        r: float,
        p: float = 2.0,
        eps: float = 0.0,
        output_type: Literal["set", "ndarray"] = "set",
        *,
        workers: int | None = None,
    ) -> Any:
        """Find every pair of this tree's points that lie within a distance of each other.

        Parameters
        ----------
        r : float
            The greatest distance to include.
        p : float, default 2.0
            The order of the Minkowski distance, which must be positive and may be ``inf``. 2 is the
            Euclidean distance.
        eps : float, default 0.0
            Widen the search to the pairs within ``r * (1 + eps)``.
        output_type : {"set", "ndarray"}, default "set"
            The form of the result. An array is faster to make, and takes less memory.
        workers : int, optional
            The most threads to use. None or -1 allows every CPU that the process may use.

        Returns
        -------
        set of tuple, or ndarray of int64 with shape (pairs, 2)
            The pairs of ids ``(i, j)``, each with ``i < j``. The rows of an array are sorted.

        Raises
        ------
        ValueError
            If ``output_type`` is unknown, ``p`` is not positive, or ``eps`` is negative.
        MemoryError
            If the pairs cannot fit in memory.

        See Also
        --------
        query_ball_tree : Find the close pairs between two trees.
        pkdtree.neighbor_list : Find close pairs over all the images of a periodic cell.

        Examples
        --------
        >>> KDTree([[0], [1], [5]]).query_pairs(1)
        {(0, 1)}
        """
        _require_output_type(output_type, "set", "ndarray")
        return self._core.query_pairs(r, p, eps, output_type == "set", workers)

    @overload
    def sparse_distance_matrix(
        self,
        other: Any,
        max_distance: float,
        p: float = ...,
        *,
        output_type: Literal["dict"],
        workers: int | None = ...,
    ) -> dict[tuple[int, int], float]: ...
    @overload
    def sparse_distance_matrix(
        self,
        other: Any,
        max_distance: float,
        p: float = ...,
        *,
        output_type: Literal["ndarray"],
        workers: int | None = ...,
    ) -> NDArray[np.void]: ...
    @overload
    def sparse_distance_matrix(
        self,
        other: Any,
        max_distance: float,
        p: float = ...,
        *,
        output_type: Literal["coo_matrix", "coo_array"],
        workers: int | None = ...,
    ) -> coo_matrix | coo_array: ...
    @overload
    def sparse_distance_matrix(
        self,
        other: Any,
        max_distance: float,
        p: float = ...,
        output_type: Literal["dok_matrix", "dok_array"] | None = ...,
        *,
        workers: int | None = ...,
    ) -> dok_matrix | dok_array: ...
    @overload
    def sparse_distance_matrix(
        self,
        other: Any,
        max_distance: float,
        p: float,
        output_type: Literal["dict", "ndarray"] | SparseType,
        *,
        workers: int | None = ...,
    ) -> Any: ...
    def sparse_distance_matrix(
        self,
        other: Any,
        max_distance: float,
        p: float = 2.0,
        output_type: Literal["dict", "ndarray"] | SparseType | None = None,
        *,
        workers: int | None = None,
    ) -> Any:
        """Compute the distances of all close pairs between this tree and another.

        Parameters
        ----------
        other : KDTree
            The second tree, which may be this one or one of SciPy's. Distances are measured in this
            tree's periodic box, so the second may wrap only as this one does.
        max_distance : float
            The greatest distance to include.
        p : float, default 2.0
            The order of the Minkowski distance, which must be positive and may be ``inf``. 2 is the
            Euclidean distance.
        output_type : str, optional
            The form of the result: ``"dict"``, ``"ndarray"``, or one of the SciPy types
            ``"dok_matrix"``, ``"coo_matrix"``, ``"dok_array"`` and ``"coo_array"``. The default is
            the type that the installed SciPy returns from its method of this name.
        workers : int, optional
            The most threads to use. None or -1 allows every CPU that the process may use.

        Returns
        -------
        dict, ndarray or sparse matrix
            The distance ``v`` from each id ``i`` of this tree to each close id ``j`` of ``other``.
            A dict maps ``(i, j)`` to ``v``. An ndarray has shape ``(pairs,)`` and the fields ``i``,
            ``j`` and ``v``. A sparse matrix has shape ``(n, other.n)``.

        Raises
        ------
        TypeError
            If ``other`` is not a kd-tree.
        ValueError
            If the trees differ in dimension, or ``p`` is not positive.
        ImportError
            If SciPy is not installed, unless ``output_type`` is ``"dict"`` or ``"ndarray"``.

        See Also
        --------
        query_ball_tree : Find the same pairs, without their distances.

        Examples
        --------
        >>> KDTree([[0], [5]]).sparse_distance_matrix(KDTree([[4]]), 2, output_type="dict")
        {(1, 0): 1.0}
        """
        if output_type is None:
            output_type = cast("SparseType", _default_sparse_type())
        _require_output_type(output_type, "dict", "ndarray", *_SPARSE_TYPES)
        if output_type in _SPARSE_TYPES:
            sparse = require("scipy.sparse", "scipy", f"output_type={output_type!r}")
        second = self.__other(other, "sparse_distance_matrix", workers)
        as_records, objects = output_type == "ndarray", output_type.startswith("d")
        columns = self._core.pair_distances(second, max_distance, p, as_records, objects, workers)
        if not isinstance(columns, tuple):
            records = columns.view(_RECORD)
            if as_records:
                return records
            columns = records["i"].copy(), records["j"].copy(), records["v"].copy()
        i, j, v = columns
        if output_type == "dict":
            return dict(zip(zip(i.tolist(), j.tolist(), strict=True), v.tolist(), strict=True))
        coo = sparse.coo_array if output_type.endswith("array") else sparse.coo_matrix
        matrix = coo((v, (i, j)), shape=(self.n, second.issued))
        matrix.has_canonical_format = True  # sorted and distinct, which spares SciPy a sort
        return matrix.todok() if output_type.startswith("dok") else matrix

    @overload
    def count_neighbors(
        self,
        other: Any,
        r: float,
        p: float = ...,
        weights: None = ...,
        cumulative: bool = ...,
        *,
        workers: int | None = ...,
    ) -> int: ...
    @overload
    def count_neighbors(
        self,
        other: Any,
        r: float,
        p: float = ...,
        weights: Any = ...,
        cumulative: bool = ...,
        *,
        workers: int | None = ...,
    ) -> float: ...
    @overload
    def count_neighbors(
        self,
        other: Any,
        r: ArrayLike,
        p: float = ...,
        weights: None = ...,
        cumulative: bool = ...,
        *,
        workers: int | None = ...,
    ) -> Ints: ...
    @overload
    def count_neighbors(
        self,
        other: Any,
        r: ArrayLike,
        p: float = ...,
        weights: Any = ...,
        cumulative: bool = ...,
        *,
        workers: int | None = ...,
    ) -> Floats: ...
    def count_neighbors(
        self,
        other: Any,
        r: ArrayLike,
        p: float = 2.0,
        weights: Any = None,
        cumulative: bool = True,
        *,
        workers: int | None = None,
    ) -> Any:
        """Count the pairs, with one point from each tree, that lie within each radius.

        When ``other`` is this tree, each pair counts in both orders, and each point pairs with
        itself.

        Parameters
        ----------
        other : KDTree
            The second tree, which may be this one or one of SciPy's. Distances are measured in this
            tree's periodic box, so the second may wrap only as this one does.
        r : float or array_like of shape (radii,)
            One radius or several. A pair at exactly that distance is counted.
        p : float, default 2.0
            The order of the Minkowski distance, which must be positive and may be ``inf``. 2 is the
            Euclidean distance.
        weights : array_like or tuple of two array_like, optional
            A weight for each id of this tree and for each id of ``other``. A pair then counts as
            the product of its two weights. None in the tuple stands for weights of 1. A single
            array is allowed when ``other`` is this tree.
        cumulative : bool, default True
            If False, entry ``i`` counts only the pairs with ``r[i - 1] < distance <= r[i]``, and
            ``r`` must not decrease.
        workers : int, optional
            The most threads to use. None or -1 allows every CPU that the process may use.

        Returns
        -------
        int, float or ndarray of shape (radii,)
            One count for each radius. Counts are integers without weights, and floats with them.

        Raises
        ------
        TypeError
            If ``other`` is not a kd-tree.
        ValueError
            If the trees differ in dimension, ``r`` is not as described, or the weights do not fit
            the trees.

        See Also
        --------
        query_ball_tree : List the pairs.

        Examples
        --------
        >>> tree = KDTree([[0], [1], [5]])
        >>> tree.count_neighbors(tree, [0, 1, 5])
        array([3, 5, 9])
        """
        second = self.__other(other, "count_neighbors", workers)
        if weights is None and (isinstance(r, float) or type(r) is int):
            return self._core.count_pairs(second, r, p, workers)
        radii = inputs.Arguments(0, self._core.labels or second.labels).lengths(r, "r")
        if radii.ndim > 1:
            raise ValueError("r must be either a single value or a one-dimensional array of values")
        flat = radii.ravel()
        if not cumulative and (flat[1:] < flat[:-1]).any():
            raise ValueError("r must be non-decreasing for non-cumulative counting.")
        if not isinstance(weights, tuple):
            if weights is not None and other is not self:
                raise ValueError(
                    "Two different trees are used. Specify weights for both in a tuple."
                )
            weights = (weights, weights)
        if len(weights) != 2:
            raise ValueError(f"a tuple of weights must have two items, not {len(weights)}")
        order = np.argsort(flat, kind="stable")
        own, others = weights
        counts: NDArray[Any]
        if own is None and others is None:
            counts = self._core.count_pairs(second, flat[order], p, workers)
        else:
            counts = self._core.weigh_pairs(second, flat[order], p, own, others, workers)
        if cumulative:
            with DefaultFloatMode():
                counts[order] = np.cumsum(counts)
        if radii.ndim:
            return counts
        return int(counts[0]) if counts.dtype.kind == "i" else counts[0]

    def _build_weights(self, weights: ArrayLike) -> Floats:
        """The weight below each node, in preorder; SciPy's private name for it."""
        sums: Floats = self._core.node_weights(weights)
        return sums
