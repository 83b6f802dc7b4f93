"""The PIM-kd-tree paper's claims, as counts. They are deterministic, so they can be tests."""

import functools
import itertools

import datasets
import numpy as np
import pytest
import reference as ref

from pkdtree import KDTree, pim
from pkdtree.cluster import DBSCAN, DensityPeaks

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


@pytest.mark.parametrize(("modules", "n"), [(64, 100_000), (256, 300_000)])
def test_any_number_and_width_of_hot_spots_stays_balanced(modules, n):
    points, batch = datasets.uniform(n, 3), modules * int(np.log2(modules)) ** 2

    def costs(machine, tree, queries):
        tree.query(queries, 10)
        nearest = machine.last
        tree.query_radius(queries, (2.4 / n) ** (1 / 3))  # about ten hits
        return nearest, machine.last

    built, plain = (
        (machine, KDTree(points, backend=machine))
        for machine in (pim.Machine(modules), pim.Machine(modules, push_pull=False))
    )
    uniform = costs(*built, datasets.uniform(batch, 3, 1))
    for spots, width in itertools.product((1, 30, modules // 2, 2 * modules), (1e-5, 0.01, 0.04)):
        skewed = costs(*built, datasets.blobs(batch, 3, spots, width, 1))
        for cost, even in zip(skewed, uniform, strict=True):
            assert cost.communication_time <= 2.5 * even.communication_time
            assert cost.pim_time <= 2.5 * even.pim_time
    # Uniform queries are still answered by the modules.
    for cost, pushed in zip(uniform, costs(*plain, datasets.uniform(batch, 3, 1)), strict=True):
        assert cost.pim_work >= 0.8 * pushed.pim_work


@pytest.mark.parametrize(("modules", "n", "most"), [(64, 100_000, 14), (256, 300_000, 13)])
def test_what_a_hot_spot_costs_the_host(modules, n, most):
    """The centre is the dearest place: the top splits meet there, so searches climb to the root."""
    machine, batch = pim.Machine(modules), modules * int(np.log2(modules)) ** 2
    tree = KDTree(datasets.uniform(n, 3), backend=machine)
    queries = datasets.uniform(batch, 3, 1)
    tree.query(queries, 10)
    even, host = machine.last, {}
    for spot in itertools.product((0.5, 0.3, 0.25, 0), (0, 0.01, 0.1, 0.3)):
        tree.query(spot[0] + spot[1] * (queries - 0.5), 10)
        assert machine.last.communication_time <= even.communication_time
        assert machine.last.pim_time <= even.pim_time
        host[spot] = machine.last.cpu_work
    assert (most - 1) * even.cpu_work < host[0.5, 0] == max(host.values()) <= most * even.cpu_work
    assert host[0.5, 0] <= 2.5 * (even.cpu_work + even.pim_work)
    assert host[0.3, 0] <= 7 * even.cpu_work


@pytest.mark.parametrize("shift", [0.25, 0])
@pytest.mark.parametrize(("modules", "leafsize"), [(256, 4), (64, 8), (1024, 32)])
def test_caches_come_back_after_updates(rng, modules, leafsize, shift):
    def fresh_words(points, queries):
        fresh = pim.Machine(modules, push_pull=False)
        return search_cost(fresh, KDTree(points, leafsize, backend=fresh), queries).words

    frames = [rng.random((10_000, 3)) * [0.25, 1, 1] + [shift * i, 0, 0] for i in range(10)]
    machine = pim.Machine(modules, push_pull=False)
    tree = KDTree(np.vstack(frames[:4]), leafsize, backend=machine)
    for step, frame in enumerate(frames[4:]):
        tree.insert(frame)
        tree.delete(np.arange(10_000) + 10_000 * step)
        window = np.vstack(frames[step + 1 : step + 5])
        queries = window[::10]
        assert search_cost(machine, tree, queries).words <= 1.3 * fresh_words(window, queries)
    clump = window[0] + 0.01 * rng.random((2000, 3))
    tree.insert(clump)
    expected = fresh_words(np.vstack([window, clump]), clump)
    assert search_cost(machine, tree, clump).words <= 1.3 * expected
    tree.validate()


def test_pulling_by_load_and_building_late_caches_cost_little(rng):
    """Without them, a query costs the host 70 steps, and a point of the window 399 words."""
    machine, tree = shared(300_000, None)
    tree.query(QUERIES, 10)
    assert machine.last.cpu_work <= 1.1 * 70 * len(QUERIES)
    frames = [(rng.random((25_000, 3)) + [i, 0, 0]) / [4, 1, 1] for i in range(10)]  # noqa: RUF005
    machine = pim.Machine(P, push_pull=False)
    tree, built = KDTree(np.vstack(frames[:4]), 4, backend=machine), machine.total
    for step, frame in enumerate(frames[4:]):
        tree.insert(frame)
        tree.delete(np.arange(25_000) + 25_000 * step)
    assert (machine.total - built).words <= 1.25 * 399 * 6 * 25_000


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


@pytest.mark.parametrize(("modules", "n"), [(64, 100_000), (256, 300_000)])
def test_a_batch_of_copies_costs_its_module_one_word_and_one_step_each(modules, n):
    points, size = datasets.uniform(n, 3), modules * int(np.log2(modules)) ** 2

    def costs(batch):
        machine = pim.Machine(modules)
        tree = KDTree(points, backend=machine)
        ids = tree.insert(batch)
        yield machine.last
        tree.delete(ids)
        yield machine.last
        tree.insert(batch)
        tree.insert(batch)  # these copies find their leaf already there
        yield machine.last
        tree.validate()

    copies, uniform = np.full((size, 3), 0.5), datasets.uniform(size, 3, 1)
    for cost, even in zip(costs(copies), costs(uniform), strict=True):
        assert cost.communication_time <= even.communication_time + size
        assert cost.pim_time <= even.pim_time + size
        assert cost.cpu_work <= 2 * even.cpu_work


def test_a_long_list_of_neighbors_is_not_sorted_after_every_leaf():
    machine = pim.Machine(1)
    tree = KDTree(QUERIES, backend=machine)
    found = tree.query(QUERIES[:3], 5000, distance_upper_bound=2)
    np.testing.assert_equal(found, KDTree(QUERIES).query(QUERIES[:3], 5000))
    assert machine.last.pim_work <= 150 * 3 * 5000


def test_many_reports_of_one_heavy_leaf_send_it_once():
    machine, same = pim.Machine(16), np.full((5000, 3), 0.5)
    tree = KDTree(np.vstack([same, QUERIES]), backend=machine)
    hits = tree.query_radius(same[:500], 0)
    assert (hits.indices.reshape(500, -1) == np.arange(5000)).all()
    assert machine.last.communication_time < 2 * len(same)


@pytest.mark.parametrize("host_bytes", [0, 2000, 50_000])
def test_the_host_keeps_no_more_than_it_may(host_bytes):
    machine, tree = build(20_000, 8, host_bytes=host_bytes)
    queries = 0.3 * QUERIES
    assert (tree.query(queries, 3)[1] == KDTree(tree.data).query(queries, 3)[1]).all()
    assert host_bytes / 4 <= 8 * machine.last.host_words <= host_bytes


@pytest.mark.parametrize("shape", ["uniform", "skewed", "lattice", "mostly one point"])
@pytest.mark.parametrize(
    ("modules", "leafsize", "host_bytes", "options"),
    [
        (16, 32, 200_000, {}),
        (32, 8, 300_000, {}),
        (8, 1, 150_000, {"counters": "exact"}),
        (16, 8, 400_000, {"chunk": 3, "cached_groups": 1}),
    ],
)
def test_builds_and_updates_fit_the_host_in_more_rounds(
    shape, modules, leafsize, host_bytes, options
):
    points, more = (ref.make_points(shape, seed, 10_000, 3) for seed in (0, 1))
    calls = [
        lambda tree: tree.insert(more[:2500]),
        lambda tree: tree.insert(more + 1),  # unbalances the root
        lambda tree: tree.insert(0.3 + 1e-9 * QUERIES[:5000]),  # all go to one leaf
        lambda tree: tree.move(np.arange(3000), more[:3000] - 1),
        lambda tree: tree.delete(np.arange(5000, 23_000)),
    ]
    rounds = []
    for room in (host_bytes, 10**10):
        machine = pim.Machine(modules, host_bytes=room, **options)
        tree, expected = KDTree(points, leafsize, backend=machine), KDTree(points)
        for call in calls:
            call(tree), call(expected)
            tree.validate()
        assert 8 * machine.total.host_words <= room
        rounds.append(machine.total.rounds)
        np.testing.assert_equal(tree.query(QUERIES[:200], 3), expected.query(QUERIES[:200], 3))
    assert 8 * machine.total.host_words > host_bytes or shape == "lattice"
    assert rounds[0] > 2 * rounds[1]


def test_a_small_host_builds_any_number_of_points_and_takes_an_ordered_batch_cheaply():
    machine = pim.Machine(16, host_bytes=100_000)
    KDTree(datasets.uniform(60_000, 3), 1, backend=machine)
    assert 8 * machine.last.host_words <= 100_000
    words = []
    for room in (0, None):
        machine = pim.Machine(16, host_bytes=room)
        KDTree(QUERIES[:3000], 4, backend=machine).insert(1 + np.sort(QUERIES[:8000], axis=0))
        words.append(machine.last.words)
    assert words[0] <= 10 * words[1]


@pytest.mark.parametrize("eps", [0.01, 0.1, 0.5, 2])
@pytest.mark.parametrize("modules", [64, 1024])
def test_dbscan_of_heavy_cells_leaves_the_host_little_work(modules, eps):
    points, machine = datasets.uniform(200_000, 2), pim.Machine(modules)
    points[points[:, 0] > 0.5, 0] += 1.01 * eps  # two clusters, whose cells nearly touch
    labels = DBSCAN(eps, backend=machine).fit_predict(points)
    np.testing.assert_array_equal(labels, DBSCAN(eps).fit_predict(points))
    assert machine.last.cpu_work <= 100 * len(points)
    assert machine.last.words <= 100 * len(points)


def test_a_large_range_report_costs_the_host_a_few_steps_a_hit():
    machine, tree = shared(200_000, 8)
    for side in (0.1, 0.5, 1):
        hits = tree.query_box(QUERIES[:20] * (1 - side), QUERIES[:20] * (1 - side) + side)
        assert all((np.diff(row) > 0).all() for row in hits)
        assert machine.last.cpu_work <= 5 * len(hits.indices)


def test_seconds_count_the_host_and_imbalance():
    machine, tree = shared(200_000, 8)
    seconds = {}
    for name, queries in (("uniform", QUERIES), ("hot", HOT_SPOT)):
        tree.query(queries, 10)
        seconds[name] = machine.last.seconds()
    assert seconds["hot"].host > seconds["hot"].transfers + seconds["hot"].modules
    assert seconds["uniform"].total < 10 * seconds["hot"].total
    unbalanced, tree = shared(200_000, 8, push_pull=False)
    tree.query(HOT_SPOT, 10)
    assert unbalanced.last.seconds().transfers > 10 * seconds["uniform"].transfers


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
