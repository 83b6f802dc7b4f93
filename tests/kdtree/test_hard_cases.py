"""Inputs that have broken other kd-trees."""

import gc

import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose, assert_array_equal

from pkdtree import KDTree, pim


def lattice(side):
    return np.indices((side, side)).reshape(2, -1).T.astype(float)


def with_repeats(rng, value):
    points = rng.random((50_000, 3))
    points[rng.choice(50_000, 5000, replace=False)] = value
    return points


DEGENERATE = {
    "rounded values": lambda rng: rng.random((300_000, 1)).round(4),
    "two values": lambda rng: np.repeat([[1.0], [2.0]], 100_000, axis=0),
    "many at the origin": lambda rng: with_repeats(rng, 0),
    "one negative point": lambda rng: np.full((20_000, 3), -1.5),
    "lattice in row order": lambda rng: lattice(1000),
    "sorted": lambda rng: np.sort(rng.random((200_000, 2)), axis=0),
    "a line": lambda rng: np.arange(200_000)[:, None] * [1.0, 2.0, 0.0],
    "signed zeros": lambda rng: rng.choice([0.0, -0.0], (20_000, 2)),
    "a far outlier": lambda rng: np.vstack([3 * rng.random((20_000, 3)), [1e15, 1e7, 0]]),
    "powers of two": lambda rng: 2.0 ** rng.integers(-400, 400, (20_000, 2)),
    "large float32": lambda rng: (4e5 + rng.integers(0, 60, (20_000, 3))).astype(np.float32),
    "uint16": lambda rng: rng.integers(0, 2**16, (20_000, 3), np.uint16),
}


@pytest.mark.parametrize("name", DEGENERATE)
def test_degenerate_input_gives_a_low_tree_and_the_lowest_ids(rng, name):
    points = DEGENERATE[name](rng)
    tree = KDTree(points)
    tree.validate()
    assert tree.stats().height <= np.log2(len(points)) + 3
    queries = np.vstack([rng.choice(points, 2), points[:1] + 0.5, np.zeros_like(points[:1])])
    ref.check_knn(tree, ref.Model(points), queries, 9)


def test_copies_of_a_point_are_stored_once():
    stats = KDTree(np.repeat([[1.0] * 8, [2.0] * 8], 100_000, axis=0)).stats()
    assert (stats.leaves, stats.heavy_leaves) == (2, 2)
    assert stats.nbytes < 200_000 * 20


def test_updates_beside_a_heavy_leaf_do_not_rebuild_it_each_time(rng):
    tree = KDTree(np.zeros((50_000, 2)))
    for _ in range(500):
        tree.delete(tree.insert(rng.normal(size=2)))
        tree.insert([0, 0])
    tree.validate()
    assert tree.stats().points_rebuilt < 6 * 50_500


def test_shared_and_identical_points_inserted_one_at_a_time():
    points = np.array([[1.0, i] for i in range(200)] + [[1.0, 7.0]] * 200)
    tree = KDTree(np.empty((0, 2)), leafsize=8)
    for point in points:
        tree.insert(point)
    ref.check_contents(tree, ref.Model(points))
    assert_array_equal(tree.query([1, 7], 201)[1], [7, *range(200, 400)])
    for i, point in enumerate(points):
        assert tree.delete_points(point) == [i]
        tree.validate()


def test_extreme_coordinates_build_and_overflow_is_named(rng):
    points = rng.uniform(-1, 1, (20_000, 2)) * 1.7e308
    tree = KDTree(points)
    tree.validate()
    assert tree.query(points[5]) == (0, 5)
    assert tree.count_box([-np.inf, 0], [np.inf, np.inf]) == (points[:, 1] >= 0).sum()
    assert tree.query([0, 0], distance_upper_bound=1e100) == (np.inf, 20_000)
    assert tree.query([0, 0], p=np.inf)[1] == np.abs(points).max(axis=1).argmin()
    with pytest.raises(ValueError, match="overflow"):
        tree.query(points[5], k=2)


def test_tiny_spacing_builds_and_equals_brute_force():
    points = np.arange(20_000.0)[:, None] * 1e-308
    tree = KDTree(points)
    tree.validate()
    for p in (1, 2):
        ref.check_knn(tree, ref.Model(points), points[[9, 12_345]], 3, p)
    assert tree.query(points[12_345])[1] == 12_345


def test_300_dimensions_and_a_tree_as_deep():
    points = np.eye(300)
    tree = KDTree(points, leafsize=1)
    tree.validate()
    assert tree.stats().height == 300
    ref.check_knn(tree, ref.Model(points), np.vstack([points[[0, 299]], np.zeros(300)]), 4)


def test_an_impossible_result_is_refused_with_its_size():
    with pytest.raises(MemoryError, match="needs 1600000000000000 bytes"):
        KDTree([[0.0]]).query(np.zeros((100_000, 1)), k=10**9)


def test_empty_and_emptied_trees(rng):
    emptied = KDTree(rng.random((500, 2)))
    emptied.delete(emptied.ids)
    for tree in (KDTree(np.empty((0, 2))), emptied):
        tree.validate()
        assert tree.query([0, 0]) == (np.inf, tree.n)
        assert_array_equal(tree.query(np.zeros((3, 2)), 2)[1], np.full((3, 2), tree.n))
        assert tree.query_box([-np.inf] * 2, [np.inf] * 2).indices.shape == (0,)
        assert len(tree.query_box(np.empty((0, 2)), np.empty((0, 2)))) == 0
        assert tree.delete_points([0, 0]) == [-1]
        assert tree.points([]).shape == (0, 2)
        assert tree.insert([1, 1]) == [tree.query([0, 0])[1]]


