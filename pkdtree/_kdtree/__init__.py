"""The kd-tree: what it holds, its queries, and SciPy's two names for it."""

from ._classes import KDTree, cKDTree
from ._contents import Stats
from ._nodes import cKDTreeNode

__all__ = ["KDTree", "Stats", "cKDTree", "cKDTreeNode"]
