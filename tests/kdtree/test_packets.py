"""Batches walk in packets and filter in float32. These inputs aim at that filter's margin."""

import numpy as np
import pytest
import reference as ref
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from pkdtree import KDTree
from pkdtree._engine import core

BATCH = 150  # enough for packets, and not a whole number of them


def far_origin(rng, n, m):
    return 10.0 ** rng.integers(6, 15) + rng.random((n, m))


def near_ties(rng, n, m):
    """A lattice shaken by about what float32 can tell, or far less."""
    return rng.integers(0, 6, (n, m)) + 10.0 ** -rng.integers(4, 16) * rng.normal(size=(n, m))


def mixed_scales(rng, n, m):
    """Clusters from 1 down to 1e-14 wide, so small that each packet spans several."""
    which = rng.integers(0, 40, n)
    return rng.random((40, m))[which] + rng.random((n, m)) * 10.0 ** -(which[:, None] % 15)


def every_magnitude(rng, n, m):
    return rng.normal(size=(n, m)) * 10.0 ** rng.integers(-60, 60, (n, 1))


def beyond_float32(rng, n, m):
    return rng.normal(size=(n, m)) * 10.0 ** rng.choice([-170, -99, -46, -23, 20, 39, 99, 140])


def one_outlier(rng, n, m):
    return np.vstack([rng.random((n - 1, m)), np.full(m, 10.0 ** rng.integers(5, 60))])


def shell(rng, n, m):
    """Half of the points all but tie for the other half."""
    points = rng.normal(size=(n, m))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    return points * rng.choice([1, 1e-9], (n, 1))


HARD = [far_origin, near_ties, mixed_scales, every_magnitude, beyond_float32, one_outlier, shell]
counts = st.sampled_from([1, 1, 2, 3, 4, 7, 8, 15, 16, 31, 33, 70, 200])


@pytest.mark.parametrize("make", HARD)
@settings(max_examples=25)
@given(ref.seeds, ref.dimensions, counts, ref.leaf_sizes, st.sampled_from([40, 700, 2500]))
def test_the_margin_loses_no_neighbor(make, seed, m, k, leafsize, n):
    rng = np.random.default_rng(seed)
    everything = rng.permutation(make(rng, n + BATCH, m))
    points, queries = everything[:n], everything[-BATCH - 20 :]
    tree, model = KDTree(points, leafsize), ref.Model(points)
    bound = tree.query(queries[-1], [min(k, n)])[0][0]
    with ref.forced(packets=True), ref.counted() as work:
        ref.check_knn(tree, model, queries, k)
        ref.check_knn(tree, model, queries, k, bound=bound)
    # Only where float32 has no scale for the points do the packets not try.
    assert work["filtered"] > 0 or not 1e-100 < np.ptp(points, axis=0).max() < 1e100
    with ref.forced(packets=True), ref.counted() as work:
        ref.check_radius(tree, model, queries, bound)
    assert work["packed"] == 2 * len(queries)


@given(
    ref.shapes,
    ref.seeds,
    ref.dimensions,
    ref.dtypes,
    ref.leaf_sizes,
    counts,
    st.booleans(),
    st.booleans(),
)
def test_periodic_masked_and_updated_trees(shape, seed, m, dtype, leafsize, k, periodic, masked):
    rng = np.random.default_rng(seed)
    points = ref.make_points(shape, seed, int(rng.choice([30, 500, 3000])), m, dtype)
    boxsize = rng.choice([1, 1, 1.5, 0], m) if periodic else None
    tree, model = KDTree(points, leafsize, boxsize=boxsize), ref.Model(points, boxsize)
    tree.delete(gone := rng.integers(0, len(points), len(points) // 4))
    model.delete(gone)
    mask = rng.random(len(points)) < 0.7 if masked else None
    queries = np.vstack([ref.make_points(shape, seed + 1, BATCH, m), rng.random((40, m))])
    with ref.forced(packets=True):
        ref.check_knn(tree, model, queries, k, mask=mask)
    assert core.last_plan()["packets"]
    radii = rng.random(len(queries)) * rng.choice([0.05, 0.3, 1])
    ref.check_radius(tree, model, queries, radii, rng.choice([1, 2, 2, np.inf]), mask=mask)
    lengths = [len(model.within(*ball)[1]) for ball in zip(queries, radii, strict=True)]
    assert_array_equal(tree.query_ball_point(queries, radii, return_length=True), lengths)
    found, ids = tree.query_self(k, mask=mask)
    for row in rng.integers(0, len(tree), 15):
        expected, others = model.ranked(points[model.ids[row]], mask=mask)
        keep = np.flatnonzero(others != model.ids[row])[:k]
        assert_array_equal(ids[row], np.r_[others[keep], [tree.n] * (k - len(keep))])
        assert_array_equal(found[row, : len(keep)], expected[keep])


def lattice(rng):
    points = np.mgrid[:90, :90].reshape(2, -1).T.astype(float)
    return points, points + 0.5


STAY = {
    "lattice": lattice,
    "repeats": lambda rng: (np.repeat(rng.random((60, 3)), 150, axis=0), rng.random((3000, 3))),
    "UTM": lambda rng: (5e6 + 100 * rng.random((9000, 3)),) * 2,
    "light years in metres": lambda rng: 1e24 * rng.random((2, 4000, 3)),
    "1-D": lambda rng: rng.random((2, 4000, 1)),
    "8-D": lambda rng: rng.random((2, 2000, 8)),
}


@pytest.mark.parametrize("name", STAY)
@pytest.mark.parametrize("k", [1, 4, 50, 1000])
def test_ties_duplicates_and_large_k_stay_in_packets(rng, name, k):
    points, queries = STAY[name](rng)
    tree, queries = KDTree(points), queries[:1500]
    with ref.forced(packets=True), ref.counted() as work:
        found = tree.query(queries, k, strategy="tree")
    assert work["packed"] == len(queries)
    for mine, scanned in zip(found, tree.query(queries, k, strategy="scan"), strict=True):
        assert_array_equal(mine, scanned)


def test_periodic_self_and_radius_searches_use_packets(rng):
    points = rng.random((5000, 3))
    tree = KDTree(points, boxsize=1)
    with ref.counted() as work:
        tree.query(points, 10)
        tree.query_self(10)
        tree.query_radius(points, 0.1)
        tree.query_ball_point(points, 0.1, return_length=True)
        tree.query_pairs(0.1)
    assert work["packed"] == 5 * len(points)


def test_the_order_of_unsorted_hits_does_not_follow_the_threads(rng):
    points = rng.random((20_000, 3))
    tree = KDTree(points)
    assert_array_equal(*(tree.query_radius(points, 0.07, workers=w).indices for w in (1, 7)))


def test_queries_from_far_outside_walk_alone(rng):
    points = rng.random((5000, 3))
    tree, queries = KDTree(points), 50 + 100 * rng.random((2000, 3))
    with ref.counted() as done:
        ids = tree.query(queries, 3)[1]
    assert done["packed"] == 0
    assert (ids[:20] == ref.Model(points).query(queries[:20], 3)[1]).all()
