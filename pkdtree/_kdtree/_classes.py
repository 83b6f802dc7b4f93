"""The two public kd-tree classes."""

from __future__ import annotations

from typing import Any

from .._checks import Ints
from . import _nodes
from ._contents import read_only
from ._pair_queries import PairQueries
from ._point_queries import PointQueries


class cKDTree(PointQueries, PairQueries):
    """:class:`KDTree` under SciPy's other name.

    As in SciPy, its ``tree`` is made of :class:`cKDTreeNode`, and a single nearest id is an
    ``int`` instead of a NumPy integer.

    >>> cKDTree([[0, 0], [3, 4]]).query([3, 3])
    (1.0, 1)
    """

    @property
    def size(self) -> int:
        """The number of nodes."""
        return 2 * self._until_update("leaves", lambda: int(self._core.stats()["leaves"])) - 1

    @property
    def indices(self) -> Ints:
        """The live ids, leaf by leaf."""
        return self._until_update("indices", lambda: read_only(self.__outline(False).ids))

    @property
    def tree(self) -> Any:
        """The root of a view of the nodes as they are now. Later updates do not change it."""
        return self._native_root()

    def _native_root(self) -> _nodes.cKDTreeNode:
        return self._until_update("view", lambda: _nodes.cKDTreeNode(self.__outline(True)))

    def __outline(self, with_points: bool) -> _nodes.Outline:
        outline = _nodes.Outline(*self._core.outline(with_points))
        return outline._replace(points=outline.points.reshape(-1, self.m))


class KDTree(cKDTree):
    """An exact kd-tree with parallel construction, queries and batch updates.

    It takes the place of ``scipy.spatial.KDTree``. The tree keeps its own copy of the points, whose
    ids are their row numbers.

    Parameters
    ----------
    data : array_like of shape (n, m)
        Finite coordinates. float32 is stored as float32 and measured in float64.
    leafsize : int, optional
        The most points in a leaf; by default, the fast size.
    compact_nodes, balanced_tree : bool
        Accepted for SciPy's sake; they change nothing.
    copy_data : bool
        Keep no reference to ``data``, even for the attribute of that name.
    boxsize : float or array_like of shape (m,), optional
        The length of each periodic axis, or 0 for an axis that does not wrap. Coordinates on a
        periodic axis must lie in ``[0, boxsize)``.
    alpha : float
        A subtree is rebuilt when a child's share of its points leaves ``0.5 ± alpha``.
    workers : int, optional
        Threads for construction; by default, all that the process may use.
    backend : pim.Machine, optional
        Keep the tree on a simulated PIM machine, which counts what each call costs.

    >>> tree = KDTree([[0, 0], [3, 4], [6, 8]])
    >>> tree.insert([3, 3])
    array([3])
    >>> tree.query([[3, 2]], k=2)
    (array([[1., 2.]]), array([[3, 1]]))
    """

    node = _nodes.node
    innernode = _nodes.innernode
    leafnode = _nodes.leafnode
    _numpy_ids = True

    @property
    def tree(self) -> Any:
        """The root of a view of the nodes as they are now. Later updates do not change it."""
        root = self._native_root()
        return self._until_update("wrapped view", lambda: _nodes.wrap(root))