def test_the_input_may_be_overwritten_or_freed(rng):
    points, queries = rng.random((5000, 3)), rng.random((20, 3))
    model, tree = ref.Model(points), KDTree(points)
    points[:] = np.nan
    del points
    gc.collect()
    ref.check_knn(tree, model, queries, 3)
    assert tree.delete([4]) == model.delete([4])
    ref.check_contents(tree, model)


def test_ten_thousand_neighbors(rng):
    points = rng.random((60_000, 3))
    ref.check_knn(KDTree(points), ref.Model(points), rng.random((3, 3)), 10_000)


def test_a_deleted_point_does_not_come_back():
    tree = KDTree(np.empty((0, 2)))
    tree.delete(tree.insert([0, 0]))
    (b,) = tree.insert([3, 4])
    assert tree.query([0, 0]) == (5, b)


def test_points_on_split_planes_are_deleted():
    points = lattice(20)
    tree = KDTree(points, leafsize=1)
    assert_array_equal(tree.delete_points(points[::2]), np.arange(0, 400, 2))
    assert [tree.delete(i) for i in range(1, 400, 2)] == [1] * 200


@pytest.mark.parametrize(("modules", "rounds"), [(None, 10_000), (8, 1000)], ids=["cpu", "pim"])
def test_a_sliding_window_keeps_memory_height_and_query_cost_flat(rng, modules, rounds):
    machine = modules and pim.Machine(modules)
    tree = KDTree(rng.random((5000, 2)), backend=machine)
    samples = []
    for step in range(rounds):
        frame = rng.random((50, 2)) + np.array([step / 100, 0])
        tree.insert(frame)
        assert tree.delete(np.arange(50 * step, 50 * step + 50)) == 50
        if step % (rounds // 100) == 0:
            stats = tree.stats()
            # A query's cost is set by the height and the number of leaves, or is counted.
            tree.query(frame, 5)
            samples.append(
                [stats.nbytes, stats.height, machine.last.pim_work if machine else stats.leaves]
            )
    tree.validate()
    assert len(tree) == 5000
    assert (np.mean(samples[60:], axis=0) < 1.25 * np.mean(samples[20:60], axis=0)).all()
    assert np.max(samples, axis=0)[0] < 5000 * 200


def test_too_many_dimensions():
    with pytest.raises(ValueError, match="at most 1048576 dimensions"):
        KDTree(np.zeros((1, 2**20 + 1)))


def test_a_radius_search_is_refused_only_if_the_far_corner_of_the_box_overflows():
    assert len(KDTree([[9e153, 0], [0, 9e153]]).query_radius([0, 0], np.inf)[0]) == 2
    with pytest.raises(ValueError, match=r"overflow.*corner|corner.*overflow"):
        KDTree([[1e154, 0], [0, 1e154]]).query_radius([0, 0], np.inf)


@pytest.mark.parametrize("size", [16, 32, 64, 128, 256, 512, 1024, 2048, 4096])
@pytest.mark.parametrize("m", [2, 8])
def test_sizes_at_and_around_every_block_boundary(rng, size, m):
    """It is most telling under the sanitizers."""
    for n in (size - 1, size, size + 1):
        points = rng.random((n, m))
        tree, model = KDTree(points), ref.Model(points)
        rows = [0, n // 2, n - 1]
        two = np.array([np.sort(ref.distances(points, points[row]))[:2] for row in rows])
        for workers in (1, 2):
            assert_allclose(tree.query_self(1, workers=workers)[0].ravel()[rows], two[:, 1], 1e-15)
            assert_allclose(tree.query(points, 2, workers=workers)[0][rows], two, 1e-15)
            assert_array_equal(tree.query_radius(points, 0, workers=workers).indices, np.arange(n))
            assert (tree.count_box(points, points, workers=workers) == 1).all()
        model.delete(model.insert(points + 1))
        assert tree.delete(tree.insert(points + 1)) == n
        ref.check_contents(tree, model)


@pytest.mark.parametrize("n", [10, 5000])
def test_a_result_can_be_made_read_only_and_writeable_again(rng, n):
    points = rng.random((n, 2))
    tree = KDTree(points)
    for result in (*tree.query(points, 2), tree.query_radius(points, 0.1).indices):
        result.flags.writeable = False
        result.flags.writeable = True
        result[0] = 7
        assert (result[0] == 7).all()


def test_a_few_lookups_by_id_cost_a_large_tree_no_memory(rng):
    points = rng.random((200_000, 3), np.float32)
    tree = KDTree(points)
    before = tree.stats().nbytes
    assert_array_equal(tree.points([5, 77]), points[[5, 77]])
    assert tree.delete([5]) == 1
    assert tree.stats().nbytes < 1.1 * before
    for row in range(6, 40):  # many lookups repay a directory
        assert_array_equal(tree.points([row]), points[[row]])
    assert tree.stats().nbytes > 1.5 * before
