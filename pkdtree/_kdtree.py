"""The two public kd-tree classes."""

from __future__ import annotations

import numpy as np

from ._queries import PointQueries


class cKDTree(PointQueries):
    _scalar_id = int


class KDTree(cKDTree):
    _scalar_id = np.intp
