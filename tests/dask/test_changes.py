"""Updates give the single tree's answers, and keep the tiles few, even and shallow."""

import dask.array as da
import numpy as np
import pytest
import reference as ref
from distributed_checks import check_same, files_in, same
from numpy.testing import assert_array_equal

import pkdtree
import pkdtree.dask

pytestmark = pytest.mark.resources


@pytest.mark.parametrize("seed", range(4))
def test_random_updates_and_the_lazy_results_between_them(small_tiles, seed):
    rng, points = np.random.default_rng(seed), ref.make_points("lattice", seed, 500 * seed, 3)
    tree = pkdtree.dask.KDTree(points, partitions=[None, 6][seed % 2])
    single, promised = pkdtree.KDTree(points), []
    for step in range(12):
        batch = ref.make_points(rng.choice(list(ref.SHAPES)), step, rng.choice([1, 90, 1100]), 3)
        if step % 3 < 2:
            given = da.from_array(batch, 250) if step % 3 else batch
            assert_array_equal(tree.insert(given), single.insert(batch))
        else:
            ids = rng.integers(0, single.n, rng.choice([1, single.n // 2, 3 * single.n]))
            assert tree.delete(ids) == single.delete(ids)
            promised.append((tree.query_self(2), single.query_self(2)))
        assert max(tile.size for tile in tree._layout.tiles) <= 400
    check_same(tree, single, batch[:20])
    assert tree.delete(da.ones(tree.n, dtype=bool)) == single.delete(np.ones(single.n, bool))
    check_same(tree, single, batch[:20])
    tree.close()
    for found, expected in promised:
        same(found, expected)


def test_an_update_rewrites_only_the_tiles_that_it_touches(rng, tmp_path):
    tree = pkdtree.dask.KDTree(rng.random((4000, 2)), partitions=16, folder=tmp_path)
    for update in lambda: tree.insert([0.5, 0.5]), lambda: tree.delete([17]):
        before = files_in(tmp_path)
        update()
        after = files_in(tmp_path)
        assert (len(after), len(before.items() & after.items())) == (32, 30)
    assert tree.delete([17]) == 0
    assert files_in(tmp_path) == after


def test_tiles_follow_a_sliding_window(rng, tmp_path):
    points = np.column_stack([np.arange(40_000) / 1000, rng.random(40_000)])
    tree = pkdtree.dask.KDTree(points[:8000], partitions=8, folder=tmp_path)
    for start in range(8000, 40_000, 800):
        tree.insert(points[start : start + 800])
        tree.delete(np.arange(start - 8000, start - 7200))
        assert 5 <= tree.partitions <= 16
    assert len(files_in(tmp_path)) == 2 * tree.partitions
    assert len(tree._layout.blocks) == 10
    assert_array_equal(tree.query(points[-8000:])[1], np.arange(32_000, 40_000))


@pytest.mark.parametrize("m", [1, 2])
def test_the_skeleton_stays_shallow_under_a_stream_in_time_order(rng, m):
    points = np.column_stack([np.arange(80_000.0), rng.random(80_000)])[:, :m]
    tree = pkdtree.dask.KDTree(points[:2000], partitions=64)
    for batch in np.split(points[2000:], 39):
        tree.insert(batch)
        assert 40 <= tree.partitions <= 128
        assert tree._layout.space.atlas(tree._layout.boxes).height() <= 8
    assert_array_equal(tree.query([65427.25, 0.5][:m], 2)[1], [65427, 65428])


def test_more_tiles_than_one_sieve_reaches(rng):
    points = rng.random((30_000, 2)).astype(np.float32)
    tree = pkdtree.dask.KDTree(da.from_array(points, 7000), partitions=300)
    assert tree.partitions == 300
    same(tree.query(points[:500], 4), pkdtree.KDTree(points).query(points[:500], 4))


def test_copies_of_a_point_that_fill_many_tiles_cost_linear_work(small_tiles, tmp_path, rng):
    def scratch_bytes(copies):
        points = rng.permutation(np.vstack([np.full((copies, 3), 0.5), rng.random((300, 3))]))
        with pkdtree.dask.KDTree(da.from_array(points, 1000), folder=tmp_path) as tree:
            found = tree.query_self(2)
            same(found, pkdtree.KDTree(points).query_self(2))
            return sum(path.stat().st_size for path in tmp_path.glob("*.scratch/*"))

    assert scratch_bytes(12_000) < 5 * scratch_bytes(3000)


def test_an_update_whose_input_searches_the_tree(rng):
    points = rng.random((200, 2))
    tree, single = pkdtree.dask.KDTree(points), pkdtree.KDTree(points)
    is_lonely = lambda block: tree.count_radius(block, 0.03) < 2  # noqa: E731
    mask = da.from_array(points, 100).map_blocks(
        is_lonely, drop_axis=1, meta=np.empty(0, bool), name="a"
    )
    assert tree.delete(mask) == single.delete(single.count_radius(points, 0.03) < 2) > 0
