"""Whatever the planner chooses, answers are exact, and the work is near the best way's."""

import numpy as np
import pytest
import reference as ref
import scipy.spatial
import sklearn.cluster
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from pkdtree import GeoTree, KDTree, build_info, cluster

# Aimed at the matrix filter's margin.
WIDE = {
    "uniform": lambda rng, n, m: rng.random((n, m)),
    "whole numbers": lambda rng, n, m: rng.integers(0, 2, (n, m)).astype(float),
    "near ties": lambda rng, n, m: rng.integers(0, 2, (n, m)) + 1e-7 * rng.normal(size=(n, m)),
    "far origin": lambda rng, n, m: 1e9 + rng.random((n, m)),
    "far clusters": lambda rng, n, m: 1e5 * rng.integers(0, 3, (n, 1)) + rng.random((n, m)),
    "every magnitude": lambda rng, n, m: rng.random((n, m)) * 10.0 ** rng.integers(-45, 45, (n, 1)),
    "repeats": lambda rng, n, m: rng.random((9, m))[rng.integers(0, 9, n)],
}


@given(
    st.sampled_from(list(WIDE)),
    ref.seeds,
    st.sampled_from([7, 9, 20, 70]),
    ref.leaf_sizes,
    st.sampled_from([1, 5, 40]),
    st.sampled_from([3, 50, 300]),
    ref.worker_counts,
)
def test_the_matrix_filter_loses_no_point(shape, seed, m, leafsize, k, batch, workers):
    rng = np.random.default_rng(seed)
    everything = WIDE[shape](rng, 1500 + batch, m)
    points, queries = everything[:1500], everything[1500:]
    # With one leaf and no other query, a search measures every point in float64.
    plain = KDTree(points, len(points))
    distances, ids = map(
        np.array, zip(*(plain.query(q, 1500, strategy="tree") for q in queries), strict=True)
    )
    assert_array_equal(distances[:, 0], scipy.spatial.KDTree(points).query(queries)[0])
    tree = KDTree(points, leafsize)
    for strategy in ("auto", "scan"):
        found = tree.query(queries, range(1, k + 1), strategy=strategy, workers=workers)
        assert_array_equal(found, (distances[:, :k], ids[:, :k]))
    radii = distances[:, 5 * k]
    inside = distances <= radii[:, None]
    hits = tree.query_radius(queries, radii, sort=True, workers=workers)
    assert_array_equal(hits.indices, ids[inside])
    assert_array_equal(
        tree.query_ball_point(queries, radii, workers=workers, return_length=True), hits.counts
    )
    for row, unsorted in enumerate(tree.query_radius(queries, radii, workers=workers)):
        assert_array_equal(np.sort(unsorted), np.sort(hits[row]))
    capped = tree.query_radius(queries, radii, max_neighbors=k, sort=True, workers=workers)
    assert_array_equal(capped.indices, ids[:, :k].ravel())


