"""Shapes of data that are common in tables and hard on a tree. Each takes (rng, n).

The tests of tests/awkward and the sweep run on all of them, so a new shape needs only a line here.
"""

from collections.abc import Callable

import numpy as np
from datasets import Points
from numpy.random import Generator


def one_hot(rng: Generator, n: int, columns: int = 24) -> Points:
    return np.eye(columns)[rng.integers(columns, size=n)]


def mostly_zero(rng: Generator, n: int) -> Points:
    """Each row has a number in one of twelve columns."""
    return one_hot(rng, n, 12) * rng.random((n, 1))


def near_duplicates(rng: Generator, n: int, noise: float = 1e-12) -> Points:
    return rng.random((10, 3))[rng.integers(10, size=n)] + noise * rng.normal(size=(n, 3))


def fill_values(rng: Generator, n: int) -> Points:
    return np.where(rng.random((n, 3)) < 0.02, -1e19, rng.random((n, 3)))


def parallel_lines(rng: Generator, n: int, slope: float = 0) -> Points:
    along = rng.random(n)
    return np.c_[along, slope * along + 2 * rng.integers(3, size=n)]


def sorted_categories(rng: Generator, n: int) -> Points:
    """Rows descend, so that a search from left to right keeps meeting lower ids."""
    return np.c_[np.arange(n) % 3, np.linspace(1, 0, n)]


def lattice(rng: Generator, n: int) -> Points:
    side = int(np.ceil(n ** (1 / 3)))
    return np.indices((side,) * 3, float).reshape(3, -1).T[:n].copy()


def one_outlier(rng: Generator, n: int) -> Points:
    return np.vstack([rng.random((n - 1, 3)), np.full(3, 1e20)])


SHAPES: dict[str, Callable[[Generator, int], Points]] = {
    "one-hot": one_hot,
    "one-hot beside a number": lambda rng, n: np.c_[one_hot(rng, n, 8), rng.random(n)],
    "mostly zero": mostly_zero,
    "categories beside a number": lambda rng, n: np.c_[rng.integers(3, size=n), rng.random(n)],
    "sorted categories": sorted_categories,
    "duplicates": lambda rng, n: near_duplicates(rng, n, 0),
    "near duplicates": near_duplicates,
    "half at one point": lambda rng, n: rng.random((n, 3)) * (rng.random((n, 1)) < 0.5),
    "fill values": fill_values,
    "one outlier": one_outlier,
    "parallel lines": parallel_lines,
    "diagonal lines": lambda rng, n: parallel_lines(rng, n, 1),
    "lattice": lattice,
    "timestamps": lambda rng, n: np.c_[1.7e18 + 1e9 * np.arange(n), rng.random((n, 2))],
    "forty octaves": lambda rng, n: 2 ** (40 * rng.random((n, 3))),
    "constant columns": lambda rng, n: np.c_[np.ones((n, 8)), rng.random((n, 2))],
}
