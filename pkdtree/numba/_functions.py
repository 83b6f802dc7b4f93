"""The public functions as plain Python runs them. `_overloads.py` has their compiled forms."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _input as inputs
from .._kdtree import cKDTree
from .._types import Floats, Ints

# These call cKDTree's methods and not the tree's, since compiled code cannot see a subclass's.


def _require_tree(tree: object) -> None:
    if not isinstance(tree, cKDTree):
        raise TypeError(f"tree must be a pkdtree.KDTree, not {type(tree).__name__}")


def _one_point(tree: cKDTree, point: ArrayLike) -> Any:
    _require_tree(tree)
    array = inputs.real_array(inputs.read(point, "point", "points", tree._core.labels)[0], "point")
    if array.ndim != 1:
        raise TypeError(f"point must be a 1-D array or a tuple, but has shape {array.shape}")
    if len(array) != tree.m:
        raise ValueError(f"point must have length {tree.m}, not {len(array)}")
    if not np.isfinite(array).all():
        raise ValueError("point must be finite")
    return array


def nearest(tree: cKDTree, point: ArrayLike, p: float = 2.0) -> tuple[float, int]:
    """Find the point of a tree that is nearest to one point.

    Parameters
    ----------
    tree : KDTree
        The tree to search.
    point : 1-D array or tuple
        The query's ``tree.m`` coordinates.
    p : float, default 2.0
        The order of the Minkowski distance, from 1 to ``inf``.

    Returns
    -------
    distance : float
        The distance to that point, or ``inf`` if the tree is empty.
    id : int
        Its id, which is the lowest among equal distances, or ``tree.n`` if the tree is empty.

    Raises
    ------
    ValueError
        If ``point`` has the wrong length or is not finite, or ``p`` is below 1.

    See Also
    --------
    k_nearest : Find several neighbours.

    Examples
    --------
    >>> pkdtree.numba.nearest(KDTree([[0, 0], [3, 4]]), (3, 3))
    (1.0, 1)
    """
    distance, found = cKDTree.query(tree, _one_point(tree, point), p=p)
    return float(distance), int(found)


def k_nearest(tree: cKDTree, point: ArrayLike, distances: Floats, ids: Ints, p: float = 2.0) -> int:
    """Fill two arrays with the nearest neighbours of one point.

    The length of the arrays is the number of neighbours to find. They come nearest first, and among
    equal distances lowest id first.

    Parameters
    ----------
    tree : KDTree
        The tree to search.
    point : 1-D array or tuple
        The query's ``tree.m`` coordinates.
    distances : ndarray of float64, shape (k,)
        Receives the distances, with ``inf`` for a missing neighbour.
    ids : ndarray of int64, shape (k,)
        Receives the ids, with ``tree.n`` for a missing neighbour.
    p : float, default 2.0
        The order of the Minkowski distance, from 1 to ``inf``.

    Returns
    -------
    int
        How many neighbours were found, which is less than ``k`` only if the tree has fewer points.

    Raises
    ------
    ValueError
        If ``point`` has the wrong length or is not finite, the arrays are empty or differ in
        length, or ``p`` is below 1.

    See Also
    --------
    nearest : Find one neighbour.

    Examples
    --------
    >>> distances, ids = np.empty(3), np.empty(3, np.int64)
    >>> pkdtree.numba.k_nearest(KDTree([[0, 0], [3, 4]]), (3, 4), distances, ids)
    2
    >>> distances, ids
    (array([ 0.,  5., inf]), array([1, 0, 2]))
    """
    for name, array, kind in ("distances", distances, "float64"), ("ids", ids, "int64"):
        fits = isinstance(array, np.ndarray) and array.dtype == kind and array.ndim == 1
        if not (fits and array.flags.writeable):
            raise TypeError(f"{name} must be a writable 1-D array of {kind}")
    if len(distances) != len(ids) or len(ids) == 0:
        raise ValueError("distances and ids must have the same length, of at least 1")
    distances[:], ids[:] = cKDTree.query(tree, _one_point(tree, point), len(ids), p=p)
    return int(np.isfinite(distances).sum())


def within(tree: cKDTree, point: ArrayLike, r: float, p: float = 2.0) -> Ints:
    """Find the points of a tree that lie within a distance of one point.

    Parameters
    ----------
    tree : KDTree
        The tree to search.
    point : 1-D array or tuple
        The query's ``tree.m`` coordinates.
    r : float
        The greatest distance to include.
    p : float, default 2.0
        The order of the Minkowski distance, which must be positive and may be ``inf``.

    Returns
    -------
    ndarray of int64
        Their ids, in ascending order.

    Raises
    ------
    ValueError
        If ``point`` has the wrong length or is not finite, ``r`` is NaN, or ``p`` is not positive.

    See Also
    --------
    k_nearest : Find a fixed number of neighbours.

    Examples
    --------
    >>> pkdtree.numba.within(KDTree([[0], [1], [5]]), (2,), 2)
    array([0, 1])
    """
    hits = cKDTree.query_radius(
        tree, _one_point(tree, point), inputs.Arguments(0, tree._core.labels).length(r, "r"), p=p
    )
    return np.sort(hits.indices)


def insert(tree: cKDTree, point: ArrayLike) -> int:
    """Add one point to a tree.

    Parameters
    ----------
    tree : KDTree
        The tree to change.
    point : 1-D array or tuple
        The new point's ``tree.m`` coordinates.

    Returns
    -------
    int
        The new point's id.

    Raises
    ------
    ValueError
        If ``point`` has the wrong length, is not finite or lies outside the periodic box.

    See Also
    --------
    delete : Remove a point.

    Examples
    --------
    >>> pkdtree.numba.insert(KDTree([[0, 0]]), (1, 1))
    1
    """
    return int(cKDTree.insert(tree, _one_point(tree, point))[0])


def delete(tree: cKDTree, id: int) -> bool:
    """Remove one point from a tree.

    Parameters
    ----------
    tree : KDTree
        The tree to change.
    id : int
        The point's id.

    Returns
    -------
    bool
        True if the point was removed, and False if it had been deleted already.

    Raises
    ------
    IndexError
        If ``id`` is negative, or is ``tree.n`` or more.

    See Also
    --------
    insert : Add a point.

    Examples
    --------
    >>> tree = KDTree([[0, 0]])
    >>> pkdtree.numba.delete(tree, 0), pkdtree.numba.delete(tree, 0)
    (True, False)
    """
    _require_tree(tree)
    if isinstance(id, bool) or not isinstance(id, int | np.integer):
        raise TypeError(f"id must be an integer, not {type(id).__name__}")
    return cKDTree.delete(tree, id) == 1
