"""Every public name of ``sklearn.neighbors``, searching with pkdtree."""

from .._optional import outdated_sklearn as _outdated_sklearn
from .._public import publish as _publish

if _reason := _outdated_sklearn():
    raise ImportError(_reason)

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
