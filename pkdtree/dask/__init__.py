"""Trees of more points than memory holds, kept as tiles in files and searched by Dask's tasks."""

from .._public import publish as _publish
from ._geo import GeoTree
from ._tree import KDTree

__all__ = ["GeoTree", "KDTree"]

_publish(globals())
