"""The PIM-kd-tree paper's basic operation."""

from __future__ import annotations

from typing import Protocol

from numpy.typing import ArrayLike

from .._engine import core
from .._types import Ints


class _Tree(Protocol):
    """A kd-tree. Its package imports this one, so its class cannot be named here."""

    _core: core.TreeEngine


def leaf_search(tree: _Tree, queries: ArrayLike, *, workers: int | None = None) -> Ints:
    """Find the leaf that each query would be stored in, on a simulated machine.

    This is the basic operation of the PIM-kd-tree paper. Its cost is in the machine's ``last``.

    Parameters
    ----------
    tree : KDTree
        A tree that was built with ``backend=pim.Machine(...)``.
    queries : array_like of shape (..., m)
        The points to look for.
    workers : int, optional
        The number of threads that run the simulation, which does not affect the counts. By default,
        every CPU that the process may use.

    Returns
    -------
    ndarray of int64, shape (...)
        An opaque handle for each query. Two queries have equal handles exactly when they share a
        leaf. An update of the tree may change the handles.

    Raises
    ------
    TypeError
        If `tree` is not a kd-tree on a simulated machine.

    See Also
    --------
    Machine : The simulated machine.
    pkdtree.KDTree.query : Find the nearest points.

    Examples
    --------
    >>> tree = KDTree(np.arange(1000).reshape(-1, 1), backend=pim.Machine(16))
    >>> a, b, c = pim.leaf_search(tree, [[-2], [-1], [999]]).tolist()
    >>> a == b != c
    True
    """
    engine = getattr(tree, "_core", None)
    if not (isinstance(engine, core.TreeEngine) and engine.on_machine()):
        raise TypeError("leaf_search needs a KDTree that was built with backend=pim.Machine(...)")
    return engine.leaf_search(queries, workers)
