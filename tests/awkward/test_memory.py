"""Builds, rebuilds and fits peak at a few times their input, however lopsided the splits."""

import memory
import numpy as np
import pytest
from awkward import one_hot

from pkdtree import GeoTree, KDTree, cluster, pim
from pkdtree.sklearn import NearestNeighbors

pytestmark = [
    pytest.mark.resources,
    pytest.mark.skipif(not memory.MEASURABLE, reason="reads /proc"),
]
SLACK = 16e6  # bytes: a few huge pages for each thread
TABLES = {
    "one-hot": one_hot,
    "one-hot of numbers": lambda rng, n, m: one_hot(rng, n, m) * rng.random((n, 1)),
    "fingerprints": lambda rng, n, m: (rng.random((n, m)) < 2 / m).astype(float),
    "rare categories": lambda rng, n, m: np.eye(m)[np.minimum(rng.zipf(1.3, n), m) - 1],
}
SIZES = [(400_000, 6), (200_000, 15), (100_000, 40), (15_000, 200), (80_000, 100), (10_000, 500)]


@pytest.mark.parametrize(("n", "m"), SIZES)
@pytest.mark.parametrize("table", TABLES)
def test_a_build(rng, table, n, m):
    x, trees = TABLES[table](rng, n, m), []
    peak = memory.peak_bytes(lambda: trees.append(KDTree(x, workers=2)))
    assert peak <= 3 * x.nbytes + trees[0].stats().nbytes + SLACK
    trees[0].validate()
    assert not trees[0].query(x[:50])[0].any()


@pytest.mark.parametrize(("n", "m"), SIZES)
@pytest.mark.parametrize("table", TABLES)
def test_an_insert_that_rebuilds_the_tree(rng, table, n, m):
    x = TABLES[table](rng, n, m)
    tree = KDTree(rng.random((1000, m)) - 1)
    peak = memory.peak_bytes(lambda: tree.insert(x, workers=2))
    assert peak <= 3 * x.nbytes + tree.stats().nbytes + SLACK
    tree.validate()
    assert not tree.query(x[:50])[0].any()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("n", "m"), [(20_000, 768), (100_000, 96), (120_000, 40), (1_000_000, 8)])
def test_a_cosine_fit(rng, n, m, dtype):
    x, index = rng.normal(size=(n, m)).astype(dtype), NearestNeighbors(metric="cosine", n_jobs=2)
    peak = memory.peak_bytes(lambda: index.fit(x))
    assert peak <= 3 * x.nbytes + index._tree._tree.stats().nbytes + SLACK


@pytest.mark.parametrize(("n", "modules"), [(30_000, 4), (45_000, 8), (60_000, 64)])
@pytest.mark.parametrize("change", [1, -1])
def test_a_pim_update_of_copies_in_many_steps(rng, change, n, modules):
    """The host is small, so the one leaf of all the copies is rewritten a great many times."""
    x = np.vstack([np.full((n, 2), 0.5), rng.random((n, 2))])
    machine = pim.Machine(modules, host_bytes=2**16)
    tree = KDTree(x, backend=machine, workers=1)
    stored = 8 * machine.words_stored.sum()
    update, batch = (tree.insert, x) if change > 0 else (tree.delete, np.arange(n))
    peak = memory.peak_bytes(lambda: update(batch[: n // 4], workers=1))
    # A new tree's heap grows to about three times its records, and is copied on the way.
    assert peak <= 7 * stored + SLACK
    tree.validate()
    assert tree.count_box(x[0], x[0]) == n + change * (n // 4)


def test_the_next_pim_update_frees_what_a_failed_one_took(rng):
    machine = pim.Machine(8, module_bytes=4_000_000)
    # One thread, since malloc cannot be made to release all that other threads have freed.
    tree = KDTree(rng.random((20_000, 2)), backend=machine, workers=1)
    batch = rng.random((600_000, 2))
    before = memory.resident_bytes()
    with pytest.raises(MemoryError, match="would overfill its memory"):
        tree.insert(batch, workers=1)
    tree.insert([2, 2])
    assert memory.resident_bytes() <= before + SLACK


@pytest.mark.parametrize("n", [1_500_000, 4_000_000])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_geotree_peaks_near_its_own_size(rng, n, dtype):
    (lat, lon), trees = (90 * rng.random((2, n))).astype(dtype), []
    assert memory.peak_bytes(lambda: trees.append(GeoTree(lat, lon, workers=2))) <= 45 * n + SLACK
    trees[0]._tree.validate()
    assert (trees[0].query(lat[::1000], lon[::1000])[0] == 0).all()


def test_a_geotree_of_many_copies_of_one_place():
    tree = GeoTree(np.full(1_100_000, 90), 0)
    assert tree.count_radius(90, 5, 0) == len(tree) == 1_100_000


@pytest.mark.parametrize("eps", [0.002, 0.008])
def test_periodic_dbscan_in_float32(rng, eps):
    x = rng.random((3_000_000, 3), np.float32)
    fit = cluster.DBSCAN(eps, boxsize=1, n_jobs=2).fit
    assert memory.peak_bytes(lambda: fit(x)) <= 60 * len(x) + SLACK
