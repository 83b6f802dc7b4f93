"""DBSCAN and density peaks, as estimators in scikit-learn's style."""

from .._public import publish as _publish
from ._dbscan import DBSCAN
from ._density_peaks import DensityPeaks

__all__ = ["DBSCAN", "DensityPeaks"]

_publish(globals())
