"""One kd-tree across the workers of a ``dask.distributed`` cluster."""

from .._public import publish as _publish
from ._tree import KDTree

__all__ = ["KDTree"]

_publish(globals())
