"""pkdtree against itself: threads, size and strategies."""

from functools import partial

import datasets
import numpy as np
import pytest
from libraries import OURS, THREADS
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.neighbors import NearestNeighbors
from timing import Prepared

from pkdtree import KDTree

POINTS = datasets.uniform(2_000_000, 3)
QUERIES = datasets.uniform(500_000, 3, seed=1)
TENTH = np.random.default_rng(0).choice(len(POINTS), len(POINTS) // 10, replace=False)
# name: (the tree's points, the call, its other arguments, the target)
WORK = {
    "build 2M": (POINTS[:1], lambda _, x, workers: len(KDTree(x, workers=workers)), [POINTS], 1.8),
    "insert 10%": (POINTS, KDTree.insert, [QUERIES[:200_000]], None),
    "insert a random walk": (
        datasets.varden(2_000_000, 3),
        KDTree.insert,
        [datasets.varden(200_000, 3, 1)],
        1.65,
    ),
    "insert 100 clusters": (POINTS, KDTree.insert, [datasets.blobs(200_000, 3, 100, 0.005)], 1.65),
    "delete 10%": (POINTS, KDTree.delete, [TENTH], None),
    "k=10": (POINTS, KDTree.query, [QUERIES, 10], 1.8),
}


@pytest.mark.parametrize("name", WORK)
def test_threads(compare, name):
    points, call, arguments, target = WORK[name]
    many, one = (
        Prepared(partial(KDTree, points), lambda tree, w=w: call(tree, *arguments, workers=w))
        for w in (THREADS, 1)
    )
    results = compare(f"threads: {name}", many, target, seconds=1.5, **{"our workers=1": one})
    assert_array_equal(*results.values())


@pytest.fixture(scope="module")
def tenfold():
    """40M points, whole and in ten parts."""
    whole = datasets.uniform(40_000_000, 3)
    return {OURS: [whole], "our 4M, ten times": np.split(whole, 10)}


def build_all(parts):
    return [KDTree(part, workers=THREADS) for part in parts]


def test_building_ten_times_the_points(compare, tenfold):
    jobs = {who: partial(build_all, parts) for who, parts in tenfold.items()}
    for trees in compare("40M: build", jobs.pop(OURS), 1 / 1.4, **jobs).values():
        assert sum(map(len, trees)) == 40_000_000


def test_searching_ten_times_the_points(compare, tenfold):
    """Queries grow with the points: one for every four."""

    def search(trees, near):
        return [tree.query(x, workers=THREADS)[0] for tree, x in zip(trees, near, strict=True)]

    jobs = {
        who: partial(search, build_all(parts), [part[: len(part) // 4] + 1e-4 for part in parts])
        for who, parts in tenfold.items()
    }
    for found in compare("40M: k=1", jobs.pop(OURS), 1 / 1.4, **jobs).values():
        assert max(map(np.max, found)) < 1.8e-4


def test_one_query_at_a_time(compare):
    tree, queries = KDTree(datasets.uniform(1_000_000, 12)), datasets.uniform(300, 12, seed=1)
    shared, alone = (
        lambda how=how: [tree.query(x, 5, strategy=how, workers=THREADS)[1] for x in queries]
        for how in ("cooperative", "tree")
    )
    name = "cooperative, 1M 12-D, 300 single queries"
    results = compare(name, shared, 1.4, **{"our walk on one thread": alone})
    assert_array_equal(*results.values())


@pytest.mark.parametrize("m", [1, 4, 8, 12, 14, 16, 24, 64])
def test_auto(compare, m):
    tree, queries = KDTree(datasets.uniform(100_000, m)), datasets.uniform(500, m, seed=1)
    jobs = {
        f"our {how}": partial(tree.query, queries, 5, strategy=how, workers=THREADS)
        for how in ("auto", "tree", "cooperative", "scan")
    }
    # An untimed call comes first, or each would find the cache as the strategy before it left it.
    jobs = {how: Prepared(job, lambda _, job=job: job()) for how, job in jobs.items()}
    results = compare(f"auto, 100K {m}-D", jobs.pop("our auto"), 1 / 1.15, **jobs)
    for found in results.values():
        assert_array_equal(found, results["our scan"])


@pytest.mark.table("wide")
@pytest.mark.parametrize("m", [24, 64])
def test_against_brute_force(compare, m):
    points, queries = datasets.uniform(100_000, m), datasets.uniform(1000, m, seed=1)
    brute = NearestNeighbors(algorithm="brute", n_jobs=THREADS).fit(points)
    ours, theirs = compare(
        f"100K {m}-D, k=5",
        partial(KDTree(points).query, queries, 5, workers=THREADS),
        **{"scikit-learn, brute": partial(brute.kneighbors, queries, 5)},
    ).values()
    assert_allclose(ours[0], theirs[0])
