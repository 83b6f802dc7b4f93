"""The kd-trees that are compared, behind one interface and on the same number of threads.

A peer's name ends in its leaf size.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

import flannrust
import napf
import numpy as np
import pykdtree.kdtree
import scipy.spatial
import sklearn.neighbors
from datasets import Points
from numpy.testing import assert_allclose, assert_array_equal

import pkdtree

THREADS = int(os.environ.get("PKDTREE_BENCH_THREADS", pkdtree.build_info()["workers"]))
OURS = "pkdtree"
DYNAMIC = "flannrust, dynamic"  # the only peer that can insert and delete


@dataclass(frozen=True)
class Library:
    build: Callable[[Points], Any]
    query: Callable[[Any, Points, int], Points]  # returns distances
    squared: bool = False


def _query(tree: Any, queries: Points, k: int) -> Points:
    return tree.query(queries, k=k, workers=THREADS)[0]


def _scipy(**options: Any) -> Library:
    return Library(lambda points: scipy.spatial.cKDTree(points, **options), _query)


def _pykdtree(leaf: int) -> Library:
    return Library(
        lambda points: pykdtree.kdtree.KDTree(points, leafsize=leaf),
        lambda tree, queries, k: tree.query(queries, k=k, sqr_dists=True)[0],
        squared=True,
    )


def _napf(leaf: int) -> Library:
    return Library(
        lambda points: napf.KDT(points, leaf_size=leaf, nthread=THREADS),
        lambda tree, queries, k: tree.knn_search(queries, k, THREADS)[0],
        squared=True,
    )


def _flannrust(leaf: int) -> Library:
    return Library(
        lambda points: flannrust.KDTree(points, leaf_size=leaf, threads=THREADS),
        _query,
        squared=True,
    )


def growing_flannrust(points: Points, more: int = 0) -> Any:
    """It is told how many `more` points will come, which spares it growing its arrays."""
    m, capacity = points.shape[1], len(points) + more
    tree = flannrust.DynamicKDTree(m, points.dtype.name, leaf_size=32, capacity=capacity)
    tree.add_points(points)
    return tree


LIBRARIES = {
    OURS: Library(lambda points: pkdtree.KDTree(points, workers=THREADS), _query),
    "scipy/24": _scipy(leafsize=24, balanced_tree=False),
    "scipy/64": _scipy(leafsize=64, balanced_tree=False, compact_nodes=False),
    **{f"pykdtree/{leaf}": _pykdtree(leaf) for leaf in (16, 64)},
    **{f"napf/{leaf}": _napf(leaf) for leaf in (16, 64)},
    **{f"flannrust/{leaf}": _flannrust(leaf) for leaf in (16, 64)},
    DYNAMIC: Library(growing_flannrust, _query, squared=True),
}
# Every peer builds fastest with large leaves, and searches fastest with small ones.
BUILDERS = [name for name in LIBRARIES if name == OURS or name.endswith("/64")]
SEARCHERS = [name for name in LIBRARIES if name != DYNAMIC and not name.endswith("/64")]


def check_nearest(points: Points, queries: Points, k: int, results: dict[str, Points]) -> None:
    """Compares each library's distances for four of the queries with brute force."""
    rows = np.linspace(0, len(queries) - 1, 4).astype(int)
    expected = np.sort(np.partition(scipy.spatial.distance.cdist(queries[rows], points), k)[:, :k])
    for name, distances in results.items():
        found = distances.reshape(len(queries), k)[rows].astype(float)
        assert_allclose(np.sqrt(found) if LIBRARIES[name].squared else found, expected, 1e-5)


def cube_trees(points: Points) -> dict[str, Any]:
    """The trees that can search cubes."""
    trees = {who: LIBRARIES[who].build(points) for who in (OURS, "scipy/24", "flannrust/16")}
    return trees | {"scikit-learn": sklearn.neighbors.KDTree(points, metric="chebyshev")}


def cube_reports(
    trees: dict[str, Any], centers: Points, half_sides: Points
) -> dict[str, Callable[[], Any]]:
    """Each library's way to list the points in cubes. flannrust takes one box at a time."""
    ours, scipys, rusts, learns = trees.values()
    lo, hi = centers - half_sides[:, None], centers + half_sides[:, None]
    return {
        OURS: lambda: ours.query_box(lo, hi, workers=THREADS),
        "scipy/24": lambda: scipys.query_ball_point(
            centers, half_sides, np.inf, workers=THREADS, return_sorted=False
        ),
        "flannrust/16": lambda: list(map(rusts.query_box, lo, hi)),
        "scikit-learn": lambda: learns.query_radius(centers, half_sides),
    }


def check_reports(results: dict[str, Any]) -> None:
    """All libraries must list the same points, for a sample of the queries."""
    expected = results["scipy/24"]
    for row in range(0, len(expected), len(expected) // 10 + 1):
        for found in results.values():
            assert_array_equal(np.sort(found[row]), np.sort(expected[row]))


def versions() -> dict[str, str]:
    ours = {OURS: f"{pkdtree.__version__} ({pkdtree.build_info()['simd']})"}
    peers = "scipy", "pykdtree", "napf", "flannrust", "scikit-learn"
    return ours | {name: version(name) for name in peers}
