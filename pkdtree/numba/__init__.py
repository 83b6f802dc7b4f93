"""Searches and updates of one point, for functions that Numba compiles."""

from .._optional import require as _require

_require("numba", "numba", "pkdtree.numba")

from .._public import publish as _publish
from . import _overloads, _prange  # noqa: F401 (they register themselves with Numba)
from ._functions import delete, insert, k_nearest, nearest, within

__all__ = ["delete", "insert", "k_nearest", "nearest", "within"]

_publish(globals())
