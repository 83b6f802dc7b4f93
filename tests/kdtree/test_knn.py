import numpy as np
import pytest
import reference as ref
import scipy.spatial
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from pkdtree import KDTree, cKDTree

neighbor_counts = st.sampled_from([1, 1, 2, 8, 9, 16, 17, 32, 33, 200])


@given(
    ref.shapes, ref.seeds, ref.tree_sizes, ref.dimensions, ref.dtypes, ref.leaf_sizes,
    neighbor_counts, ref.norms, st.sampled_from([np.inf, np.inf, 0.2, 0]),
)  # fmt: skip
def test_equals_brute_force(workers, shape, seed, n, m, dtype, leafsize, k, p, bound):
    points = ref.make_points(shape, seed, n, m, dtype)
    tree = KDTree(points, leafsize, workers=workers)
    tree.validate()
    queries = np.vstack([points[:6], ref.make_points("lattice", seed, 10, m) * 2 - 0.5])
    ref.check_knn(tree, ref.Model(points), queries, k, p, bound, workers=workers)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(("m", "k"), [(1, 3), (2, 1), (3, 10), (9, 4), (14, 40)])
def test_reordered_batches_give_scipys_bits(rng, workers, m, k, dtype):
    points = rng.random((150_000 if m < 4 else 3000, m)).astype(dtype)
    queries = rng.random((30_000 if m < 4 else 2500, m)).astype(dtype)
    found, ids = KDTree(points, workers=workers).query(queries, k, workers=workers)
    expected, expected_ids = scipy.spatial.KDTree(points).query(queries, k)
    ref.check_scipys_bits(found, expected)
    if m > 1:  # float32 repeats in one dimension, where SciPy has no tie rule
        assert_array_equal(ids, expected_ids)


@pytest.mark.resources
def test_a_tree_large_enough_for_two_rounds_of_construction_and_three_of_ordering(rng):
    points = rng.random((16_000_000, 3), np.float32)
    rows = rng.integers(0, len(points), 1_500_000)
    distances, ids = KDTree(points).query(points[rows])
    assert not distances.any()
    assert_array_equal(points[ids], points[rows])


@pytest.mark.parametrize("p", [1.5, 3, 20])
def test_any_norm(rng, p):
    points, queries = rng.random((5000, 3)), rng.random((100, 3))
    found, ids = KDTree(points).query(queries, 7, p=p)
    expected, expected_ids = ref.Model(points).query(queries, 7, p)
    assert_array_equal(ids, expected_ids)
    assert_allclose(found, expected, rtol=1e-14)


@pytest.mark.parametrize("p", [2, 3])
@pytest.mark.parametrize("k", [1, 5, 40])
def test_ties_are_judged_on_reported_distances(rng, k, p):
    angles = rng.random(4000) * 2 * np.pi
    circle = np.c_[np.cos(angles), np.sin(angles)]
    circle *= 1.4 / ref.distances(circle, 0, p)[:, None]
    everything, order = KDTree(circle, leafsize=4000).query([0, 0], 4000, p=p)
    assert len(set(everything)) < 10
    assert_array_equal(np.lexsort((order, everything)), np.arange(4000))
    assert_array_equal(KDTree(circle).query([0, 0], k, p=p)[1], order[:k].squeeze())


@pytest.mark.parametrize("eps", [0.1, 2, 1e200, np.inf])
@pytest.mark.parametrize("p", [1, 2, np.inf])
def test_eps_bounds_the_error(rng, eps, p):
    points, queries = rng.random((20_000, 4)), 3 * rng.random((300, 4)) - 1
    tree = KDTree(points)
    found, ids = tree.query(queries, 5, eps=eps, p=p)
    assert (found <= tree.query(queries, 5, p=p)[0] * (1 + eps)).all()
    assert_array_equal(found, ref.distances(points[ids], queries[:, None], p))


def test_upper_bound_is_exclusive_to_the_last_bit(rng):
    tree = KDTree(rng.random((2000, 3)))
    for query in rng.random((200, 3)):
        distance, nearest = tree.query(query)
        assert tree.query(query, distance_upper_bound=distance) == (np.inf, 2000)
        above = np.nextafter(distance, 1)
        assert tree.query(query, distance_upper_bound=above) == (distance, nearest)


@pytest.mark.parametrize("k", [1, 3, [1], [4, 2, 4], np.int8(2), 2.0, range(1, 3), 60, [2, 99]])
@pytest.mark.parametrize("shape", [(2,), (1, 2), (5, 2), (3, 4, 2), (0, 2), (3, 0, 2)])
@pytest.mark.parametrize("ours", [KDTree, cKDTree])
def test_shapes_and_types_are_scipys(rng, ours, shape, k):
    points, queries = rng.random((50, 2)), rng.random(shape)
    expected = getattr(scipy.spatial, ours.__name__)(points).query(queries, k)
    for found, wanted in zip(ours(points).query(queries, k), expected, strict=True):
        assert type(found) is type(wanted)
        found, wanted = np.asarray(found), np.asarray(wanted)
        assert (found.shape, found.dtype) == (wanted.shape, wanted.dtype)
        (ref.check_scipys_bits if found.dtype.kind == "f" else assert_array_equal)(found, wanted)