def one_large_term(rng, n, m, axis):
    """Each later term is just over half a unit in the sum's last place, so each rounds it up."""
    rows = np.full((n, m), 1.001 * 2**-12)
    rows[:, axis] = 1 + 2**-10
    rows *= 1 + 1e-6 * rng.normal(size=(n, 1))
    rows[: n // 2] = 1e-12 * rng.normal(size=(n // 2, m))  # these put the filter's centre at 0
    rows[-n // 5 :] /= 2
    return rows


# The last three round the same way at each addition, so the errors of a long sum add up.
LONG_SUMS = {
    **{name: WIDE[name] for name in ("uniform", "near ties", "far clusters")},
    "equal terms": lambda rng, n, m: rng.normal(size=(n, 1)).repeat(m, 1),
    "large first term": lambda rng, n, m: one_large_term(rng, n, m, 0),
    "large later term": lambda rng, n, m: one_large_term(rng, n, m, m // 128 * 128 - 128),
}


@pytest.mark.parametrize("m", [191, 192, 319, 320, 1536, 2**14])
@pytest.mark.parametrize("shape", LONG_SUMS)
def test_the_filters_margin_holds_over_many_stages(rng, shape, m):
    points, queries = np.split(LONG_SUMS[shape](rng, 130, m), [100])
    distances = scipy.spatial.KDTree(points).query(queries, len(points))[0]
    tree = KDTree(points)
    with ref.forced(walk_budget=0, matrix_filter=True), ref.counted() as work:
        assert_array_equal(tree.query(queries, 5)[0], distances[:, :5])
        for on_a_point in distances[:, ::20].T:
            for radii in on_a_point, np.nextafter(on_a_point, 0):
                counts = tree.query_radius(queries, radii).counts
                assert_array_equal(counts, (distances <= radii[:, None]).sum(1))
    assert work["filtered"] > 0


@pytest.mark.parametrize("m", [384, 1536, 4096])
def test_the_filters_margin_stays_narrow_in_many_dimensions(rng, m):
    """Distances crowd together there, and half of these lie on each side of the radius."""
    points = rng.normal(size=(500, m))
    with ref.forced(walk_budget=0, matrix_filter=True), ref.counted() as work:
        KDTree(points).query_radius(points, np.sqrt(2 * m))
    assert work["measured"] < work["filtered"] / 200


def test_stored_points_are_looked_up_and_others_are_scanned(rng):
    points = rng.random((30_000, 32))
    tree = KDTree(points)
    with ref.counted() as work:
        assert_array_equal(tree.query(points[:1000])[1], np.arange(1000))
    assert work["measured"] <= 64 * 1000
    assert work["filtered"] == 0
    with ref.counted() as work:
        tree.query(rng.random((1000, 32)), 10, workers=2)
    assert work["filtered"] == 1000 * len(points)
    assert work["measured"] < work["filtered"] / 50


@pytest.mark.parametrize("count", [1, 2, 15])
def test_a_few_queries_on_a_sheet_walk_the_tree(rng, count):
    points = rng.random((50_000 + count, 3)) @ rng.normal(size=(3, 64))
    tree = KDTree(points[count:])
    with ref.counted() as work:
        found = tree.query(points[:count], 3)
    assert work["measured"] + work["filtered"] < count * len(points) / 20
    assert_array_equal(found, scipy.spatial.KDTree(points[count:]).query(points[:count], 3))


@pytest.mark.parametrize("count", [1, 3])
def test_a_few_hard_queries_share_the_threads(rng, count):
    points, queries = rng.random((60_000, 40)), rng.random((count, 40))
    tree = KDTree(points)
    with ref.counted() as work:
        found = tree.query(queries, 4, workers=2)
    # The first is searched cooperatively. It costs so much that the threads divide a scan next.
    assert (work["walked"], work["cooperated"], work["scanned"]) == (0, 1, count - 1)
    assert work["teams"] >= min(count, 2)
    assert_array_equal(found, scipy.spatial.KDTree(points).query(queries, 4))


@pytest.mark.parametrize("count", [1, 20, 5000])
@pytest.mark.parametrize("keeps", ["few", "a corner", "all but a hole", "nothing"])
def test_a_mask_costs_at_most_a_few_passes(rng, keeps, count):
    points = rng.random((100_000, 2))
    mask = {
        "few": rng.random(len(points)) < 0.01,
        "a corner": points[:, 0] < 0.1,
        "all but a hole": points[:, 0] > 0.4,
        "nothing": points[:, 0] < 0,
    }[keeps]
    tree, queries = KDTree(points), rng.random((count, 2)) * (0.2 if "hole" in keeps else 1)
    with ref.counted() as work:
        distances, ids = tree.query(queries, 3, mask=mask)
    assert work["measured"] + work["filtered"] < 10 * len(points) + 1500 * count
    expected, rows = scipy.spatial.KDTree(points[mask]).query(queries, 3)
    assert_array_equal(distances, expected)
    assert_array_equal(ids, np.r_[np.flatnonzero(mask), len(points)][rows])
    hits = tree.query_radius(queries, 2, max_neighbors=3, sort=True, mask=mask)
    assert_array_equal(hits.indices, ids[ids < len(points)])


def test_a_sparse_mask_in_a_search_of_the_trees_own_points(rng):
    points, mask = rng.random((4000, 3)), rng.random(4000) < 0.01
    kept = np.flatnonzero(mask)
    rows = scipy.spatial.KDTree(points[mask]).query(points, 3)[1]
    expected = np.where(mask[:, None], kept[rows[:, 1:]], kept[rows[:, :2]])
    assert_array_equal(KDTree(points).query_self(2, mask=mask)[1], expected)


def test_the_smaller_tree_leads(rng):
    arrays = rng.random((100_000, 3)), rng.random((5, 3))
    (big, tiny), (scipys_big, scipys_tiny) = map(KDTree, arrays), map(scipy.spatial.KDTree, arrays)
    with ref.counted() as work:
        count = big.count_neighbors(tiny, 0.1)
        records = big.sparse_distance_matrix(tiny, 0.1, output_type="ndarray")
        lists = big.query_ball_tree(tiny, 0.1)
    assert work["packed"] == 0
    assert work["measured"] < len(big) / 2
    assert count == scipys_big.count_neighbors(scipys_tiny, 0.1)
    assert_array_equal(
        records, np.sort(scipys_big.sparse_distance_matrix(scipys_tiny, 0.1, output_type="ndarray"))
    )
    assert lists == [sorted(ids) for ids in scipys_big.query_ball_tree(scipys_tiny, 0.1)]
    weights = rng.random(len(big)), rng.random(len(tiny))
    assert_allclose(
        big.count_neighbors(tiny, [0.1, 0.3], weights=weights),
        scipys_big.count_neighbors(scipys_tiny, [0.1, 0.3], weights=weights),
    )


def test_pairs_in_many_dimensions(rng):
    points = rng.random((3000, 30))
    tree, scipys = KDTree(points), scipy.spatial.KDTree(points)
    with ref.counted() as work:
        pairs, count = tree.query_pairs(1.5), tree.count_neighbors(tree, 1.5)
    assert work["measured"] < work["filtered"] / 10
    assert pairs == scipys.query_pairs(1.5)
    assert count == 2 * len(pairs) + len(points) > 2 * len(points)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("metric", "eps"), [("euclidean", 7.8), ("manhattan", 44)])
def test_dbscan_scans_where_no_tree_prunes(rng, workers, metric, eps, weighted):
    points = rng.normal(size=(6, 50))[rng.integers(0, 6, 2500)] + rng.normal(size=(2500, 50))
    weights = rng.integers(-1, 4, len(points)) if weighted else None
    with ref.counted() as work:
        ours = cluster.DBSCAN(eps, metric=metric, n_jobs=workers).fit(points, sample_weight=weights)
    theirs = sklearn.cluster.DBSCAN(eps, metric=metric, algorithm="kd_tree").fit(
        points, sample_weight=weights
    )
    assert_array_equal(ours.labels_, theirs.labels_)
    assert_array_equal(ours.core_sample_indices_, theirs.core_sample_indices_)
    assert 0 < len(ours.core_sample_indices_) < (ours.labels_ >= 0).sum() < len(points)
    assert metric != "euclidean" or work["measured"] < work["filtered"] / 10


@given(
    ref.seeds,
    ref.dimensions,
    st.sampled_from([1.01, 1.5, 3, 7.3, 40]),
    st.integers(-6, 6),
    st.booleans(),
)
def test_estimated_powers_lose_no_point(seed, m, p, exponent, periodic):
    rng = np.random.default_rng(seed)
    points, queries = np.split(rng.random((1080, m)) * 10.0**exponent, [1000])
    boxsize = 10.0**exponent if periodic else None
    tree = KDTree(points, boxsize=boxsize)
    distances, ids = tree.query(queries, 1000, p=p)  # every point is measured
    assert_allclose(distances, ref.Model(points, boxsize).query(queries, 1000, p)[0], rtol=1e-13)
    for k in (1, 7):
        assert_array_equal(
            tree.query(queries, range(1, k + 1), p=p), (distances[:, :k], ids[:, :k])
        )
    radii = distances[:, 20]
    lists = tree.query_ball_point(queries, radii, p)
    assert lists.tolist() == [
        sorted(row[d <= r]) for row, d, r in zip(ids, distances, radii, strict=True)
    ]


def test_a_town_from_its_antipode(rng):
    lat, lon = 48 + 0.1 * rng.random((2, 50_000))
    tree = GeoTree(lat, lon)
    with ref.counted() as work:
        meters, ids = tree.query(-lat[:50], lon[:50] - 180)
    assert work["measured"] < len(tree)  # for all 50 queries
    farthest, order = tree.query(lat[:50], lon[:50], len(tree))
    assert_array_equal(ids, order[:, -1])
    assert_allclose(meters + farthest[:, -1], np.pi * 6371008.8, rtol=0, atol=1e-7)


def test_small_jobs_call_no_team(rng):
    points = rng.random((200, 3))
    with ref.counted() as work:
        tree = KDTree(points)
        tree.query(points[:10], 3)
        tree.query_radius(points[0], 0.2)
        tree.delete(tree.insert(points[:5]))
    assert work["teams"] == 0


@pytest.mark.parametrize(("points", "queries"), [(20_000, 20_000), (20_000, 1000), (200_000, 5000)])
def test_one_neighbor_takes_packets_only_if_they_are_wide_and_dense(rng, points, queries):
    x, places = rng.random((points, 3)), rng.random((queries, 3))
    with ref.counted() as work:
        found = KDTree(x).query(places)[1]
    assert_array_equal(found, scipy.spatial.KDTree(x).query(places)[1])
    assert (work["packed"] > 0) == (points == queries and build_info()["simd"] == "avx512")
