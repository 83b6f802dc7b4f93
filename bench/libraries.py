"""The kd-trees that are compared, behind one interface and on the same number of threads.

A peer's name ends in its leaf size.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import flannrust
import napf
import pykdtree.kdtree
import scipy.spatial
from datasets import Points

import pkdtree

THREADS = int(os.environ.get("PKDTREE_BENCH_THREADS", "2"))
OURS = "pkdtree"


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


LIBRARIES = {
    OURS: Library(lambda points: pkdtree.KDTree(points, workers=THREADS), _query),
    "scipy/24": _scipy(leafsize=24, balanced_tree=False),
    "scipy/64": _scipy(leafsize=64, balanced_tree=False, compact_nodes=False),
    **{f"pykdtree/{leaf}": _pykdtree(leaf) for leaf in (16, 64)},
    **{f"napf/{leaf}": _napf(leaf) for leaf in (16, 64)},
    **{f"flannrust/{leaf}": _flannrust(leaf) for leaf in (16, 64)},
}
# Every peer builds fastest with large leaves, and searches fastest with small ones.
BUILDERS = [name for name in LIBRARIES if name == OURS or name.endswith("/64")]
SEARCHERS = [name for name in LIBRARIES if not name.endswith("/64")]
