"""Brute force in NumPy, and point sets that are hard for kd-trees."""

import contextlib
import os
import platform
import subprocess
import sys
import sysconfig
import textwrap
from pathlib import Path

import numpy as np
import pytest
from hypothesis import strategies as st
from numpy.testing import assert_array_equal, assert_array_max_ulp

from pkdtree._engine import core

SUPPORT = Path(__file__).parent
FIXTURES = SUPPORT.parent / "fixtures"
FREE_THREADED = bool(sysconfig.get_config_var("Py_GIL_DISABLED"))


def distances(points, query, p=2, boxsize=None):
    """Summed axis by axis, which is the engine's order up to 7 dimensions."""
    gaps = np.abs(np.asarray(points, float) - np.asarray(query, float))
    if boxsize is not None:
        period = np.where(np.asarray(boxsize) > 0, boxsize, np.inf)
        gaps = np.minimum(gaps, period - gaps)
    if p == np.inf:
        return gaps.max(axis=-1, initial=0)
    with np.errstate(all="ignore"):
        total = _sum_of_powers(gaps, p)
        found = _root(total, p)
        if p > 1 and (lost := (total < sys.float_info.min) & gaps.any(axis=-1)).any():
            unit = np.full(total.shape, 2.0**-600) if p == 2 else gaps.max(axis=-1)
            rescaled = unit * _root(_sum_of_powers(gaps / unit[..., None], p), p)
            return np.where(lost, rescaled, found)
    return found


def _sum_of_powers(gaps, p):
    total = np.zeros(gaps.shape[:-1])
    for axis in range(gaps.shape[-1]):
        total += gaps[..., axis] ** p
    return total


def _root(total, p):
    return np.sqrt(total) if p == 2 else total ** (1 / p)


class Model:
    """What a tree should hold."""

    def __init__(self, points, boxsize=None):
        self.data = np.array(points, float)
        self.live = np.ones(len(self.data), bool)
        self.boxsize = boxsize

    @property
    def n(self):
        return len(self.data)

    @property
    def ids(self):
        return np.flatnonzero(self.live)

    def insert(self, points):
        self.data = np.vstack([self.data, points])
        self.live = np.append(self.live, np.ones(len(points), bool))
        return np.arange(self.n - len(points), self.n)

    def delete(self, ids):
        before = self.live.sum()
        self.live[ids] = False
        return before - self.live.sum()

    def move(self, ids, points):
        self.data[ids] = points

    def delete_points(self, points):
        found = np.full(len(points), -1)
        for row, point in enumerate(points):
            equal = self.in_box(point, point)
            if len(equal):
                found[row] = equal[0]
                self.live[equal[0]] = False
        return found

    def in_box(self, lo, hi):
        return np.flatnonzero(self.live & ((self.data >= lo) & (self.data <= hi)).all(axis=1))

    def ranked(self, query, p=2, mask=None):
        """Every live point's distance and id, nearest first."""
        ids = self.ids if mask is None else np.flatnonzero(self.live & mask)
        found = distances(self.data[ids], query, p, self.boxsize)
        order = np.argsort(found, kind="stable")
        return found[order], ids[order]

    def query(self, queries, k, p=2, bound=np.inf, mask=None):
        best = np.full((len(queries), k), np.inf)
        ids = np.full((len(queries), k), self.n)
        for row, query in enumerate(queries):
            found, order = self.ranked(query, p, mask)
            count = min(k, np.count_nonzero(found < bound))
            best[row, :count], ids[row, :count] = found[:count], order[:count]
        return best, ids

    def within(self, query, r, p=2, mask=None):
        found, ids = self.ranked(query, p, mask)
        return found[found <= r], ids[found <= r]


def check_scipys_bits(found, expected):
    """Outside x86-64, SciPy is compiled with fused multiply-adds, which round differently."""
    assert_array_max_ulp(found, expected, 0 if platform.machine() in ("x86_64", "AMD64") else 4)


def check_knn(tree, model, queries, k, p=2, bound=np.inf, **options):
    found, ids = tree.query(queries, k, p=p, distance_upper_bound=bound, **options)
    expected, expected_ids = model.query(queries, k, p, bound, options.get("mask"))
    assert_array_equal(ids.reshape(-1, k), expected_ids)
    assert_array_equal(found.reshape(-1, k), expected)


def check_radius(tree, model, queries, r, p=2, most=None, mask=None, **options):
    arguments = {"p": p, "max_neighbors": most, "mask": mask, **options}
    ranked = tree.query_radius(queries, r, return_distance=True, sort=True, **arguments)
    plain = tree.query_radius(queries, r, **arguments)
    assert plain.distances is None
    for row, radius in enumerate(np.broadcast_to(r, len(queries))):
        expected, ids = (column[:most] for column in model.within(queries[row], radius, p, mask))
        assert_array_equal(ranked[row], ids)
        assert_array_equal(ranked.distances[slice(*ranked.offsets[row : row + 2])], expected)
        assert_array_equal(np.sort(plain[row]), np.sort(ids))


