"""The PIM-kd-tree paper's basic operation."""

from __future__ import annotations

from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from .. import _checks as checks
from .._checks import Ints
from .._engine import core

if TYPE_CHECKING:
    from .._kdtree import cKDTree


def leaf_search(tree: cKDTree, queries: ArrayLike, *, workers: int | None = None) -> Ints:
    """The leaf that each query would be stored in, as an opaque int64 handle.

    Two queries have equal handles exactly when they share a leaf. An update may change handles.

    >>> tree = KDTree(np.arange(1000).reshape(-1, 1), backend=pim.Machine(16))
    >>> a, b, c = pim.leaf_search(tree, [[-2], [-1], [999]]).tolist()
    >>> a == b != c
    True
    """
    engine = getattr(tree, "_core", None)
    if not (isinstance(engine, core.TreeEngine) and engine.on_machine()):
        raise TypeError("leaf_search needs a KDTree that was built with backend=pim.Machine(...)")
    rows, shape = checks.queries(queries, tree.m)
    return engine.leaf_search(rows, checks.workers(workers)).reshape(shape)
