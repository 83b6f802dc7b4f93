"""Each path in docs/architecture.md is forced, seen to run, and compared with brute force."""

import numpy as np
import pytest
import reference as ref
import scipy.spatial
from numpy.testing import assert_allclose, assert_array_equal

from pkdtree import GeoTree, KDTree
from pkdtree._engine import core

SCAN = {"walk_budget": 0, "cooperative_budget": 0}
# What the planner is told, and the count that every query must then go to.
PATHS = {
    "packets": ({"packets": True, "order": True}, "packed"),
    "packets, as given": ({"packets": True, "order": False}, "packed"),
    "walk": ({"walk_budget": np.inf, "order": True}, "walked"),
    "walk, as given": ({"walk_budget": np.inf, "order": False}, "walked"),
    "scan": ({**SCAN, "matrix_filter": False, "divide_points": False}, "scanned"),
    "filtered scan": ({**SCAN, "matrix_filter": True, "divide_points": False}, "scanned"),
    "divided scan": ({**SCAN, "matrix_filter": False, "divide_points": True}, "scanned"),
    "divided, filtered scan": ({**SCAN, "matrix_filter": True, "divide_points": True}, "scanned"),
    "cooperative walk": ({"walk_budget": 0, "cooperative_budget": np.inf}, "cooperated"),
}
CASES = pytest.mark.parametrize(
    ("shape", "m", "dtype"),
    [
        ("uniform", 2, np.float64),
        ("skewed", 3, np.float32),
        ("lattice", 3, np.float64),
        ("mostly one point", 7, np.float64),
    ],
)


def make_case(shape, m, dtype):
    points = ref.make_points(shape, 0, 6000, m, dtype)
    return KDTree(points), ref.Model(points), ref.make_points(shape, 1, 70, m)


@CASES
@pytest.mark.parametrize("k", [1, 6, 40])
@pytest.mark.parametrize("path", PATHS)
def test_nearest_neighbors(path, k, shape, m, dtype):
    tree, model, queries = make_case(shape, m, dtype)
    choices, count = PATHS[path]
    with ref.forced(**choices), ref.counted() as work:
        ref.check_knn(tree, model, queries, k, workers=3)
    assert work[count] == len(queries)
    assert work["filtered"] > 0 or "filtered" not in path


@CASES
@pytest.mark.parametrize("path", [path for path in PATHS if path != "cooperative walk"])
def test_radius_lists_and_counts(path, shape, m, dtype):
    tree, model, queries = make_case(shape, m, dtype)
    radii = model.query(queries, 30)[0][:, -1]
    choices, count = PATHS[path]
    with ref.forced(**choices), ref.counted() as work:
        ref.check_radius(tree, model, queries, radii, workers=3)
        lengths = tree.query_ball_point(queries, radii, workers=3, return_length=True)
    assert work[count] == 3 * len(queries)
    assert lengths.tolist() == [
        len(model.within(*ball)[1]) for ball in zip(queries, radii, strict=True)
    ]


@CASES
@pytest.mark.parametrize(
    "path", [path for path in PATHS if PATHS[path][1] in ("walked", "scanned")]
)
def test_the_nearest_few_within_a_radius(path, shape, m, dtype):
    tree, model, queries = make_case(shape, m, dtype)
    choices, count = PATHS[path]
    with ref.forced(**choices), ref.counted() as work:
        ref.check_radius(tree, model, queries, 0.3, most=5, workers=3)
    assert work[count] == 2 * len(queries)


@pytest.mark.parametrize("shape", ref.SHAPES)
@pytest.mark.parametrize(("m", "dtype"), [(2, np.float64), (3, np.float32)])
@pytest.mark.parametrize("k", [1, 6, 40])
def test_walks_that_take_turns(rng, k, shape, m, dtype):
    tree, model, queries = make_case(shape, m, dtype)
    choices = {"interleave_up_to": np.inf, "mask_budget": np.inf, "far_outside": False}
    with ref.forced(**choices), ref.counted() as work:
        ref.check_knn(tree, model, queries, k, workers=3)
        ref.check_knn(tree, model, queries, k, bound=0.05, workers=1)
        ref.check_knn(tree, model, queries, k, mask=rng.random(tree.n) < 0.3, workers=1)
    assert work["interleaved"] == 3 * len(queries)


@CASES
@pytest.mark.parametrize("k", [1, 6])
def test_queries_far_outside_walk_alone(k, shape, m, dtype):
    tree, model, queries = make_case(shape, m, dtype)
    queries[::2] -= 50
    with ref.forced(far_outside=True, packets=True), ref.counted() as work:
        ref.check_knn(tree, model, queries, k, strategy="tree")
    assert work["walked"] == len(queries)


