"""A simulated processing-in-memory machine, which counts what a spatial workload would cost."""

from __future__ import annotations

from numpy.typing import ArrayLike

from . import _checks
from ._kdtree import cKDTree as _Tree
from ._machine import Cost, Machine
from ._pim_engine import PimTree as _PimTree

__all__ = ["Cost", "Machine", "leaf_search"]

Cost.__module__ = Machine.__module__ = __name__


def leaf_search(tree: _Tree, queries: ArrayLike, *, workers: int | None = None) -> _checks.Ints:
    """The leaf that each query would be stored in, as an opaque int64 handle.

    Two queries have equal handles exactly when they share a leaf. An update may change handles.

    >>> tree = KDTree(np.arange(1000).reshape(-1, 1), backend=pim.Machine(16))
    >>> a, b, c = pim.leaf_search(tree, [[-2], [-1], [999]]).tolist()
    >>> a == b != c
    True
    """
    engine = getattr(tree, "_core", None)
    if not isinstance(engine, _PimTree):
        raise TypeError("leaf_search needs a KDTree that was built with backend=pim.Machine(...)")
    rows, shape = _checks.queries(queries, tree.m)
    handles: _checks.Ints = engine.leaf_search(rows, _checks.workers(workers))
    return handles.reshape(shape)
