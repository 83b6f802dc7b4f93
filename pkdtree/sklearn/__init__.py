"""Every public name of ``sklearn.neighbors``, searching with pkdtree."""

import re as _re

from .._optional import require as _require
from .._public import publish as _publish

_version = _require("sklearn", "sklearn", "pkdtree.sklearn").__version__
if [int(number) for number in _re.findall(r"\d+", _version)] < [1, 6]:
    raise ImportError(
        f"pkdtree.sklearn needs scikit-learn 1.6 or newer, but {_version} is installed"
    )

from sklearn.neighbors import (
    VALID_METRICS,
    VALID_METRICS_SPARSE,
    NearestCentroid,
    NeighborhoodComponentsAnalysis,
    sort_graph_by_row_values,
)

from ._density import KernelDensity
from ._estimators import (
    KNeighborsClassifier,
    KNeighborsRegressor,
    LocalOutlierFactor,
    NearestNeighbors,
    RadiusNeighborsClassifier,
    RadiusNeighborsRegressor,
)
from ._graphs import (
    KNeighborsTransformer,
    RadiusNeighborsTransformer,
    kneighbors_graph,
    radius_neighbors_graph,
)
from ._trees import BallTree, KDTree

__all__ = [
    "BallTree",
    "KDTree",
    "KNeighborsClassifier",
    "KNeighborsRegressor",
    "KNeighborsTransformer",
    "KernelDensity",
    "LocalOutlierFactor",
    "NearestNeighbors",
    "RadiusNeighborsClassifier",
    "RadiusNeighborsRegressor",
    "RadiusNeighborsTransformer",
    "kneighbors_graph",
    "radius_neighbors_graph",
]

_publish(globals())

# These have no search to speed up. They stay scikit-learn's own, and keep their address.
__all__ += [
    "VALID_METRICS",
    "VALID_METRICS_SPARSE",
    "NearestCentroid",
    "NeighborhoodComponentsAnalysis",
    "sort_graph_by_row_values",
]
