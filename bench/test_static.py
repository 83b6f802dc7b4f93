"""Construction and kNN, against every peer."""

from functools import lru_cache, partial

import datasets
import numpy as np
import pytest
import scipy.spatial
from libraries import BUILDERS, LIBRARIES, OURS, SEARCHERS, check_nearest

from pkdtree import KDTree


def uniform(n, m, queries):
    return lambda real: (datasets.uniform(n, m), datasets.uniform(queries, m, seed=1))


def varden(m):
    return lambda real: np.split(datasets.varden(1_250_000, m), [1_000_000])


def in_order(make):
    """Points and queries each follow the leaves of a tree of their own."""
    return lambda real: [
        x[scipy.spatial.cKDTree(x, 10, False, False, False).indices] for x in make(real)
    ]


def shifted(make):
    """The queries are a copy of the points, moved by about their spacing."""

    def both(real):
        points = make(real)
        spacing = np.median(KDTree(points).query_self([2])[0])
        return points, (points + spacing * np.array([0.6, 0.4, 0.3])).astype(points.dtype)

    return both


def sparse(make):
    def both(real):
        points, queries = make(real)
        return points, queries[:: len(queries) // 2000][:2000]

    return both


def lattice(real):
    """Each query ties four ways."""
    corners = np.indices((700, 700), float).reshape(2, -1).T
    return corners, corners + 0.5


def itself(name):
    return lambda real: (real(name)["points"],) * 2


def duplicates(real):
    """A thousand copies each of a thousand points."""
    return np.tile(datasets.uniform(1000, 3), (1000, 1)), datasets.uniform(10_000, 3, seed=1)


def far_queries(real):
    return datasets.uniform(1_000_000, 3), 200 * datasets.uniform(20_000, 3, seed=1) - 100


def scan_pair(real):
    scans = real("lidar_scan_pair.npz")
    return scans["target"], scans["source"]


AIRBORNE = shifted(lambda real: real("airborne_lidar.npz")["points"])
DEPTH = shifted(lambda real: datasets.depth_image())
LARGE = uniform(4_000_000, 3, 1_000_000)
# The tables for the builds and for the searches, and their cases. A case has a way to make its
# points and queries, the target of the build, and the target of each k.
TABLES = {
    ("real build", "real search"): {
        "airborne lidar": (itself("airborne_lidar.npz"), 2, {2: 3, 20: 3, 50: 2.5, 100: 2.5}),
        "airborne lidar, shifted": (AIRBORNE, None, {1: 3.5, 10: 3}),
        "airborne lidar, 2,000 queries": (sparse(AIRBORNE), None, {1: 2.5, 10: 2.5}),
        "lidar scan pair": (scan_pair, 2, {1: 3.5, 10: 2}),
        "lidar scan pair, 2,000 queries": (sparse(scan_pair), None, {1: 2.5, 10: 2.5}),
        "GPS fixes": (itself("gps_finland.npz"), 1, {1: 2, 10: 2.5}),
    },
    ("wide", "wide"): {"letters 16-D": (itself("letter_16d.npz"), 2, {1: 2, 10: 2})},
    ("synthetic build", "shuffled"): {
        "4M uniform 3-D": (LARGE, 7, {1: 8, 10: 8}),
        "1M uniform 2-D": (uniform(1_000_000, 2, 250_000), 7, {1: 8, 10: 8}),
        "1M Varden 2-D": (varden(2), 4, {1: 8, 10: 8}),
        "1M Varden 3-D": (varden(3), 4, {1: 8, 10: 8}),
        "10K uniform 3-D": (uniform(10_000, 3, 10_000), 2, {1: 3.5, 10: 4}),
        "1M uniform 1-D": (uniform(1_000_000, 1, 200_000), None, {10: 5}),
        "1M uniform 4-D": (uniform(1_000_000, 4, 100_000), None, {10: 8}),
        "1M uniform 6-D": (uniform(1_000_000, 6, 25_000), None, {10: 8}),
        "1M uniform 9-D": (uniform(1_000_000, 9, 5000), 4, {1: 4, 10: 4}),
        "1M uniform 3-D, 20K queries": (uniform(1_000_000, 3, 20_000), None, {100: 1}),
        "1M uniform 3-D, 40 queries": (uniform(1_000_000, 3, 40), None, {10_000: 1}),
    },
    (None, "in order"): {
        "depth image, shifted": (DEPTH, None, {1: 3.5}),
        "depth image, 2K queries": (sparse(DEPTH), None, {1: 2.5, 10: 2.5}),
        "4M uniform 3-D, in order": (in_order(LARGE), None, {1: 3, 10: 4}),
        "700 x 700 lattice": (lattice, None, {4: 2.5}),
    },
    ("awkward", "awkward"): {
        "heavy duplicates": (duplicates, 2, {1: 2, 10: 2}),
        "far queries": (far_queries, None, {1: 2, 10: 2}),
    },
}
QUICK = {"10K uniform 3-D", "GPS fixes"}
MOST_NEIGHBORS = 2_000_000  # in all, for a k above 10


def rows():
    """A case's rows are adjacent, so that they share its points and trees. A build has no k."""
    for (builds, searches), cases in TABLES.items():
        for name, (make, build_target, targets) in cases.items():
            for k, target in ({None: build_target} | targets).items():
                marks = [pytest.mark.table(searches if k else builds)]
                marks += [pytest.mark.quick] if name in QUICK else []
                row = f"{name}: k={k}" if k else f"{name}: build"
                if target:
                    yield pytest.param(row, make, k, target, id=row, marks=marks)


@lru_cache(1)
def points_and_queries(make, real):
    return [np.ascontiguousarray(x) for x in make(real)]


@lru_cache(1)
def trees(make, real):
    return {who: LIBRARIES[who].build(points_and_queries(make, real)[0]) for who in SEARCHERS}


@pytest.mark.parametrize(("name", "make", "k", "target"), list(rows()))
def test_build_and_search(compare, real, name, make, k, target):
    points, queries = points_and_queries(make, real)
    if k is None:
        queries, k = queries[:4], 3
        jobs = {who: partial(LIBRARIES[who].build, points) for who in BUILDERS}
        built = compare(name, jobs.pop(OURS), target, **jobs)
        results = {who: LIBRARIES[who].query(tree, queries, k) for who, tree in built.items()}
    else:
        queries = queries if k <= 10 else queries[: MOST_NEIGHBORS // k]
        built = trees(make, real)
        jobs = {who: partial(LIBRARIES[who].query, built[who], queries, k) for who in built}
        results = compare(name, jobs.pop(OURS), target, **jobs)
    check_nearest(points, queries, k, results)
