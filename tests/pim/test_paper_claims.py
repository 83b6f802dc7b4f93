"""The PIM-kd-tree paper's claims, as counts. They are deterministic, so they can be tests."""

import functools

import numpy as np
import pytest

from pkdtree import KDTree, pim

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
    baseline, tree = shared(200_000, 8, placement="subtree", push_pull=False)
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
        tree.insert(QUERIES[:2000])
        words[counters] = machine.last.words
    assert 8 * words["approximate"] < rebuild
    assert words["approximate"] < 0.8 * words["exact"]


def test_approximate_counters_keep_the_tree_low_and_the_counts_exact(rng):
    _, tree = build(5000, 8)
    for step in range(40):
        tree.insert(rng.random((1000, 3)) + step)
        tree.delete(np.arange(500 * step, 500 * step + 500))
    tree.validate()
    assert tree.stats().height <= 2 * np.log2(len(tree) / 8)
    assert tree.count_box([-1] * 3, [99] * 3) == len(tree) == 25_000
