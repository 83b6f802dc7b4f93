"""Loops that Numba compiles, against the other libraries that can serve them."""

import datasets
import flannrust
import numba
import numba_kdtree
import numpy as np
import pytest
from libraries import THREADS
from numba import njit, prange
from numpy.testing import assert_array_equal

from pkdtree import KDTree
from pkdtree.numba import insert, k_nearest, nearest

pytestmark = pytest.mark.table("numba")
QUERIES = datasets.uniform(100_000, 3, seed=1)


def chain_of(find):
    """Each query is a short step from the point that the last one found."""

    @njit
    def chain(tree, points, steps):
        x, visited = np.full(3, 0.5), np.empty(len(steps), np.int64)
        for i in range(len(steps)):
            visited[i] = find(tree, x)
            for axis in range(3):
                x[axis] = (points[visited[i], axis] + steps[i, axis]) % 1
        return visited

    return chain


OUR_CHAIN = chain_of(njit(lambda tree, x: nearest(tree, x)[1]))
THEIR_CHAIN = chain_of(njit(lambda tree, x: tree.query(x, 1)[1][0, 0]))


def their_trees(points):
    return {f"numba-kdtree {leaf}": numba_kdtree.KDTree(points, leaf) for leaf in (10, 16, 32)}


@pytest.mark.parametrize("n", [1000, 100_000, 1_000_000])
def test_dependent_queries(compare, n):
    points, steps = datasets.uniform(n, 3), (QUERIES - 0.5) * 4 / n ** (1 / 3)
    tree = KDTree(points)
    rivals = {
        name: lambda theirs=theirs: THEIR_CHAIN(theirs, points, steps)
        for name, theirs in their_trees(points).items()
    }
    next(iter(rivals.values()))()  # compiles it
    name = f"100K dependent queries among {n:,} points"
    found, *expected = compare(name, lambda: OUR_CHAIN(tree, points, steps), 1.5, **rivals).values()
    assert_array_equal(found, expected[0])


@njit
def grow(tree, points, queries):
    for i in range(len(points)):
        insert(tree, points[i])
        found = nearest(tree, queries[i])[1]
    return found


@pytest.mark.quick
def test_insert_one_query_one(compare):
    points = datasets.uniform(20_000, 3)
    steps = list(zip(points[:, None], QUERIES[:, None], strict=False))

    def ours():
        return grow(KDTree(np.empty((0, 3))), points, QUERIES)

    def theirs():
        tree = flannrust.DynamicKDTree(3, "float64")
        for point, query in steps:
            tree.add_points(point)
            found = tree.query(query)
        return found[1].item()

    name = "insert one and query one, 20,000 times, compiled"
    found, expected = compare(name, ours, 2, **{"flannrust, from Python": theirs}).values()
    assert found == expected


@njit(parallel=True)
def search_all(tree, queries, k):
    distances, ids = np.empty((len(queries), k)), np.empty((len(queries), k), np.int64)
    for i in prange(len(queries)):
        k_nearest(tree, queries[i], distances[i], ids[i])
    return ids


@pytest.mark.table("own")
@pytest.mark.parametrize("k", [1, 10])
def test_prange(compare, k):
    tree = KDTree(datasets.uniform(100_000, 3))

    def on(threads):
        numba.set_num_threads(threads)
        return search_all(tree, QUERIES, k)

    on(THREADS)
    name, rival = f"100K queries in a prange, k={k}", {"our one thread": lambda: on(1)}
    found = compare(name, lambda: on(THREADS), 0.9 * THREADS, seconds=2, **rival)
    assert_array_equal(*found.values())
