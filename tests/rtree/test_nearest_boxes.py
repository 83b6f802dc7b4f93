"""The boxes nearest to points."""

import numpy as np
import pytest
import reference as ref
import shapely
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from pkdtree import RTree, pim


class Boxes(ref.Model):
    def __init__(self, lo, hi):
        super().__init__(lo)
        self.hi = hi

    def ranked(self, query, p=2, mask=None):
        found = ref.distances(np.clip(query, self.data, self.hi), query, 2)
        order = np.argsort(found, kind="stable")
        return found[order], order


@given(
    ref.shapes, ref.seeds, st.sampled_from([0, 1, 16, 17, 257, 5000]), ref.dimensions,
    st.sampled_from([0, 0.1, 1]), st.sampled_from([1, 3, 20, 70]), st.sampled_from([np.inf, 0.2]),
    ref.worker_counts,
)  # fmt: skip
def test_equals_brute_force(shape, seed, n, m, width, k, bound, workers):
    lo = ref.make_points(shape, seed, n, m)
    hi = lo + width * ref.make_points("skewed", seed, n, m)
    tree, model, queries = (
        RTree(lo, hi),
        Boxes(lo, hi),
        1.5 * ref.make_points("lattice", seed, 20, m),
    )
    found = tree.query(queries, k, distance_upper_bound=bound, workers=workers)
    assert_array_equal([a.reshape(-1, k) for a in found], model.query(queries, k, 2, bound))
    radii = np.linspace(0, 0.4, 20)
    hits = tree.query_radius(queries, radii, return_distance=True, sort=True, workers=workers)
    distances, ids = zip(*map(model.within, queries, radii), strict=True)
    assert_array_equal(hits.counts, [len(row) for row in ids])
    assert_array_equal(hits.indices, np.concatenate(ids))
    assert_array_equal(hits.distances, np.concatenate(distances))


def test_a_large_batch_against_shapely(rng):
    lo, queries = rng.random((120_000, 2)), rng.random((5000, 2))
    bounds = np.hstack([lo, lo + 1e-3 * rng.random(lo.shape)])
    tree, theirs, points = (
        RTree.from_bounds(bounds),
        shapely.STRtree(shapely.box(*bounds.T)),
        shapely.points(queries),
    )
    expected = theirs.query_nearest(points, return_distance=True, all_matches=False)[1]
    assert_allclose(tree.query(queries)[0], expected, atol=1e-15)
    rows = theirs.query(points, "dwithin", 0.003)[0]
    assert_array_equal(tree.query_radius(queries, 0.003).counts, np.bincount(rows, minlength=5000))


def test_empty_and_infinite_boxes_and_shapes_of_results():
    tree = RTree.from_bounds([[np.nan] * 4, [-np.inf, 3, np.inf, 4], [0, 0, 1, 1]])
    assert tree.query([9, 1]) == (2, 1)
    assert_array_equal(tree.query([9, 1], 3), [[2, 8, np.inf], [1, 2, 3]])
    assert tree.query(np.zeros((4, 5, 2), np.float32), [2])[1].shape == (4, 5, 1)
    assert tree.query_radius([9, 1], np.inf, sort=True)[0].tolist() == [1, 2]


@pytest.mark.parametrize("search", [RTree.query, RTree.query_radius])
def test_refusals(search):
    with pytest.raises(ValueError, match=r"finite.*row 1"):
        search(RTree([[0, 0]], [[1, 1]]), [[0, 0], [0, np.nan]], 1)
    with pytest.raises(ValueError, match=r"finite.*row 1"):
        search(RTree([[0]], [[1]]), [[0], [np.inf]], 1)
    with pytest.raises(ValueError, match="vectors of length 1"):
        search(RTree([[0]], [[1]]), [[0, 0]], 1)
    with pytest.raises(ValueError, match="overflow"):
        search(RTree([[0]], [[1]]), [1e200], 1 if search is RTree.query else np.inf)
    with pytest.raises(NotImplementedError, match="PIM backend"):
        search(RTree([[0]], [[1]], backend=pim.Machine(2)), [0], 1)


def test_an_empty_point_has_no_neighbor(rng):
    lo, points = rng.random((3000, 2)), rng.random((1000, 2))
    tree, gaps = RTree(lo, lo + 0.01), points.copy()
    gaps[::3] = np.nan
    (distances, ids), expected = tree.query(gaps, 2), tree.query(points, 2)
    expected[0][::3], expected[1][::3] = np.inf, 3000
    assert_array_equal((distances, ids), expected)
    counts = np.diff(tree.query_radius(points, 0.05).offsets)
    counts[::3] = 0
    assert_array_equal(np.diff(tree.query_radius(gaps, 0.05).offsets), counts)


