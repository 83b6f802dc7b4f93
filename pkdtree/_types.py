"""Type aliases."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Coordinates = NDArray[np.floating[Any]]
# For overloads. A type checker cannot see an array's shape, so it takes every array for a batch.
OnePoint = Sequence[float]
Strategy = Literal["auto", "tree", "cooperative", "scan"]
