"""Ordinary jobs on which a fast index can lose to a plain one: small, masked, wide or crowded."""

import os
import subprocess
import sys
import time
from functools import partial

import datasets
import faiss
import flannrust
import numpy as np
import pytest
import scipy.spatial
from libraries import THREADS
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.neighbors import BallTree

from pkdtree import GeoTree, KDTree

POINTS = datasets.uniform(100_000, 3)
QUERIES = datasets.uniform(5000, 3, seed=1)
EARTH = 6371008.8  # its radius, in metres


def scipy_tree(points):
    return scipy.spatial.cKDTree(points, balanced_tree=False)


@pytest.fixture
def busy_machine():
    others = [
        subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(os.cpu_count())
    ]
    time.sleep(0.2)
    yield
    for other in others:
        other.kill()
        other.wait()


@pytest.mark.parametrize("n", [3000, 30_000])
@pytest.mark.usefixtures("busy_machine")
def test_a_busy_machine(compare, n):
    def job(workers):
        tree = KDTree(POINTS[:n], workers=workers)
        return tree.count_neighbors(tree, 0.05, workers=workers)

    # Many in one timing: the best of single ones would hide those that wait for a CPU.
    def many(workers):
        return lambda: [job(workers) for _ in range(1_000_000 // n)]

    name = f"every CPU busy: build and count {n:,} points, {1_000_000 // n} times"
    compare(name, many(None), 0.9, seconds=3, **{"our workers=1": many(1)})
    assert job(None) == job(1)


@pytest.mark.quick
@pytest.mark.table("small")
@pytest.mark.parametrize(("n", "target"), [(20, 1), (200, 1.5)])
def test_build_and_query_a_few(compare, n, target):
    points, queries = POINTS[:n], QUERIES[:n]
    ours, theirs = (
        lambda kind=kind: kind(points).query(queries) for kind in (KDTree, flannrust.KDTree)
    )
    compare(f"build and query {n} points", ours, target, calls=20, flannrust=theirs)
    assert_array_equal(ours()[1], theirs()[1].ravel())


@pytest.mark.quick
@pytest.mark.table("small")
class TestSingleCalls:
    @pytest.mark.parametrize("rows", [1, 10])
    def test_query(self, compare, rows):
        x = QUERIES[:rows]
        ours, theirs = (partial(kind(POINTS).query, x) for kind in (KDTree, flannrust.KDTree))
        found = compare(f"query, a {x.shape} array", ours, 1, calls=100, flannrust=theirs)
        assert_array_equal(*(ids.ravel() for _, ids in found.values()))

    def test_query_radius(self, compare):
        ours = partial(KDTree(POINTS).query_radius, QUERIES[:1], 0.03)
        theirs = partial(flannrust.KDTree(POINTS).query_radius, QUERIES[:1], 0.03**2, False)
        hits, (ids, _) = compare("one query_radius", ours, 1, calls=100, flannrust=theirs).values()
        assert sorted(hits[0]) == sorted(ids[0])

    def test_query_ball_point(self, compare):
        ours, theirs = (
            partial(kind(POINTS).query_ball_point, QUERIES[0], 0.03)
            for kind in (KDTree, scipy.spatial.KDTree)
        )
        found, expected = compare("one query_ball_point", ours, 4, calls=100, scipy=theirs).values()
        assert found == sorted(expected)

    def test_attributes(self, compare):
        ours, theirs = (
            lambda tree=tree: (tree.n, tree.m, tree.data)
            for tree in (KDTree(POINTS), scipy.spatial.KDTree(POINTS))
        )
        found, expected = compare("read n, m and data", ours, calls=1000, scipy=theirs).values()
        assert found[:2] == expected[:2]


@pytest.mark.quick
@pytest.mark.table("small")
def test_insert_one_query_one(compare):
    steps = list(zip(POINTS[:5000, None], QUERIES[:, None], strict=True))

    def grow(tree, insert):
        for point, query in steps:
            insert(point)
            found = tree.query(query)
        return found[1].item()

    def ours():
        return grow(tree := KDTree(np.empty((0, 3))), tree.insert)

    def theirs():
        return grow(tree := flannrust.DynamicKDTree(3, "float64"), tree.add_points)

    compare("insert one and query one, 5,000 times", ours, 1, flannrust=theirs)
    assert ours() == theirs()


def sheet(n, m):
    rng = np.random.default_rng(0)
    return rng.random((n, 3)) @ rng.normal(size=(3, m)) + 1e-4 * rng.normal(size=(n, m))


@pytest.mark.table("wide")
@pytest.mark.parametrize("name", ["24-D, stored points", "48-D sheet, 8 queries"])
def test_many_dimensions_that_a_tree_suits(compare, name):
    if "sheet" in name:
        (queries, points), workers, calls = np.split(sheet(100_008, 48), [8]), 1, 10
    else:
        points, workers, calls = datasets.uniform(50_000, 24), THREADS, 1
        queries = points[:1000]
    ours, theirs = (
        partial(tree.query, queries, workers=workers)
        for tree in (KDTree(points), scipy_tree(points))
    )
    assert_array_equal(*compare(name, ours, 1, calls=calls, scipy=theirs).values())


@pytest.mark.quick
@pytest.mark.table("awkward")
@pytest.mark.parametrize("keeps", ["1% at random", "one corner"])
def test_masks(compare, keeps):
    points, queries = datasets.uniform(400_000, 2), datasets.uniform(5000, 2, seed=1)
    mask = (
        (points < 0.1).all(axis=1) if keeps == "one corner" else np.arange(len(points)) % 100 == 0
    )
    tree = KDTree(points)

    def theirs():
        return scipy_tree(points[mask]).query(queries, 5, workers=THREADS)[0]

    compare(
        f"a mask that keeps {keeps}", lambda: tree.query(queries, 5, mask=mask), 1, scipy=theirs
    )
    assert_array_equal(tree.query(queries, 5, mask=mask)[0], theirs())


@pytest.mark.table("wide")
@pytest.mark.parametrize(("m", "target"), [(32, 1), (128, 0.8)])
def test_high_dimensions(compare, m, target):
    points, queries = (
        datasets.uniform(n, m, seed).astype(np.float32) for seed, n in enumerate((100_000, 1000))
    )
    tree, flat = KDTree(points), faiss.IndexFlatL2(m)
    flat.add(points)
    ours, theirs = (partial(search, queries, 10) for search in (tree.query, flat.search))
    found, expected = compare(f"100K float32 {m}-D, k=10", ours, target, faiss=theirs).values()
    assert_allclose(found[0] ** 2, expected[0], rtol=1e-3)


CUBIC_NORM = {
    "p=3: k=1": lambda t: t.query(QUERIES, p=3, workers=THREADS)[0],
    "p=3: k=10": lambda t: t.query(QUERIES, 10, p=3, workers=THREADS)[0],
    "p=3: k=150": lambda t: t.query(QUERIES[:300], 150, p=3, workers=THREADS)[0],
    "p=3: query_pairs": lambda t: t.query_pairs(0.02, 3, output_type="ndarray").sum(axis=0),
}


@pytest.mark.table("pairs")
@pytest.mark.parametrize("name", CUBIC_NORM)
def test_other_norms(compare, name):
    ours, theirs = (partial(CUBIC_NORM[name], t) for t in (KDTree(POINTS), scipy_tree(POINTS)))
    assert_array_equal(*compare(name, ours, 1 if "150" in name else 2, scipy=theirs).values())


@pytest.mark.quick
@pytest.mark.table("pairs")
@pytest.mark.parametrize(("r", "p"), [(1e-3, 2), (1e-2, 2), (1e-3, 3)])
def test_pairs_on_a_line(compare, r, p):
    ours, theirs = (
        lambda tree=tree: tree.query_pairs(r, p, output_type="ndarray")
        for tree in (KDTree(POINTS[:3000, :1]), scipy_tree(POINTS[:3000, :1]))
    )
    found = compare(f"query_pairs, 3,000 points in 1-D: r={r}, p={p}", ours, 1, scipy=theirs)
    assert_array_equal(*(pairs.sum(axis=0) for pairs in found.values()))


@pytest.fixture(scope="module")
def town():
    """Some of its places, and the trees of them all."""
    places = [48.8, 2.3] + 0.1 * datasets.uniform(300_000, 2)
    return places[:300], GeoTree(*places.T), BallTree(np.radians(places), metric="haversine")


@pytest.mark.table("drop-ins")
def test_many_hits_on_the_globe(compare, town):
    near, tree, balls = town
    hits, lists = compare(
        "globe: 15K hits a query",
        lambda: tree.query_radius(*near.T, 1200),
        3,
        BallTree=lambda: balls.query_radius(np.radians(near), 1200 / EARTH),
    ).values()
    assert_array_equal(hits.counts, [len(ids) for ids in lists])


@pytest.mark.table("awkward")
def test_the_antipode(compare, town):
    near, tree, balls = town
    far = np.c_[-near[:, 0], near[:, 1] - 180]
    found, expected = compare(
        "globe: a town from its antipode",
        lambda: tree.query(*far.T),
        1,
        BallTree=lambda: balls.query(np.radians(far)),
    ).values()
    assert_allclose(found[0], expected[0].ravel() * EARTH)
