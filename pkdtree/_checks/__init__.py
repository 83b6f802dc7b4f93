"""Checks each argument's type, shape and range, and converts it to what the engine takes.

Every call comes this way, so most checks begin with a cheap test for the usual case. What needs a
pass over all the coordinates (NaN, infinity, the periodic box) or the tree's lock (ids, the length
of a mask) is checked by the engine instead.
"""

from ._arrays import contiguous, finite, plain_array, real_array, without_nan
from ._lenient import as_scipy_reads, scipy_radii, without_mask
from ._options import (
    HUGE,
    STRATEGIES,
    above_zero,
    choice,
    integer,
    jobs,
    leaf_size,
    neighbors,
    not_negative,
    number,
    positive,
    power,
    ranks,
    strategy,
    upper_bound,
    workers,
)
from ._points import (
    ball_radii,
    batch,
    boxes,
    corners,
    dataset,
    ids,
    mask,
    new_points,
    period,
    queries,
    query_points,
    radii,
    sample_weights,
)