@pytest.mark.parametrize("k", [1, 6])
def test_walks_from_the_far_side_of_the_globe_steer_by_boxes(rng, k):
    town = [48.8, 2.3] + 0.1 * rng.random((50_000, 2))
    tree, opposite = GeoTree(*town.T), (-town[:40, 0], town[:40, 1] - 180)
    with ref.counted() as work:
        found = tree.query(*opposite, k)
    assert work["measured"] < 40 * 500
    # The nearest points to an antipode are the farthest from the place itself.
    lat, lon = np.radians(town).T
    gaps = np.sin((lat - lat[:40, None]) / 2) ** 2
    gaps += np.cos(lat) * np.cos(lat[:40, None]) * np.sin((lon - lon[:40, None]) / 2) ** 2
    assert_array_equal(found[1].reshape(40, k), np.argsort(-gaps)[:, :k])
    with ref.forced(far_outside=False):
        assert_array_equal(tree.query(*opposite, k), found)


def test_walks_that_take_turns_decline_crowded_queries_and_deep_trees(rng):
    points, queries = rng.random((200_000, 2)), rng.random((300, 2))
    tree, model = KDTree(points), ref.Model(points)
    for batch, count in ((queries, "interleaved"), (queries / 100, "packed")):
        with ref.counted() as work:
            found = tree.query(batch, 5)
        assert work[count] > 0.8 * len(batch)
        assert_array_equal([part[:9] for part in found], model.query(batch[:9], 5))
    chain, line = KDTree(np.empty((0, 2)), 1, alpha=0.5), np.arange(200.0).repeat(2).reshape(-1, 2)
    for point in line:
        chain.insert(point)
    # The first of these starts near the root, and finds out the depth only later.
    for query, k in (([0, 0], 200), ([199, 199], 1)):
        with ref.forced(interleave_up_to=np.inf):
            ref.check_knn(chain, ref.Model(line), np.array([query], float), k)


@pytest.mark.parametrize("m", [2, 3])
def test_only_queries_that_are_out_of_order_are_sieved(rng, m):
    tree = KDTree(rng.random((50_000, m)))
    lines = np.indices((round(60_000 ** (1 / m)),) * m).reshape(m, -1).T
    in_order = lines / lines.max()
    clumps = rng.random((20, m)).repeat(500, 0) + rng.random((10_000, m)) / m
    for queries, sieved in ((in_order, False), (rng.permutation(in_order), True), (clumps, True)):
        found = tree.query(queries, 3)
        assert core.last_plan()["order"] == sieved
        with ref.forced(order=not sieved):
            assert_array_equal(tree.query(queries, 3), found)


def test_a_walk_that_spends_its_budget_is_scanned(rng):
    points = rng.random((6000, 7))
    queries = np.vstack([points[:40], rng.random((40, 7))])
    with ref.forced(walk_budget=7 * 200, cooperative_budget=0), ref.counted() as work:
        ref.check_knn(KDTree(points), ref.Model(points), queries, 1)
    assert work["walked"] >= 40
    assert work["scanned"] == len(queries) - work["walked"] > 0


@pytest.mark.parametrize(("budget", "trees"), [(np.inf, 0), (1, 1), (0, 1)])
def test_masks(rng, budget, trees):
    tree, model, queries = make_case("uniform", 3, np.float64)
    with ref.forced(mask_budget=budget), ref.counted() as work:
        ref.check_knn(tree, model, queries, 4, mask=rng.random(tree.n) < 0.01, workers=1)
    assert work["mask_trees"] == trees


@pytest.mark.parametrize("shape", ["uniform", "lattice"])
@pytest.mark.parametrize(
    ("choices", "listed", "counted"),
    [
        ({"all_pairs": True, "second_leads": False, "dual_walk": True}, 0, 0),
        ({"all_pairs": False, "second_leads": False, "dual_walk": False}, 900, 900),
        ({"all_pairs": False, "second_leads": True, "dual_walk": False}, 2 * 50, 50),
    ],
    ids=["all pairs and the dual walk", "the first leads", "the second leads"],
)
def test_pairs(shape, choices, listed, counted):
    """`listed` and `counted` are the queries that each search must make."""
    first, second = ref.make_points(shape, 0, 900, 3), ref.make_points(shape, 1, 50, 3)
    expected = np.argwhere(ref.distances(first[:, None], second) <= 0.1)
    with ref.forced(**choices):
        with ref.counted() as listing:
            found = KDTree(first).sparse_distance_matrix(KDTree(second), 0.1, output_type="ndarray")
        with ref.counted() as counting:
            count = KDTree(first).count_neighbors(KDTree(second), 0.1)
    assert_array_equal(np.c_[found["i"], found["j"]], expected)
    assert count == len(expected) > 0
    assert [work["packed"] + work["walked"] for work in (listing, counting)] == [listed, counted]


