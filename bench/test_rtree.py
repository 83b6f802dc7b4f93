"""The R-tree: 1M 2-D boxes, and 100K queries of about 35 hits each."""

import datasets
import numpy as np
import pytest
import shapely
from geoindex_rs import rtree as geoindex
from libraries import OURS, THREADS
from numpy.testing import assert_allclose, assert_array_equal

from pkdtree import RTree


@pytest.fixture(scope="module", params=["uniform", "clustered"])
def case(request):
    return request.param, *datasets.boxes(1_000_000, 100_000, request.param == "clustered")


def meeting(bounds, query):
    return np.flatnonzero(((bounds[:, :2] <= query[2:]) & (bounds[:, 2:] >= query[:2])).all(axis=1))


def build_geoindex(bounds, method):
    builder = geoindex.RTreeBuilder(len(bounds))
    builder.add(bounds)
    return builder.finish(method)


@pytest.mark.parametrize("who", [OURS, "geoindex-rs/hilbert", "geoindex-rs/str"])
def test_build(measure, case, who):
    kind, bounds, queries = case
    name = f"R-tree, {kind}: build"
    if who == OURS:
        tree = measure(name, who, lambda: RTree.from_bounds(bounds, workers=THREADS), target=2)
        found = tree.query_box(queries[0, :2], queries[0, 2:])[0]
    else:
        tree = measure(name, who, lambda: build_geoindex(bounds, who.split("/")[1]))
        found = geoindex.search(tree, *queries[0]).to_numpy()
    assert_array_equal(np.sort(found), meeting(bounds, queries[0]))


@pytest.mark.parametrize("who", [OURS, "shapely"])
def test_query(measure, case, who):
    kind, bounds, queries = case
    name = f"R-tree, {kind}: queries"
    if who == OURS:
        tree = RTree.from_bounds(bounds)
        lo, hi = queries[:, :2].copy(), queries[:, 2:].copy()
        hits = measure(name, who, lambda: tree.query_box(lo, hi, workers=THREADS), target=4)
        assert 25 < hits.counts.mean() < 45
        found = hits[7]
    else:
        tree, shapes = shapely.STRtree(shapely.box(*bounds.T)), shapely.box(*queries.T)
        rows, ids = measure(name, who, lambda: tree.query(shapes))
        found = ids[rows == 7]
    assert_array_equal(np.sort(found), meeting(bounds, queries[7]))


def test_nearest(compare, case):
    kind, bounds, queries = case
    ours, theirs = RTree.from_bounds(bounds), shapely.STRtree(shapely.box(*bounds.T))
    places = queries[:, :2].copy()
    shapes = shapely.points(places)

    def nearest():
        return theirs.query_nearest(shapes, return_distance=True, all_matches=False)[1]

    compare(f"R-tree, {kind}: nearest box", lambda: ours.query(places), 5, shapely=nearest)
    assert_allclose(ours.query(places)[0], nearest(), atol=1e-15)
