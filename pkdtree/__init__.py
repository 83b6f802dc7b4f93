"""A fast, exact, parallel kd-tree with batch insert and delete."""

import pkgutil
import typing

# In a checkout this folder hides the installed one, which is where the compiled modules are.
__path__ = pkgutil.extend_path(__path__, __name__)
del pkgutil

from . import pim
from ._engine import __version__, build_info
from ._geo import GeoTree
from ._hits import Hits
from ._kdtree import KDTree, PrincipalAxes, Stats, cKDTree, cKDTreeNode
from ._neighbor_list import NeighborList, neighbor_list
from ._patch import patch
from ._progress import progress
from ._public import publish as _publish
from ._rtree import RTree
from ._stored import migrations as _migrations

if typing.TYPE_CHECKING:
    from . import cluster
del typing

__all__ = [
    "GeoTree",
    "Hits",
    "KDTree",
    "NeighborList",
    "PrincipalAxes",
    "RTree",
    "Stats",
    "__version__",
    "build_info",
    "cKDTree",
    "cKDTreeNode",
    "cluster",
    "neighbor_list",
    "patch",
    "pim",
    "progress",
]

_publish(globals())
_migrations.keep_moved_modules_importable()


def __getattr__(name: str) -> object:
    """The modules that import other libraries are themselves imported on first use."""
    if name in ("ase", "cluster", "dask", "numba", "plot", "pykdtree", "sklearn"):
        import importlib

        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