def check_boxes(tree, model, lo, hi, **options):
    expected = [model.in_box(*box) for box in zip(lo, hi, strict=True)]
    assert_array_equal(tree.count_box(lo, hi, **options), [len(ids) for ids in expected])
    for found, ids in zip(tree.query_box(lo, hi, **options), expected, strict=True):
        assert_array_equal(np.sort(found), ids)


def check_contents(tree, model):
    tree.validate()
    assert (len(tree), tree.n) == (len(model.ids), model.n)
    assert_array_equal(tree.ids, model.ids)
    assert_array_equal(tree.data, np.where(model.live[:, None], model.data, np.nan))
    if len(tree):
        assert_array_equal(tree.mins, model.data[model.live].min(axis=0))
        assert_array_equal(tree.maxes, model.data[model.live].max(axis=0))


def pim_imbalance_bound(alpha):
    """Each counter is within alpha / 2 of the truth."""
    more, less = (0.5 + alpha) / (1 - alpha / 2), (0.5 - alpha) / (1 + alpha / 2)
    return more / (more + less) - 0.5 + 1e-12


def _mostly_one_point(rng, n, m):
    return np.where(rng.random((n, 1)) < 0.7, 0.5, rng.random((n, m)))


# All lie in [0, 1).
SHAPES = {
    "uniform": lambda rng, n, m: rng.random((n, m)),
    "lattice": lambda rng, n, m: rng.integers(0, 10, (n, m)) / 10,
    "few values": lambda rng, n, m: rng.integers(0, 2, (n, m)) / 2,
    "skewed": lambda rng, n, m: rng.random((n, m)) ** 12,
    "sorted": lambda rng, n, m: np.sort(rng.random((n, m)), axis=0),
    "clump": lambda rng, n, m: 0.99 * rng.random(m) + 1e-3 * rng.random((n, m)),
    "mostly one point": _mostly_one_point,
    "one point": lambda rng, n, m: np.full((n, m), 0.5),
}


def make_points(shape, seed, n, m, dtype=np.float64):
    points = SHAPES[shape](np.random.default_rng(seed), n, m).astype(dtype)
    return np.minimum(points, dtype(0.999999))


shapes = st.sampled_from(list(SHAPES))
seeds = st.integers(0, 2**32)
dimensions = st.sampled_from([1, 2, 3, 4, 7])
dtypes = st.sampled_from([np.float64, np.float32])
norms = st.sampled_from([2, 2, 1, np.inf])
leaf_sizes = st.sampled_from([None, None, 1, 3, 16, 150])
worker_counts = st.sampled_from([1, 2, 8])
# Construction sieves above 8,192 points, and updates above 512.
tree_sizes = st.sampled_from([0, 1, 5, 70, 900, 9000, 20_000])


@contextlib.contextmanager
def counted():
    """Yields a dict that holds, afterwards, the work that the engine did in the block."""
    before, done = core.work(), {}
    yield done
    done.update({name: count - before[name] for name, count in core.work().items()})


@contextlib.contextmanager
def forced(**choices):
    """Overrides some of the planner's choices in the block."""
    core.force_plan(**choices)
    try:
        yield
    finally:
        core.force_plan()


# For run_python: Ctrl-C after a delay, on any system. Only short sleeps notice it.
CTRL_C = """
    import signal, threading, time
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job would ignore it
    def ctrl_c_after(seconds):
        threading.Timer(seconds, signal.raise_signal, [signal.SIGINT]).start()
    def wait_for_it():
        while True:
            time.sleep(0.01)
"""


def run_python(code, *arguments, timeout=120, **environment):
    """Runs code in a new interpreter, where a crash or hang cannot take the test run with it."""
    prelude = "import numpy as np, pkdtree, sys\nrng = np.random.default_rng(0)\n"
    done = subprocess.run(
        [
            sys.executable,
            "-X",
            "faulthandler",
            "-c",
            prelude + textwrap.dedent(code),
            *map(str, arguments),
        ],
        env={**os.environ, **environment},
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    assert done.returncode == 0, f"exit {done.returncode}\n{done.stdout}{done.stderr}"
    return done.stdout.strip()


def polars():
    """It does not load under Wine 8, and its allocator crashes under ThreadSanitizer."""
    if "tsan" in os.environ.get("LD_PRELOAD", ""):
        pytest.skip("polars cannot be imported under ThreadSanitizer")
    return pytest.importorskip("polars")
