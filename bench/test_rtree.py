"""The R-tree: 1M 2-D boxes, and 100K queries of about 35 hits each."""

from functools import partial

import datasets
import numpy as np
import pytest
import shapely
from geoindex_rs import rtree as geoindex
from libraries import OURS, THREADS
from numpy.testing import assert_allclose, assert_array_equal

from pkdtree import RTree

pytestmark = pytest.mark.table("rtree")


@pytest.fixture(scope="module", params=["uniform", "clustered"])
def case(request):
    return request.param, *datasets.boxes(1_000_000, 100_000, request.param == "clustered")


def meeting(bounds, query):
    return np.flatnonzero(((bounds[:, :2] <= query[2:]) & (bounds[:, 2:] >= query[:2])).all(axis=1))


def build_geoindex(bounds, method):
    builder = geoindex.RTreeBuilder(len(bounds))
    builder.add(bounds)
    return builder.finish(method)


def test_build(compare, case):
    kind, bounds, queries = case
    rivals = {
        f"geoindex-rs/{way}": partial(build_geoindex, bounds, way) for way in ("hilbert", "str")
    }
    build = partial(RTree.from_bounds, bounds, workers=THREADS)
    trees = compare(f"R-tree, {kind}: build", build, 2, **rivals)
    found = [trees.pop(OURS).query_box(queries[0, :2], queries[0, 2:])[0]]
    found += [geoindex.search(tree, *queries[0]).to_numpy() for tree in trees.values()]
    for ids in found:
        assert_array_equal(np.sort(ids), meeting(bounds, queries[0]))


def both_trees(bounds):
    return RTree.from_bounds(bounds), shapely.STRtree(shapely.box(*bounds.T))


@pytest.fixture(scope="module")
def trees(case):
    return both_trees(case[1])


def test_queries(compare, case, trees):
    (kind, bounds, queries), (ours, theirs) = case, trees
    lo, hi = queries[:, :2].copy(), queries[:, 2:].copy()
    hits, (rows, ids) = compare(
        f"R-tree, {kind}: queries",
        partial(ours.query_box, lo, hi, workers=THREADS),
        4,
        shapely=partial(theirs.query, shapely.box(*queries.T)),
    ).values()
    assert 25 < hits.counts.mean() < 45
    for found in (hits[7], ids[rows == 7]):
        assert_array_equal(np.sort(found), meeting(bounds, queries[7]))


def test_nearest(compare, case, trees):
    kind, _, queries = case
    compare_nearest(compare, f"R-tree, {kind}: nearest box", *trees, queries[:20_000, :2].copy(), 5)


@pytest.mark.quick
def test_boxes_that_all_overlap(compare):
    centers = datasets.uniform(200_000, 2)
    bounds = np.c_[centers - 0.4, centers + 0.4]
    name = "R-tree, 200K overlapping: nearest box"
    compare_nearest(compare, name, *both_trees(bounds), datasets.uniform(1000, 2, 1), 1)


def compare_nearest(compare, name, ours, theirs, places, target):
    shapes = shapely.points(places)
    nearest = partial(theirs.query_nearest, shapes, return_distance=True, all_matches=False)
    found, expected = compare(name, partial(ours.query, places), target, shapely=nearest).values()
    assert_allclose(found[0], expected[1], atol=1e-15)