@pytest.mark.parametrize("k", [1, 5])
def test_the_lowest_of_many_covering_boxes_are_found_without_visiting_them_all(rng, k):
    centers, points = rng.random((100_000, 2)), rng.random((200, 2))
    lo, hi = centers - 0.4, centers + 0.4
    tree = RTree(lo, hi)
    with ref.counted() as work:
        distances, ids = tree.query(points, list(range(1, k + 1)))
    covering = [np.flatnonzero(((lo <= x) & (x <= hi)).all(axis=1))[:k] for x in points]
    assert not distances.any()
    assert_array_equal(ids, covering)
    assert 0 < work["measured"] < len(points) * len(centers) / 50


@pytest.mark.parametrize("k", [1, 5, 32, 33, 200])
@pytest.mark.parametrize("nearer", [0, 3, 150])
@pytest.mark.parametrize("scale", [1e-150, 0.7, 1e150])
def test_ties_are_pruned_at_any_distance_and_rank(rng, k, nearer, scale):
    lo, hi = -rng.random((100_000, 2)), np.c_[np.zeros(100_000), 1 + rng.random(100_000)]
    hi[rng.choice(100_000, nearer, replace=False), 0] = rng.random(nearer)
    points = np.c_[1 + rng.random(10), rng.random(10)] * scale
    tree = RTree(lo * scale, hi * scale)
    with ref.counted() as work:
        found = tree.query(points, list(range(1, k + 1)))
    table = points[:, :1] - hi[:, 0] * scale
    assert_array_equal(found, (np.sort(table)[:, :k], np.argsort(table, kind="stable")[:, :k]))
    assert 0 < work["measured"] < len(points) * (2000 + 80 * k)


@given(
    ref.shapes, ref.seeds, st.sampled_from([1, 17, 3000]), ref.dimensions,
    st.sampled_from([0, 0.1, 1]), st.sampled_from([1, 3, 20]), ref.worker_counts,
)  # fmt: skip
def test_from_boxes_equals_brute_force(shape, seed, n, m, width, k, workers):
    lo = ref.make_points(shape, seed, n, m)
    hi = lo + 0.1 * ref.make_points("skewed", seed, n, m)
    low = 1.5 * ref.make_points("lattice", seed, 20, m)
    high = low + width * ref.make_points("skewed", seed + 1, 20, m)
    low[0, 0], high[1, -1] = -np.inf, np.inf
    table = ref.distances(np.maximum(np.maximum(lo - high[:, None], low[:, None] - hi), 0), 0)
    order, gaps = np.argsort(table, kind="stable"), np.sort(table)
    tree = RTree(lo, hi)
    distances, ids = tree.query(low, list(range(1, min(k, n) + 1)), hi=high, workers=workers)
    assert_array_equal((distances, ids), (gaps[:, :k], order[:, :k]))
    radii = distances[:, -1]
    hits = tree.query_radius(low, radii, hi=high, return_distance=True, sort=True, workers=workers)
    assert_array_equal(hits.indices, order[gaps <= radii[:, None]])
    assert_array_equal(hits.distances, gaps[gaps <= radii[:, None]])


def test_query_boxes_that_hold_nothing_or_are_malformed():
    tree = RTree([[0, 0]], [[1, 1]])
    low = [[np.nan, np.nan], [1, 0], [np.inf, 0], [3, 0]]
    high = np.array([[np.nan, np.nan], [0, 1], [np.inf, 1], [4, 1]], np.float32)
    assert_array_equal(tree.query(low, hi=high), [[np.inf] * 3 + [2], [1, 1, 1, 0]])
    assert tree.query_radius(low, np.inf, hi=high).counts.tolist() == [0, 0, 0, 1]
    assert tree.query([3, 0], hi=[4, 1], distance_upper_bound=2) == (np.inf, 1)
    for search in (tree.query, tree.query_radius):
        with pytest.raises(ValueError, match=r"hi must not be NaN \(first in row 0"):
            search([0, 0], 1, hi=[np.nan, 1])
        with pytest.raises(ValueError, match=r"x has shape \(2,\) but hi has shape \(1, 2\)"):
            search([0, 0], 1, hi=[[1, 1]])


@pytest.mark.parametrize("offset", [0, 5e6])
def test_the_manuals_recipe_finds_the_nearest_geometry(rng, offset):
    page = (ref.SUPPORT.parents[1] / "docs" / "geometries.md").read_text(encoding="utf-8")
    recipe = {}
    exec(page.split("```python\n")[2].split("```")[0], recipe)
    ends = offset + rng.random((3400, 1, 2)) + rng.normal(0, 0.02, (3400, 2, 2))
    ends[::2, 1, 0] = ends[::2, 0, 0]  # such a line is as near as its box, but for rounding
    stored, queries = np.split(shapely.linestrings(ends), [3000])
    queries = np.append(queries, shapely.points(offset + rng.random((400, 2))))
    tree = RTree.from_bounds(shapely.bounds(stored))
    distances, ids = recipe["nearest_geometry"](tree, stored, queries)
    table = shapely.distance(queries[:, None], stored)
    assert_array_equal((distances, ids), (table.min(axis=1), table.argmin(axis=1)))
