import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from pkdtree import KDTree

radii = st.sampled_from([0, 0.1, 0.3, np.inf, -1, np.linspace(0, 0.7, 8)])
periods = st.sampled_from([None, None, 1, "first axis"])


def as_boxsize(period, m):
    return [1] + [0] * (m - 1) if period == "first axis" else period


@given(
    ref.shapes, ref.seeds, ref.tree_sizes, ref.dimensions, ref.dtypes, ref.leaf_sizes, radii,
    ref.norms, periods, st.sampled_from([None, None, 1, 5, 100]), st.booleans(),
)  # fmt: skip
def test_equals_brute_force(workers, shape, seed, n, m, dtype, leafsize, r, p, period, most, hide):
    points, boxsize = ref.make_points(shape, seed, n, m, dtype), as_boxsize(period, m)
    tree, model = KDTree(points, leafsize, boxsize=boxsize), ref.Model(points, boxsize)
    queries = ref.make_points("lattice", seed, 8, m)
    mask = np.arange(n) % 3 > 0 if hide else None
    ref.check_radius(tree, model, queries, r, p, most, mask, workers=workers)
    ref.check_knn(tree, model, queries, most or 2, p, mask=mask)
    expected = [
        sorted(model.within(q, s, p)[1])
        for q, s in zip(queries, np.broadcast_to(r, 8), strict=True)
    ]
    assert tree.query_ball_point(queries, r, p).tolist() == expected
    assert tree.query_ball_point(queries, r, p, return_length=True).tolist() == list(
        map(len, expected)
    )


@pytest.mark.parametrize("p", [1, 1.5, 2, 7, np.inf])
@pytest.mark.parametrize("boxsize", [None, 1])
def test_a_reported_distance_is_a_radius_that_just_reaches(p, boxsize):
    points = ref.make_points("lattice", 0, 400, 3)
    tree = KDTree(points, leafsize=4, boxsize=boxsize)
    queries = ref.make_points("lattice", 1, 30, 3) + 0.05
    distances, _ = tree.query(queries, 400, p=p)
    for r in (distances[:, 20], np.nextafter(distances[:, 20], 0)):
        expected = (distances <= r[:, None]).sum(axis=1)
        assert_array_equal(tree.query_radius(queries, r, p=p).counts, expected)
        assert_array_equal(tree.query_ball_point(queries, r, p, return_length=True), expected)
        probe = KDTree(queries[:1], boxsize=boxsize)
        assert (
            probe.count_neighbors(tree, r[0], p)
            == len(probe.query_ball_tree(tree, r[0], p)[0])
            == expected[0]
        )


def test_a_periodic_axis_refuses_points_outside_and_says_how_to_wrap():
    tree = KDTree([[0.05, 0.05], [0.5, 7]], boxsize=[1, 0])
    assert_array_equal(tree.boxsize, [1, 0])
    assert tree.query_ball_point([[0.99, 0.05], [0.05, 0.99], [-3, 0.05]], 0.1).tolist() == [
        [0],
        [],
        [0],
    ]
    for call in (tree.insert, lambda points: KDTree(points, boxsize=[1, 0])):
        with pytest.raises(ValueError, match=r"greater than the size.*Row 1.*np\.mod"):
            call([[0, 0], [1, 0]])
        with pytest.raises(ValueError, match="Negative input data"):
            call([[-1e-300, 0]])
    assert tree.n == 2


def test_overflow_is_named_only_where_it_matters():
    tree = KDTree([[0.0], [1e200]])
    assert tree.query_ball_point([0], 1e100) == [0]
    for call in (lambda: tree.query_ball_point([0], 2e200), lambda: tree.query_pairs(2e200)):
        with pytest.raises(ValueError, match="overflow"):
            call()


def test_tocsr_holds_distances_and_explicit_zeros():
    matrix = KDTree([[0], [3], [9]]).query_radius([[0], [4]], 3, return_distance=True).tocsr()
    assert matrix.nnz == 3
    assert_array_equal(matrix.toarray(), [[0, 3, 0], [0, 1, 0]])


@pytest.mark.resources
@pytest.mark.parametrize(
    "call",
    [
        "tree.query_radius(points, 9)",
        "tree.query_ball_point(points, 9)",
        "tree.query_box(points - 9, points + 9)",
        "tree.query_pairs(9)",
        "tree.query_ball_tree(tree, 9)",
        "tree.sparse_distance_matrix(tree, 9, output_type='ndarray')",
    ],
)
def test_a_result_that_cannot_fit_is_refused_with_its_size(call):
    code = f"""
        points = rng.random((1_000_000, 2))
        tree = pkdtree.KDTree(points)
        try:
            {call}
        except MemoryError as error:
            print(error, tree.query(points[7])[1])
    """
    words = ref.run_python(code).split()
    assert words[:3] == ["the", "result", "needs"]
    assert words[-7:-5] == ["all", "need"]
    assert int(words[-5]) >= 8 * 10**12
    assert words[-1] == "7"


def test_a_result_too_large_to_buffer_is_written_in_place(rng):
    points = rng.random((20_000, 2))
    hits = KDTree(points).query_radius(points[:300], 2, return_distance=True)
    assert (hits.counts == 20_000).all()
    for row, distances in enumerate(hits.distances.reshape(300, -1)):
        assert_array_equal(np.sort(hits[row]), np.arange(20_000))
        assert_array_equal(distances, ref.distances(points[hits[row]], points[row]))


@pytest.mark.parametrize("p", [1, 2, np.inf])
def test_count_radius_counts_what_brute_force_finds(rng, p):
    points, queries = rng.integers(0, 9, (500, 2)), rng.integers(0, 9, (4, 5, 2))
    radii, mask, tree = rng.integers(0, 4, (4, 5)), rng.random(500) < 0.5, KDTree(points)
    near = np.linalg.norm(queries[..., None, :] - points, p, -1) <= radii[..., None]
    assert_array_equal(tree.count_radius(queries, radii, p=p), near.sum(-1))
    assert_array_equal(tree.count_radius(queries, radii, p=p, mask=mask), near[..., mask].sum(-1))
    assert type(tree.count_radius([0, 0], 1)) is int
