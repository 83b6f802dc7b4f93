"""Turns what users pass into plain arrays and numbers, or refuses it.

The bindings read plain arrays and numbers themselves, in cpp/python/arguments.cpp, and call `read`
for anything else. Features that are written in Python take the same way in, through `Arguments`
and the checks of single numbers.
"""

from .._engine import core
from ._arrays import contiguous, finite, plain_array, real_array
from ._labels import Labels, is_xarray, require_alike, unit_of, with_columns
from ._options import above_zero, choice, integer, jobs, sample_weights
from ._reader import read, screened, unitless

core.use_reader(read)

Arguments, HUGE = core.Arguments, core.huge
number, not_negative, positive = core.number, core.not_negative, core.positive
power, workers = core.power, core.workers
