"""pkdtree behind scikit-learn's interfaces."""

from .._optional import require as _require
from .._public import publish as _publish

_require("sklearn", "sklearn", "pkdtree.sklearn")

from ._kdtree import KDTree
from ._neighbors import NearestNeighbors
from ._transformers import KNeighborsTransformer, RadiusNeighborsTransformer

__all__ = ["KDTree", "KNeighborsTransformer", "NearestNeighbors", "RadiusNeighborsTransformer"]

_publish(globals())
