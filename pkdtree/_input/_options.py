"""Checks of the options that only features written in Python have."""

from __future__ import annotations

import operator
import reprlib
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._engine import core
from .._types import Coordinates
from ._arrays import finite, real_array


def integer(value: Any, name: str) -> int:
    """One of any size or sign. Whole floats count, as in SciPy."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return int(value)
    try:
        return operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, not {reprlib.repr(value)}") from None


def above_zero(value: Any, name: str) -> float:
    number = core.number(value, name)
    if number <= 0:
        raise ValueError(f"{name} must be greater than 0, not {number}")
    return number


def choice(value: object, name: str, *allowed: str) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(
            f"{name} must be one of {', '.join(map(repr, allowed))}, not {reprlib.repr(value)}"
        )
    return value


def jobs(n_jobs: int | None) -> int:
    """The engine's number of workers. As in joblib, -2 is all CPUs but one, and so on."""
    count = -1 if n_jobs is None else integer(n_jobs, "n_jobs")
    if count == 0:
        raise ValueError("n_jobs must not be 0")
    return core.workers(max(1, core.default_workers() + 1 + count) if count < -1 else count)


def sample_weights(value: ArrayLike, n: int) -> Coordinates:
    """One weight for each point. As in scikit-learn, a single number serves for all."""
    weights = real_array(value, "sample_weight")
    if weights.shape not in ((), (n,)):
        raise ValueError(f"sample_weight must have shape ({n},), not {weights.shape}")
    return finite(np.full(n, weights) if weights.ndim == 0 else weights, "sample_weight")
