import pickle

import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from pkdtree import KDTree, pim


@given(ref.shapes, ref.seeds, ref.tree_sizes, ref.dimensions, ref.dtypes, ref.leaf_sizes)
def test_equals_brute_force(workers, shape, seed, n, m, dtype, leafsize):
    points = ref.make_points(shape, seed, n, m, dtype)
    corners = np.sort(ref.make_points("lattice", seed, 80, m).reshape(2, 40, m), axis=0)
    corners[0, ::3, 0], corners[1, ::4] = -np.inf, np.inf
    lo, hi = (np.vstack([side, points[:3]]) for side in corners)
    ref.check_boxes(KDTree(points, leafsize), ref.Model(points), lo, hi, workers=workers)


def test_a_reordered_batch(rng, workers):
    points, lo = rng.random((6000, 2)), rng.random((3000, 2))
    lo[::50, 0], lo[::70, 1] = -np.inf, np.inf
    hi = np.where(np.isinf(lo), np.inf, lo + 0.05)
    ref.check_boxes(KDTree(points), ref.Model(points), lo, hi, workers=workers)


def test_one_box_gives_an_int_and_an_inverted_box_is_empty():
    tree = KDTree([[0, 0], [1, 1], [2, 2]])
    assert type(tree.count_box([0, 0], [1, 1])) is int
    assert tree.count_box([2, 0], [0, 2]) == 0
    assert_array_equal(tree.count_box([0, 0], [[1, 1], [2, 2]]), [2, 3])


def test_float32_points_are_compared_in_float64():
    tree = KDTree(np.float32([[0.1]]))
    assert tree.count_box([0], [0.1]) == 0
    assert tree.count_box([0], [np.float32(0.1)]) == 1


def test_hits():
    hits = KDTree([[0], [1], [5]]).query_box([[5], [2], [0]], [[6], [3], [1]])
    assert (len(hits), hits.distances) == (3, None)
    assert_array_equal(hits.offsets, np.int64([0, 1, 1, 3]), strict=True)
    assert_array_equal(hits.counts, [1, 0, 2])
    assert np.shares_memory(hits[0], hits.indices)
    assert sorted(hits[-1]) == [0, 1]
    assert_array_equal(hits.tocsr().toarray(), [[0, 0, 1], [0, 0, 0], [1, 1, 0]])
    assert_array_equal(pickle.loads(pickle.dumps(hits)).indices, hits.indices)
    with pytest.raises(IndexError, match="out of range"):
        hits[3]


@pytest.mark.parametrize(("side", "threaded"), [(0.01, False), (0.9, True)])
def test_a_few_boxes_share_the_threads_if_they_list_much(rng, side, threaded):
    model, lo = ref.Model(rng.random((100_000, 2))), 0.1 * rng.random((6, 2))
    tree = KDTree(model.data)
    ref.check_boxes(tree, model, lo, lo + side, workers=2)
    with ref.counted() as work:
        tree.query_box(lo, lo + side, workers=2)
    # Placing a large result takes loops of its own, but only where the search had threads.
    assert (work["teams"] > 0) == threaded


@pytest.mark.parametrize("modules", [None, 4])
def test_a_box_wraps_on_a_periodic_axis(modules):
    tree = KDTree([[0.05], [0.95], [0], [0.5]], boxsize=1, backend=modules and pim.Machine(modules))
    for lo, hi, ids in [
        (-0.1, 0.1, [0, 1, 2]),
        (-0.05, -0.05, [1]),
        (0.9, 1, [1, 2]),
        (7.4, 7.6, [3]),
        (0.9, np.inf, [1]),
        (-np.inf, 0.1, [0, 2]),
        (-np.inf, -0.1, []),
        (0.95, 0.05, []),
        (0.3, 1.3, [0, 1, 2, 3]),
        (-1e-20, -1e-30, [2]),
        (-1.7e308, 1.7e308, [0, 1, 2, 3]),
    ]:
        assert sorted(tree.query_box([lo], [hi])[0]) == ids
        assert tree.count_box([lo], [hi]) == len(ids)
    assert tree.delete_box([-0.1], [0.1]).tolist() == [0, 1, 2]


@given(ref.seeds, st.integers(1, 4), ref.dtypes, ref.leaf_sizes, st.sampled_from([None, None, 8]))
def test_periodic_boxes_hold_the_points_that_have_an_image_in_them(
    seed, m, dtype, leafsize, modules
):
    rng = np.random.default_rng(seed)
    boxsize = rng.choice([0, 1, 1, 2.5], m)
    points = (rng.integers(0, 16, (1500, m)) / 16 * np.where(boxsize, boxsize, 1)).astype(dtype)
    lo = rng.integers(-40, 40, (30, m)) / 16
    hi = lo + rng.integers(-1, 24, lo.shape) / 16
    images = points[:, None, :, None] + boxsize[:, None] * np.arange(-4, 5)
    inside = ((lo[..., None] <= images) & (images <= hi[..., None])).any(axis=3).all(axis=2).T
    tree = KDTree(points, leafsize, boxsize=boxsize, backend=modules and pim.Machine(modules))
    assert_array_equal(tree.count_box(lo, hi), inside.sum(axis=1))
    for found, expected in zip(tree.query_box(lo, hi), inside, strict=True):
        assert_array_equal(np.sort(found), np.flatnonzero(expected))
    fullest = inside.sum(axis=1).argmax()
    assert_array_equal(tree.delete_box(lo[fullest], hi[fullest]), np.flatnonzero(inside[fullest]))
    tree.validate()
    assert_array_equal(tree.count_box(lo, hi), (inside & ~inside[fullest]).sum(axis=1))
    left = ~inside[fullest]
    row = np.where((lo <= hi).all(axis=1), (inside & left).sum(axis=1), -1).argmax()
    kept, box = inside[row], (lo[row], hi[row])
    assert_array_equal(tree.delete_box(*box, outside=True), np.flatnonzero(left & ~kept))
    assert_array_equal(tree.ids, np.flatnonzero(left & kept))
    tree.validate()


@pytest.mark.parametrize("modules", [None, 4])
@pytest.mark.parametrize(("lo", "hi"), [(0.2, 0.7), (-np.inf, np.inf), (0.2, 0.2), (2, 3)])
def test_trimming_a_large_tree_to_a_box(rng, lo, hi, modules):
    points = np.vstack([rng.random((60_000, 2)), np.full((500, 2), 0.1), np.full((500, 2), 0.2)])
    tree = KDTree(points, backend=modules and pim.Machine(modules))
    inside = ((lo <= points) & (points <= hi)).all(axis=1)
    assert_array_equal(tree.delete_box([lo] * 2, [hi] * 2, outside=True), np.flatnonzero(~inside))
    assert_array_equal(tree.ids, np.flatnonzero(inside))
    tree.validate()


@pytest.mark.parametrize("boxsize", [None, 1])
def test_trimming_to_swapped_corners_is_refused(rng, boxsize):
    tree = KDTree(rng.random((100, 2)), boxsize=boxsize)
    with pytest.raises(ValueError, match="lo is above hi on axis 1"):
        tree.delete_box([0, 0.8], [1, 0.2], outside=True)
    assert len(tree) == 100
