"""Input that pkdtree's own methods refuse, but that the drop-ins read as their originals do."""

from __future__ import annotations

import sys
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._types import Coordinates
from ._arrays import outermost_frame, plain_array, real_array, refuse_masked


def without_mask(value: Any, name: str, library: str) -> Any:
    """Drops the mask of a masked array, as `library` does, with a warning if it hid anything."""
    try:
        refuse_masked(value, name)
    except ValueError as error:
        warnings.warn(
            f"{error}; as in {library}, the mask is ignored", stacklevel=outermost_frame()[1] + 2
        )
        bare = sys.modules["numpy.ma"].getdata
        return [bare(item) for item in value] if isinstance(value, list | tuple) else bare(value)
    return value


def as_scipy_reads(value: Any, name: str) -> Any:
    """What SciPy's methods make of input that ours refuse: masks are ignored, times are counts."""
    if type(value) in (float, int):
        return value
    try:
        array = plain_array(value, name)
    except ValueError:
        array = plain_array(without_mask(value, name, "SciPy"), name)
    return (
        np.where(np.isnat(array), np.nan, array.astype(np.float64))
        if array.dtype.kind in "mM"
        else array
    )


def scipy_radii(value: ArrayLike) -> Coordinates:
    """As in SciPy, a NaN radius holds nothing."""
    array = real_array(as_scipy_reads(value, "r"), "r")
    return np.where(np.isnan(array), -1.0, array)
