import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_array_equal

from pkdtree import KDTree, pim


@pytest.mark.parametrize("shape", ["uniform", "mostly one point", "lattice"])
def test_large_batches_by_every_route(rng, workers, shape):
    points = ref.make_points(shape, 0, 400_000, 3)
    tree, model = KDTree(points, workers=workers), ref.Model(points)
    for count in (1400, 5000, 150_000):  # sieved from the directory; the last is swept
        ids = rng.integers(0, model.n, count)
        assert tree.delete(ids, workers=workers) == model.delete(ids)
    for kind in ("uniform", "clump", "one point"):
        batch = ref.make_points(kind, 1, 60_000, 3)
        assert_array_equal(tree.insert(batch, workers=workers), model.insert(batch))
    assert tree.stats().points_rebuilt > 60_000
    ref.check_contents(tree, model)
    ref.check_knn(tree, model, rng.random((3, 3)), 9)


def test_a_small_batch_rebuilds_little(rng):
    tree = KDTree(rng.random((200_000, 3)))
    tree.insert(rng.random((2000, 3)))
    tree.delete(rng.choice(200_000, 2000))
    assert tree.stats().points_rebuilt < 20_000


def test_sorted_single_inserts_cost_a_logarithm_each():
    tree = KDTree(np.empty((0, 2)))
    for i in range(20_000):
        tree.insert([i, -i])
    tree.validate()
    assert tree.stats().height <= 25
    assert tree.stats().points_rebuilt < 20_000 * 30


def test_ids_count_on_and_are_never_reused():
    tree = KDTree([[0.0], [1.0]])
    assert tree.delete([1, 1]) == 1
    assert tree.delete(1) == 0
    assert_array_equal(tree.insert([1.0]), np.int64([2]), strict=True)
    assert (len(tree), tree.n) == (2, 3)
    assert_array_equal(tree.data, [[0], [np.nan], [1]])
    assert_array_equal(tree.query([9], 3)[1], [2, 0, 3])
    assert tree.delete(np.array([True, True, False])) == 1
    assert_array_equal(tree.points(2), [1])
    with pytest.raises(IndexError, match="id 0 has been deleted"):
        tree.points([2, 0])


def test_a_mask_of_objects_is_a_mask():
    tree = KDTree([[0], [1], [2]])
    assert tree.delete(np.array([False, False, True], object)) == 1
    assert_array_equal(tree.ids, [0, 1])


def test_a_float32_tree_widens_only_when_it_must(rng):
    points = rng.random((50_000, 3), np.float32)
    tree = KDTree(points)
    narrow = tree.stats().nbytes
    tree.insert([0.5, 0.25, 3])
    assert tree.stats().nbytes < 1.2 * narrow
    tree.insert([[0.1, 0.2, 0.3], [1e100, 0, 0]])
    assert_array_equal(tree.points([50_001, 50_002]), [[0.1, 0.2, 0.3], [1e100, 0, 0]])
    assert_array_equal(tree.data[:50_000], points)
    tree.validate()


def test_data_is_a_read_only_copy_that_is_kept_until_an_update(rng):
    points = rng.random((10, 2))
    tree = KDTree(points)
    data = tree.data
    assert not np.shares_memory(data, points)
    assert not data.flags.writeable
    assert tree.insert([]).size == tree.delete([]) == 0
    assert tree.data is data
    tree.delete(0)
    assert (data == points).all()
    assert np.isnan(tree.data[0]).all()


def test_memory_follows_the_live_count(rng):
    tree = KDTree(rng.random((300_000, 3)))
    tree.points([0])
    full = tree.stats().nbytes
    tree.delete(np.arange(297_000))
    assert tree.stats().nbytes < full / 20


@pytest.mark.parametrize("alpha", [0, 0.01, 0.1, 0.3])
def test_construction_honours_alpha(rng, alpha):
    tree = KDTree(rng.random((100_000, 2)), alpha=alpha)
    tree.validate()
    assert tree.stats().max_imbalance <= alpha
    assert tree.stats().tied_nodes == 0


@pytest.mark.parametrize("modules", [None, 4])
@pytest.mark.parametrize(("window", "step"), [(100, 1), (100, 10), (2000, 100)])
def test_a_sliding_window_leaves_no_empty_leaves_behind_without_rebalancing(modules, window, step):
    line = np.arange(window + 600.0 * step)[:, None]
    tree = KDTree(line[:window], 16, alpha=0.5, backend=modules and pim.Machine(modules))
    for start in range(0, len(line) - window, step):
        tree.insert(line[window + start :][:step])
        tree.delete(np.arange(start, start + step))
    tree.validate()
    assert tree.stats().leaves < window / 4
    assert tree.stats().points_rebuilt < 20 * len(line)
    assert tree.query([0])[1] == len(line) - window
