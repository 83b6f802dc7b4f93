"""The rest of SciPy's interface, on 250K uniform 3-D points with about 30 neighbours in range."""

from functools import cache, partial

import datasets
import flannrust
import napf
import numpy as np
import pytest
import scipy.spatial
from libraries import OURS, THREADS, check_reports, cube_reports, cube_trees
from numpy.testing import assert_allclose, assert_array_equal

import pkdtree

N = 250_000
R = (30 / N / (4 / 3 * np.pi)) ** (1 / 3)
HALF_SIDE = (10_000 / N) ** (1 / 3) / 2  # of a box of 10K points
POINTS = datasets.uniform(N, 3)
QUERIES = datasets.uniform(N, 3, seed=1)
CENTERS = HALF_SIDE + (1 - 2 * HALF_SIDE) * QUERIES[:2500]


@cache
def build(who, boxsize=None):
    if who == OURS:
        return pkdtree.KDTree(POINTS, boxsize=boxsize)
    return scipy.spatial.cKDTree(POINTS, boxsize=boxsize)


def threads(tree):
    """SciPy's tree-against-tree methods have no `workers`."""
    return {"workers": THREADS} if isinstance(tree, pkdtree.KDTree) else {}


def count_boxes(tree):
    if isinstance(tree, pkdtree.KDTree):
        return tree.count_box(CENTERS - HALF_SIDE, CENTERS + HALF_SIDE, workers=THREADS)
    return tree.query_ball_point(CENTERS, HALF_SIDE, np.inf, workers=THREADS, return_length=True)


# name: (target, the call, a summary of its result that both libraries must agree on)
CALLS = {
    "query_ball_point, lists": (
        3,
        lambda t: t.query_ball_point(QUERIES, R, workers=THREADS),
        lambda lists: [sum(ids) for ids in lists[::1000]],
    ),
    "query_ball_point, lengths": (
        6,
        lambda t: t.query_ball_point(QUERIES, R, workers=THREADS, return_length=True),
        np.asarray,
    ),
    "count_neighbors, 10 radii": (
        6,
        lambda t: t.count_neighbors(t, np.linspace(R / 10, R, 10), **threads(t)),
        np.asarray,
    ),
    "query_pairs, ndarray": (
        6,
        lambda t: t.query_pairs(R, output_type="ndarray", **threads(t)),
        lambda pairs: pairs.sum(axis=0),
    ),
    "sparse_distance_matrix, ndarray": (
        5,
        lambda t: t.sparse_distance_matrix(t, R, output_type="ndarray", **threads(t)),
        lambda records: [records["j"].sum(), records["v"].sum()],
    ),
    "sparse_distance_matrix, coo_matrix": (
        5,
        lambda t: t.sparse_distance_matrix(t, R, output_type="coo_matrix", **threads(t)),
        lambda matrix: matrix.sum(axis=0),
    ),
    "count_box, 2,500 boxes of 10K points": (10, count_boxes, np.asarray),
    "query, 20K single points in a loop": (
        10,
        lambda t: [t.query(x) for x in QUERIES[:20_000]],
        np.asarray,
    ),
    "k=10, p=1": (3, lambda t: t.query(QUERIES, 10, p=1, workers=THREADS)[0], np.asarray),
    "k=10, p=inf": (3, lambda t: t.query(QUERIES, 10, p=np.inf, workers=THREADS)[0], np.asarray),
    "k=10, periodic": (3, lambda t: t.query(QUERIES, 10, workers=THREADS)[0], np.asarray),
}


def marked(name):
    table = "range" if "ball" in name or "box" in name else "small" if "loop" in name else "pairs"
    return pytest.param(name, marks=pytest.mark.table(table))


@pytest.mark.parametrize("name", [marked(name) for name in CALLS])
def test_call(compare, name):
    target, call, summarize = CALLS[name]
    boxsize = 1 if "periodic" in name else None
    ours, theirs = (partial(call, build(who, boxsize)) for who in (OURS, "scipy"))
    assert_allclose(*map(summarize, compare(name, ours, target, scipy=theirs).values()), rtol=1e-9)


@pytest.mark.quick
@pytest.mark.table("range")
@pytest.mark.parametrize(("boxes", "size"), [(20_000, 30), (300, 10_000)])
def test_query_box(compare, boxes, size):
    half_sides = np.full(boxes, (size / N) ** (1 / 3) / 2)
    trees = cube_trees(POINTS)
    jobs = cube_reports(trees, CENTERS[:boxes] if size > 30 else QUERIES[:boxes], half_sides)
    name = f"query_box, {boxes:,} boxes of {size:,} points"
    check_reports(compare(name, jobs.pop(OURS), 5, **jobs))


@pytest.mark.table("range")
def test_query_radius(compare):
    """With distances and unsorted, since the peers always return distances."""
    ours, nano = build(OURS), napf.KDT(POINTS, leaf_size=32, nthread=THREADS)
    rust = flannrust.KDTree(POINTS, leaf_size=32, threads=THREADS)
    results = compare(
        "query_radius",
        lambda: ours.query_radius(QUERIES, R, return_distance=True, workers=THREADS),
        5,
        napf=lambda: nano.radius_search(QUERIES, R * R, False, THREADS)[0],
        flannrust=lambda: rust.query_radius(QUERIES, R * R, sorted=False, workers=THREADS)[0],
    )
    for row in (0, N // 2, N - 1):
        expected = np.flatnonzero(np.linalg.norm(POINTS - QUERIES[row], axis=1) <= R)
        for found in results.values():
            assert_array_equal(np.sort(found[row]), expected)
