"""The PIM-kd-tree paper's claims, as counts. They are deterministic, so they can be tests."""

import functools

import numpy as np
import pytest
import reference as ref

from pkdtree import KDTree, pim
from pkdtree.cluster import DensityPeaks

P = 256
QUERIES = np.random.default_rng(1).random((20_000, 3))
HOT_SPOT = 0.3 + 1e-6 * QUERIES
SIZES = (20_000, 200_000)
LEAF_SIZES = pytest.mark.parametrize("leafsize", [4, 8])


def build(n, leafsize, **options):
    machine = pim.Machine(P, **options)
    return machine, KDTree(np.random.default_rng(0).random((n, 3)), leafsize, backend=machine)


shared = functools.lru_cache(4)(build)


def search_cost(machine, tree, queries):
    pim.leaf_search(tree, queries)
    return machine.last


@LEAF_SIZES
def test_words_per_leaf_search_stay_flat_and_beat_plain_hashing(leafsize):
    words = [search_cost(*shared(n, leafsize), QUERIES).words for n in SIZES]
    assert max(words) <= 1.5 * min(words)
    for n, cached in zip(SIZES, words, strict=True):
        plain = build(n, leafsize, cached_groups=0, push_pull=False)
        assert 3 * cached <= search_cost(*plain, QUERIES).words


@pytest.mark.parametrize(
    "search", [pim.leaf_search, lambda tree, x: tree.query(x, 10)], ids=["leaf", "knn"]
)
def test_a_hot_spot_stays_balanced(search):
    machine, tree = shared(200_000, 8)
    search(tree, HOT_SPOT)
    assert machine.last.communication_time <= 4 * machine.last.words / P
    baseline, tree = shared(200_000, 8, push_pull=False)
    search(tree, HOT_SPOT)
    assert 10 * machine.last.communication_time <= baseline.last.communication_time


@LEAF_SIZES
def test_space_is_linear_and_even(leafsize):
    stored = [shared(n, leafsize)[0].words_stored for n in SIZES]
    assert stored[1].sum() / SIZES[1] == pytest.approx(stored[0].sum() / SIZES[0], rel=0.2)
    assert all(words.max() <= 2 * words.mean() for words in stored)


def test_each_cached_group_trades_space_for_words():
    trees = [build(50_000, 2, cached_groups=groups, push_pull=False) for groups in range(4)]
    assert (np.diff([machine.words_stored.sum() for machine, _ in trees]) > 0).all()
    assert (np.diff([search_cost(*pair, QUERIES).words for pair in trees]) < 0).all()


def test_a_small_insert_moves_little_and_approximate_counters_less():
    words = {}
    for counters in ("approximate", "exact"):
        machine, tree = build(200_000, 8, counters=counters)
        rebuild = machine.last.words
        for count in (2000, 200):
            tree.insert(QUERIES[count : 2 * count])
            words[counters, count] = machine.last.words
    assert 8 * words["approximate", 2000] < rebuild
    # The larger the batch, the more points share each write of an exact counter.
    assert words["approximate", 2000] < words["exact", 2000]
    assert words["approximate", 200] < 0.8 * words["exact", 200]


def test_words_at_the_default_leaf_size():
    machine, tree = build(300_000, None)
    assert machine.words_stored.sum() <= 22 * 300_000
    tree.query(QUERIES, 10)
    assert machine.last.words <= 150 * len(QUERIES)
    everything = [-1] * 3, [2] * 3
    tree.count_box(*everything)
    before = machine.last.words
    tree.insert(QUERIES[:3000])
    assert machine.last.words <= 250 * 3000
    assert tree.count_box(*everything) == 303_000
    assert machine.last.words <= 2 * before


def test_chunks_trade_space_for_communication():
    trees = [build(100_000, 4, chunk=chunk, push_pull=False) for chunk in (1, 4, 16)]
    assert (np.diff([machine.words_stored.sum() for machine, _ in trees]) < 0).all()
    for _, tree in trees:
        assert (tree.query(QUERIES[:99], 3)[1] == trees[0][1].query(QUERIES[:99], 3)[1]).all()
    plain = [build(50_000, 4, chunk=chunk, cached_groups=0, push_pull=False) for chunk in (1, 16)]
    assert search_cost(*plain[1], QUERIES).words < search_cost(*plain[0], QUERIES).words / 2


@pytest.mark.parametrize("others", [0, 5000])
def test_the_cost_of_a_heavy_leaf_follows_the_batch(others):
    machine, same = pim.Machine(4), np.full((100_000, 3), 0.5)
    tree = KDTree(np.vstack([same, QUERIES[:others]]), backend=machine)
    for call in (
        lambda: tree.insert(same[:33]),
        lambda: tree.insert(same[:33] + 1e-9 * QUERIES[:33]),
        lambda: tree.query(same[:17], 3),
        lambda: tree.query(same[:300]),
        lambda: tree.count_box(same[:300], same[:300]),
        lambda: tree.delete_points(same[:5]),
        lambda: tree.move([50, 60], QUERIES[:2]),
    ):
        call()
        assert machine.last.words < 10_000
    tree.validate()
    assert (tree.query_radius(same[:140], 0).counts == 100_026).all()


@pytest.mark.parametrize("host_bytes", [0, 2000, 50_000])
def test_the_host_keeps_no_more_than_it_may(host_bytes):
    machine, tree = build(20_000, 8, host_bytes=host_bytes)
    queries = 0.3 * QUERIES
    assert (tree.query(queries, 3)[1] == KDTree(tree.data).query(queries, 3)[1]).all()
    assert host_bytes / 4 <= 8 * machine.last.host_words <= host_bytes


def test_the_modules_do_most_of_the_work():
    machine, tree = shared(20_000, None)
    for call in (
        lambda: tree.query_self(10),
        lambda: DensityPeaks(0.05, n_clusters=3, backend=machine).fit(QUERIES),
    ):
        call()
        assert machine.last.cpu_work < machine.last.pim_work / 2
    assert list(machine.last.phases) == ["density", "dependent points", "connected components"]


def test_approximate_counters_keep_the_tree_low_and_the_counts_exact(rng):
    _, tree = build(5000, 8)
    for step in range(40):
        tree.insert(rng.random((1000, 3)) + step)
        tree.delete(np.arange(500 * step, 500 * step + 500))
        assert tree.stats().max_imbalance <= ref.pim_imbalance_bound(0.3) < 0.345
    tree.validate()
    assert tree.stats().height <= 2 * np.log2(len(tree) / 8)
    assert tree.count_box([-1] * 3, [99] * 3) == len(tree) == 25_000
