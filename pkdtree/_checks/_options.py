"""Checks of single numbers, and of the options of a search."""

from __future__ import annotations

import math
import numbers
import operator
import reprlib
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._engine import core
from .._types import Ints
from ._arrays import plain_array, real_array

HUGE = 2**62  # counts are cut here: still impossible, and safe to add to in 64 bits
STRATEGIES = {"auto": 0, "tree": 1, "cooperative": 2, "scan": 3}  # as the engine numbers them
_NO_RANKS = np.empty(0, np.int64)


def integer(value: Any, name: str) -> int:
    """Also takes whole floats, as SciPy does."""
    if type(value) is int:
        return value
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return int(value)
    try:
        return operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, not {reprlib.repr(value)}") from None


def positive(value: Any, name: str) -> int:
    count = integer(value, name)
    if count < 1:
        raise ValueError(f"{name} must be at least 1, not {count}")
    return min(count, HUGE)


def number(value: Any, name: str) -> float:
    if type(value) is int and -(2**53) <= value <= 2**53:
        return float(value)
    if not isinstance(value, float):
        array = real_array(value, name)
        if array.size != 1:
            raise TypeError(f"{name} must be a single number, but has shape {array.shape}")
        value = array.item()
    if math.isnan(value):
        raise ValueError(f"{name} must not be NaN")
    return float(value)


def above_zero(value: float, name: str) -> float:
    value = number(value, name)
    if value <= 0:
        raise ValueError(f"{name} must be greater than 0, not {value}")
    return value


def not_negative(value: Any, name: str) -> float:
    if type(value) is not float or value != value:
        value = number(value, name)
    if value < 0:
        raise ValueError(f"{name} must not be negative, but is {value}")
    return value  # type: ignore[no-any-return]


def choice(value: object, name: str, *allowed: str) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(
            f"{name} must be one of {', '.join(map(repr, allowed))}, not {reprlib.repr(value)}"
        )
    return value


def leaf_size(value: Any) -> int:
    """Rounded down, as SciPy does with the likes of ``sqrt(n)``."""
    fraction = isinstance(value, numbers.Number | np.bool_) and not isinstance(value, int)
    return positive(
        int(min(max(number(value, "leafsize"), 0), HUGE)) if fraction else value, "leafsize"
    )


def workers(value: int | None) -> int:
    """-1 stands for every CPU that the process may use."""
    if value is None:
        return -1
    count = integer(value, "workers")
    if count < 1 and count != -1:
        raise ValueError(f"Invalid number of workers {count}, must be -1 or > 0")
    return count if count < 2**31 else 2**31


def jobs(n_jobs: int | None) -> int:
    """The engine's number of workers. As in joblib, -2 is all CPUs but one, and so on."""
    count = -1 if n_jobs is None else integer(n_jobs, "n_jobs")
    if count == 0:
        raise ValueError("n_jobs must not be 0")
    return workers(max(1, core.default_workers() + 1 + count) if count < -1 else count)


def power(p: Any, is_norm: bool = False, refusal: type[ValueError] = ValueError) -> Any:
    """Nearest neighbours need a norm, and a search by radius does not."""
    if type(p) is not float or p != p:
        if type(p) in (core.WeightedNorm, core.Mahalanobis):  # the drop-ins have checked these
            return p
        p = number(p, "p")
    if is_norm and p < 1:
        raise refusal(f"Only p-norms with 1<=p<=infinity permitted, not p={p}")
    if p < 2.0**-1022:
        raise refusal(f"p must be greater than 0, not {p}")
    return p


def strategy(value: str) -> int:
    known = STRATEGIES.get(value) if type(value) is str else None
    return STRATEGIES[choice(value, "strategy", *STRATEGIES)] if known is None else known


def upper_bound(value: float) -> float:
    if type(value) is float and value == value:
        return value
    return number(value, "distance_upper_bound")


def ranks(k: ArrayLike) -> tuple[int, Ints]:
    """The greatest rank wanted, and the ranks themselves if they were listed."""
    array = plain_array(k, "k")
    if k is None or array.ndim > 1 or array.size == 0:
        raise ValueError("k must be an integer or a sequence of integers")
    if array.ndim == 0:
        return positive(array.item(), "k"), _NO_RANKS
    listed = [positive(rank, "k") for rank in array.tolist()]
    return max(listed), np.array(listed, np.int64)


def neighbors(k: ArrayLike) -> int | Ints:
    """How many neighbours are wanted, or the ranks of those that are."""
    if type(k) is int and 0 < k < HUGE:
        return k
    most, listed = ranks(k)
    return listed if len(listed) else most