@pytest.mark.parametrize("shape", ref.SHAPES)
@pytest.mark.parametrize(
    ("seed", "m", "p", "leafsize"),
    [
        (0, 3, 2, 64),
        (1, 2, 2, 3),
        (2, 5, 2, 200),
        (3, 3, 1, 64),
        (4, 1, np.inf, 9),
        (5, 2, 3, 64),
    ],
)
def test_pairs_measured_once(shape, seed, m, p, leafsize):
    rng = np.random.default_rng(seed)
    points = ref.make_points(shape, seed, 900, m)
    if seed == 1 and shape == "uniform":
        points = points.astype(np.float32)
    tree = KDTree(points, leafsize)
    tree.delete(rng.choice(900, 100 * seed, replace=False))
    ids, live = tree.ids, tree.points(tree.ids)
    apart = ref.distances(live[:, None], live, p)
    if p == 3:  # NumPy's pow may differ in the last bit, and a radius goes by the reported distance
        reported, found = tree.query(live, len(live), p=p)
        reported = np.take_along_axis(reported, found.argsort(), 1)
        assert_allclose(reported, apart, rtol=1e-14)
        apart = reported
    some = np.quantile(apart, 0.02, method="lower")
    for r in (0, some, np.inf):
        with ref.forced(sparse_pairs=1000, all_pairs=False), ref.counted() as work:
            found = tree.query_pairs(r, p, output_type="ndarray", workers=1 + seed % 3)
        assert_array_equal(found, ids[np.argwhere(np.triu(apart <= r, 1))])
        assert work["packed"] + work["walked"] == 0


@pytest.mark.parametrize("m", [1, 2, 3, 4])
def test_pairs_measured_once_in_a_periodic_box(m, rng):
    points, r = rng.integers(0, 4096, (20_000, m)) / 4096, (1e-4) ** (1 / m)
    expected = scipy.spatial.KDTree(points, boxsize=1).query_pairs(r, output_type="ndarray")
    with ref.counted() as work:
        found = KDTree(points, boxsize=1).query_pairs(r, output_type="ndarray")
    assert_array_equal(found, np.unique(expected, axis=0))
    assert work["packed"] + work["walked"] == 0


@pytest.mark.parametrize("corner", [0, 1])
@pytest.mark.parametrize("spread", [0, 1e-4])
def test_a_clump_that_the_sample_misses_sends_pairs_to_the_other_path(corner, spread, rng):
    points = np.vstack([rng.random((20_000, 3)), corner + spread * rng.random((1000, 3))])
    expected = scipy.spatial.KDTree(points).query_pairs(0.01, output_type="ndarray")
    with ref.counted() as work:
        found = KDTree(points).query_pairs(0.01, output_type="ndarray")
    assert_array_equal(found, np.unique(expected, axis=0))
    assert work["packed"] + work["walked"] >= len(points)


def test_the_plan_can_be_read(rng):
    tree, wide = KDTree(rng.random((5000, 3))), KDTree(rng.random((5000, 20)))
    tree.query(rng.random((5000, 3)), 10, workers=2)
    assert core.last_plan().items() >= {"threads": 2, "order": True, "packets": True}.items()
    tree.query([0, 0, 0])
    assert (
        core.last_plan().items() >= {"threads": 1, "packets": False, "walk_budget": np.inf}.items()
    )
    wide.query(rng.random((100, 20)))
    assert 0 < core.last_plan()["walk_budget"] < 20 * len(wide)


@pytest.mark.parametrize("m", [191, 192, 300, 520])
def test_the_filter_leaves_tiles_early_and_loses_nothing(rng, m):
    """Near and far points differ in only the first axes, only the last, or all."""
    points = rng.normal(size=(12, m)).repeat(50, 0) + rng.normal(0, 1e-3, (600, m))
    points[::3, :100] += rng.normal(0, 0.1, (200, 100))
    points[1::3, -30:] += rng.normal(0, 0.2, (200, 30))
    tree, queries = KDTree(points), points[::7] + 1e-4
    expected = tree.query(queries, 20, strategy="tree")
    assert_allclose(expected[0][0], np.sort(ref.distances(points, queries[0]))[:20])
    with ref.forced(**SCAN, matrix_filter=True), ref.counted() as work:
        assert_array_equal(tree.query(queries, 20), expected)
        hits = tree.query_radius(queries, expected[0][:, -1], sort=True)
    assert work["filtered"] > 0
    assert_array_equal(hits.indices, expected[1].ravel())
