"""The kd-tree: what it holds, its queries, and SciPy's two names for it."""

from ._axes import PrincipalAxes
from ._classes import KDTree, cKDTree
from ._contents import Stats
from ._nodes import cKDTreeNode

__all__ = ["KDTree", "PrincipalAxes", "Stats", "cKDTree", "cKDTreeNode"]