@given(
    ref.shapes,
    ref.seeds,
    ref.tree_sizes,
    ref.dimensions,
    neighbor_counts,
    st.sampled_from([0, 0.01, 0.5]),
)
def test_a_mask_hides_points(shape, seed, n, m, k, share):
    points = ref.make_points(shape, seed, n, m)
    mask = np.random.default_rng(seed).random(n) < share
    ref.check_knn(
        KDTree(points), ref.Model(points), ref.make_points("lattice", 0, 8, m), k, mask=mask
    )


@given(
    ref.shapes,
    ref.seeds,
    st.sampled_from([1, 2, 300, 3000]),
    ref.dimensions,
    neighbor_counts,
    ref.norms,
)
def test_query_self_leaves_each_point_out_by_id(workers, shape, seed, n, m, k, p):
    points = ref.make_points(shape, seed, n, m)
    tree, model = KDTree(points), ref.Model(points)
    gone = np.arange(1, n, 3) if seed % 2 else []
    assert tree.delete(gone) == model.delete(gone)
    found, ids = tree.query_self(k, p=p, workers=workers)
    assert found.shape == ids.shape == (len(tree), k)
    for row in range(0, len(tree), 1 + n // 10):
        own = model.ids[row]
        expected = model.query(points[[own]], k, p, mask=np.arange(n) != own)
        assert_array_equal((found[[row]], ids[[row]]), expected)


@pytest.mark.parametrize(
    "form", [list, tuple, np.array, np.float32, lambda x: np.repeat(x, 2)[::2]]
)
@pytest.mark.parametrize("options", [{}, {"k": 3}, {"p": 1, "distance_upper_bound": 0.02}])
@pytest.mark.parametrize("boxsize", [None, 1])
def test_one_point_equals_a_batch_of_one(rng, form, options, boxsize):
    tree = KDTree(rng.random((500, 2)), boxsize=boxsize)
    for query in (rng.integers(-64, 128, (30, 2)) / 64).tolist():
        expected = [column[0] for column in tree.query([query], **options)]
        assert_array_equal(tree.query(form(query), **options), expected)


@pytest.mark.parametrize("strategy", ["cooperative", "scan", "auto"])
@given(
    ref.shapes,
    ref.seeds,
    ref.tree_sizes,
    st.sampled_from([1, 3, 7, 20]),
    neighbor_counts,
    ref.norms,
    ref.worker_counts,
    st.sampled_from([1, 20]),
    st.booleans(),
)
def test_every_strategy_gives_the_trees_answer(
    strategy, shape, seed, n, m, k, p, workers, count, hide
):
    tree = KDTree(ref.make_points(shape, seed, n, m), boxsize=1 if seed % 5 == 0 else None)
    queries = ref.make_points("lattice", seed, count, m)
    options = {"p": p, "mask": np.arange(n) % 3 > 0 if hide else None, "workers": workers}
    expected = tree.query(queries, k, strategy="tree", **options)
    assert_array_equal(tree.query(queries, k, strategy=strategy, **options), expected)


@pytest.mark.parametrize("strategy", ["cooperative", "scan", "auto"])
@pytest.mark.parametrize(("n", "count"), [(150_000, 150), (300, 40_000)])
def test_strategies_on_eight_workers(rng, strategy, n, count):
    """A thread that stopped while another still had nodes to add would lose neighbours here."""
    tree, queries = (
        KDTree(rng.random((n, 10))),
        rng.random((count // (20 if n < 999 and strategy == "cooperative" else 1), 10)),
    )
    assert_array_equal(
        tree.query(queries, 5, strategy=strategy, workers=8),
        tree.query(queries, 5, strategy="tree"),
    )
    if n < 999:
        assert_array_equal(
            tree.query_self(3, strategy=strategy), tree.query_self(3, strategy="tree")
        )


def test_one_answer_for_any_leaf_size_and_history(rng):
    points = ref.make_points("lattice", 0, 30_000, 3)
    queries = ref.make_points("lattice", 1, 3000, 3) + 0.05
    expected = KDTree(points).query(queries, 50)
    grown = KDTree(points[:10], leafsize=5, alpha=0.1)
    for batch in np.array_split(points[10:], 20):
        grown.insert(batch)
    for tree in (grown, KDTree(points, leafsize=1), KDTree(points, leafsize=10**12)):
        assert_array_equal(tree.query(queries, 50), expected)
