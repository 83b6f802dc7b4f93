"""The two public kd-tree classes."""

from __future__ import annotations

from typing import Any

from .._types import Ints
from . import _nodes
from ._axes import AxisQueries
from ._contents import read_only
from ._pair_queries import PairQueries
from ._point_queries import PointQueries
from ._sampling import Sampling


class cKDTree(PointQueries, PairQueries, AxisQueries, Sampling):
    """A kd-tree that returns the same types as SciPy's ``cKDTree``.

    It takes the arguments of `KDTree` and has the same methods. As in SciPy, there are two
    differences: its ``tree`` is made of `cKDTreeNode` objects, and a single nearest id is an
    ``int`` instead of a NumPy integer.

    See Also
    --------
    KDTree : The same tree, with a description of its arguments.

    Examples
    --------
    >>> cKDTree([[0, 0], [3, 4]]).query([3, 3])
    (1.0, 1)
    """

    @property
    def size(self) -> int:
        """The number of nodes in the tree, leaves included."""
        return 2 * self._until_update("leaves", lambda: int(self._core.stats()["leaves"])) - 1

    @property
    def indices(self) -> Ints:
        """The ids of the live points, in the order of the leaves that hold them."""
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

    It takes the place of ``scipy.spatial.KDTree``. The tree keeps its own copy of the points. Each
    point has an id, which is its row number in ``data``; inserted points count on from there. An id
    never changes and is never reused. A point is *live* until it is deleted.

    Parameters
    ----------
    data : array_like of shape (n, m)
        The points, whose coordinates must be finite. float32 input is stored as float32, and
        distances are computed in float64.
    leafsize : int, optional
        The most points in a leaf. By default the tree chooses a size that is fast.
    compact_nodes : bool, default True
        Accepted for compatibility with SciPy. It has no effect.
    copy_data : bool, default False
        Accepted for compatibility with SciPy. The tree always has its own copy of the points.
    balanced_tree : bool, default True
        Accepted for compatibility with SciPy. It has no effect.
    boxsize : float or array_like of shape (m,), optional
        The length of each periodic axis, or 0 for an axis that does not wrap. Coordinates on a
        periodic axis must lie in ``[0, boxsize)``. By default no axis wraps.
    alpha : float, default 0.3
        How far updates may unbalance the tree, from 0 to 0.5. A subtree is rebuilt when one child's
        share of its points leaves the range ``0.5 ± alpha``.
    workers : int, optional
        The most threads to use. None or -1 allows every CPU that the process may use.
    backend : pkdtree.pim.Machine, optional
        A simulated processing-in-memory machine to keep the tree on, which counts what each call
        costs.

    Attributes
    ----------
    n : int
        The number of ids issued so far, deleted ones included. It is also the id that stands for a
        missing neighbour. ``len(tree)`` is the number of live points.
    m : int
        The dimension of the points.
    ids : ndarray of int64, shape (len(tree),)
        The ids of the live points, in ascending order.

    Raises
    ------
    ValueError
        If ``data`` is not 2-D, a coordinate is not finite or lies outside the periodic box, or a
        setting is out of range.
    TypeError
        If ``data`` does not hold real numbers.

    See Also
    --------
    GeoTree : An index of latitudes and longitudes.
    RTree : An index of boxes.

    Examples
    --------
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
