"""SciPy's view of a tree's nodes. Views are snapshots, so they outlive updates and the tree."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._cached import cached_property
from .._types import Floats, Ints


class Outline(NamedTuple):
    """The nodes in preorder, and the points leaf by leaf."""

    axes: Ints
    splits: Floats
    sizes: Ints
    rights: Ints
    ids: Ints
    points: Floats


_NONE = np.zeros(0, np.int64)
_EMPTY = Outline(
    np.array([-1]), np.zeros(1), np.array([0]), np.array([-1]), _NONE, np.zeros((0, 0))
)


class cKDTreeNode:
    """One node in the view that ``cKDTree.tree`` gives.

    The view is a snapshot, so later updates of the tree do not change it.

    Attributes
    ----------
    split_dim : int
        The axis on which the node divides its points, or -1 in a leaf.
    split : float
        Points whose coordinate on that axis is below this value are in ``lesser``, and the rest are
        in ``greater``.
    children : int
        The number of points below the node.
    start_idx, end_idx : int
        The points below the node have the ids ``tree.indices[start_idx:end_idx]``.
    level : int
        The depth of the node, which is 0 at the root.

    See Also
    --------
    cKDTree : The tree that these nodes describe.

    Examples
    --------
    >>> root = cKDTree([[0], [1], [2], [3]], leafsize=2).tree
    >>> root.split, root.greater.children
    (2.0, 2)
    """

    def __init__(
        self, _outline: Outline = _EMPTY, _at: int = 0, _start: int = 0, _level: int = 0
    ) -> None:
        self._outline = _outline
        self._at = _at
        self.level = _level
        self.split_dim = int(_outline.axes[_at])
        self.split = float(_outline.splits[_at])
        self.children = int(_outline.sizes[_at])
        self.start_idx = _start
        self.end_idx = _start + self.children

    @cached_property
    def lesser(self) -> cKDTreeNode | None:
        """The child that holds the points below the split, or None in a leaf."""
        if self.split_dim == -1:
            return None
        return cKDTreeNode(self._outline, self._at + 1, self.start_idx, self.level + 1)

    @cached_property
    def greater(self) -> cKDTreeNode | None:
        """The child that holds the points at or above the split, or None in a leaf."""
        if self.lesser is None:
            return None
        right = int(self._outline.rights[self._at])
        return cKDTreeNode(self._outline, right, self.lesser.end_idx, self.level + 1)

    @property
    def indices(self) -> Ints:
        """The ids of the points below this node."""
        return self._outline.ids[self.start_idx : self.end_idx].copy()

    @property
    def data_points(self) -> Floats:
        """The coordinates of the points below this node, in the order of ``indices``."""
        return self._outline.points[self.start_idx : self.end_idx].copy()

    def __repr__(self) -> str:
        cut = "a leaf" if self.split_dim == -1 else f"axis {self.split_dim} at {self.split}"
        return f"<cKDTreeNode: {self.children} points, {cut}>"


class node:
    """A node of ``KDTree.tree``. Nodes order by identity, so that they can sit in a heap."""

    def __init__(self, ckdtree_node: cKDTreeNode | None = None) -> None:
        self._node = ckdtree_node or cKDTreeNode()

    @property
    def children(self) -> int:
        """The number of points below this node."""
        return self._node.children

    def __lt__(self, other: object) -> bool:
        return id(self) < id(other)

    def __le__(self, other: object) -> bool:
        return id(self) <= id(other)

    def __repr__(self) -> str:
        return repr(self._node).replace("cKDTreeNode", f"KDTree.{type(self).__name__}")


class leafnode(node):
    """A leaf, whose points have the ids ``idx``."""

    @property
    def idx(self) -> Ints:
        """The ids of the points in this leaf."""
        return self._node.indices


class innernode(node):
    """A split: ``less`` holds the points below ``split`` on axis ``split_dim``."""

    @property
    def split_dim(self) -> int:
        """The axis on which this node divides its points."""
        return self._node.split_dim

    @property
    def split(self) -> float:
        """The coordinate at which this node divides its points."""
        return self._node.split

    @cached_property
    def less(self) -> node:
        """The child that holds the points below the split."""
        return wrap(self._node.lesser)

    @cached_property
    def greater(self) -> node:
        """The child that holds the points at or above the split."""
        return wrap(self._node.greater)


def wrap(view: cKDTreeNode | None) -> node:
    return leafnode(view) if view is None or view.split_dim == -1 else innernode(view)
