"""Compares a tree of tiles with one in memory, and watches its cluster and its folder."""

import time
from pathlib import Path

import dask
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

# Older releases of Dask warn of any local scheduler while a client exists.
ALLOW_LOCAL_SCHEDULERS = pytest.mark.filterwarnings("ignore:Running on a single-machine scheduler")


def same(found, expected):
    assert_array_equal(dask.compute(*found), expected)


def same_hits(found, expected):
    for name in ("offsets", "indices", "distances"):
        assert_array_equal(getattr(found, name), getattr(expected, name))


def same_axes(found, expected, exactly=True):
    names = ("counts", "centroids", "variances") + (("axes", "normals") if exactly else ())
    for name, array in zip(names, dask.compute(*(getattr(found, n) for n in names)), strict=True):
        tolerance = {"rtol": 0, "atol": 0} if exactly else {"atol": 1e-13}
        assert_allclose(array, getattr(expected, name), **tolerance)


def friends_in_memory(single, r):
    """From every pair, by SciPy's connected components."""
    i, j = single.query_pairs(r, output_type="ndarray").T
    groups = connected_components(coo_array((np.ones(len(i)), (i, j)), (single.n,) * 2), False)[1]
    return np.unique(groups, return_index=True)[1][groups][single.ids]


def check_same(tree, single, queries):
    assert (len(tree), tree.n) == (len(single), single.n)
    for options in {}, {"k": [7, 2], "p": 1}, {"k": 40, "distance_upper_bound": 0.2}:
        same(tree.query(queries, **options), single.query(queries, **options))
    same(tree.query_self(3), single.query_self(3))
    radii = np.linspace(0, 0.3, len(queries))
    same_hits(
        *(t.query_radius(queries, radii, return_distance=True, sort=True) for t in (tree, single))
    )
    boxes = queries - 0.2, queries
    assert_array_equal(tree.count_box(*boxes), single.count_box(*boxes))
    assert (tree.query_box(*boxes).tocsr() != single.query_box(*boxes).tocsr()).nnz == 0


def files_in(folder):
    """Each file's name, and what tells it from a copy."""
    paths = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path.name: (path.stat().st_ino, path.stat().st_mtime_ns) for path in paths}


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)
