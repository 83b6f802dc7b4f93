"""Tree against tree, by brute force."""

import numpy as np
import pytest
import reference as ref
import scipy.spatial
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from pkdtree import KDTree, pim


@st.composite
def updated_trees(draw):
    """Two trees with a history, the matrix of their distances (NaN if deleted), and p."""
    m, p, boxsize = draw(ref.dimensions), draw(ref.norms), draw(st.sampled_from([None, None, 1]))
    trees, data = [], []
    for _ in range(2):
        n = draw(st.sampled_from([0, 1, 40, 700]))
        points = ref.make_points(draw(ref.shapes), draw(ref.seeds), n, m, draw(ref.dtypes))
        tree = KDTree(points[: n // 2], draw(ref.leaf_sizes), boxsize=boxsize)
        tree.insert(points[n // 2 :])
        gone = np.arange(n) % draw(st.sampled_from([3, 10**6])) == 2
        tree.delete(gone)
        trees.append(tree)
        data.append(np.where(gone[:, None], np.nan, points))
    between = ref.distances(data[0][:, None], data[1], p, boxsize)
    return *trees, between, ref.distances(data[0][:, None], data[0], p, boxsize), p


@given(updated_trees(), st.sampled_from([0, 0.1, 0.3, np.inf]))
def test_listing(workers, case, r):
    first, second, between, within, p = case
    assert first.query_ball_tree(second, r, p, workers=workers) == [
        np.flatnonzero(row <= r).tolist() for row in between
    ]
    pairs = first.query_pairs(r, p, output_type="ndarray", workers=workers)
    assert_array_equal(pairs, np.argwhere(np.triu(within <= r, 1)), strict=True)
    records = first.sparse_distance_matrix(second, r, p, "ndarray", workers=workers)
    assert_array_equal(np.c_[records["i"], records["j"]], np.argwhere(between <= r))
    assert_array_equal(records["v"], between[between <= r])


@given(updated_trees(), st.sampled_from([1, 2, 11, 50]), ref.seeds)
def test_counting(workers, case, bins, seed):
    first, second, between, _, p = case
    rng = np.random.default_rng(seed)
    radii = rng.integers(-1, 12, bins) / 10
    counts = first.count_neighbors(second, radii, p, workers=workers)
    assert_array_equal(counts, [(between <= r).sum() for r in radii])
    radii.sort()
    weights = rng.random(first.n), rng.random(second.n)
    sums = [np.outer(*weights)[between <= r].sum() for r in radii]
    found = first.count_neighbors(second, radii, p, weights, cumulative=False, workers=workers)
    assert_allclose(found.cumsum(), sums, rtol=1e-11)
    assert_array_equal(found, first.count_neighbors(second, radii, p, weights, False, workers=1))


@given(updated_trees(), st.sampled_from([1, 3, 15, 40, 300]), st.booleans(), ref.seeds)
def test_counting_a_tree_against_itself(workers, case, bins, same_weights, seed):
    tree, _, _, within, p = case
    rng = np.random.default_rng(seed)
    # Some radii are distances that occur, and so lie on the edge of a bin.
    radii = np.sort(rng.choice(np.r_[within[within >= 0][:5000:7], rng.random(200), 0], bins))
    counts = tree.count_neighbors(tree, radii, p, workers=workers)
    assert_array_equal(counts, np.searchsorted(np.sort(within, None), radii, "right"))
    weights = rng.random((2, tree.n))[[0, 0 if same_weights else 1]]
    given = weights[0] if same_weights else tuple(weights)
    sums = [np.outer(*weights)[within <= r].sum() for r in radii[:3]]
    assert_allclose(tree.count_neighbors(tree, radii, p, given)[:3], sums, rtol=1e-11)


@pytest.mark.parametrize("boxsize", [None, 1])
def test_a_tree_against_itself_measures_each_pair_once(rng, boxsize):
    points, radii = rng.random((20_000, 3)), np.linspace(0.01, 0.1, 20)
    tree, twin = (KDTree(points, boxsize=boxsize) for _ in range(2))
    with ref.counted() as both_ways:
        expected = tree.count_neighbors(twin, radii)
    with ref.counted() as one_way:
        assert_array_equal(tree.count_neighbors(tree, radii), expected)
    assert 0 < one_way["measured"] < 0.6 * both_ways["measured"]


@pytest.mark.parametrize("far", [1e7, 1e15])
@pytest.mark.parametrize("p", [1, 2, np.inf])
def test_a_patch_with_one_far_point(rng, far, p):
    points = np.vstack([3 * rng.random((800, 3)), [far, far, 0]])
    tree = KDTree(points, leafsize=4)
    near = ref.distances(points[:, None], points, p) <= 0.4
    assert tree.count_neighbors(tree, 0.4, p) == near.sum()
    assert tree.query_pairs(0.4, p) == set(map(tuple, np.argwhere(np.triu(near, 1))))


def test_counts_pass_32_bits():
    tree = KDTree(np.repeat([[0.0], [1.0]], 100_000, axis=0))
    assert_array_equal(tree.count_neighbors(tree, [0, 1]), [2 * 10**10, 4 * 10**10])


@pytest.mark.parametrize("method", ["query_ball_tree", "count_neighbors", "sparse_distance_matrix"])
@pytest.mark.parametrize("own", [None, 2, [1, 0]])
@pytest.mark.parametrize("kind", ["ours", "SciPy's", "against a machine"])
@pytest.mark.parametrize("n", [3, 300])
def test_the_second_trees_periodic_box_is_never_ignored(rng, method, own, kind, n):
    points = rng.random((n, 2))
    backend = pim.Machine(4) if kind == "against a machine" else None
    other = (scipy.spatial.KDTree if kind == "SciPy's" else KDTree)(points, boxsize=1)
    with pytest.raises(ValueError, match="same boxsize"):
        getattr(KDTree(points, boxsize=own, backend=backend), method)(other, 0.1)


@pytest.mark.parametrize("boxsize", [None, [1, 0], 1])
def test_the_first_trees_box_serves_for_both(boxsize):
    other = scipy.spatial.KDTree([[0.95, 0.95]], boxsize=boxsize)
    assert KDTree([[0.05, 0.05]], boxsize=1).count_neighbors(other, 0.2) == 1
