"""The evaluation of the Pkd-tree paper (Men, Shen, Gu and Sun), beside the peers that can do it.

`python3 dev.py paper` runs this file, and paper_plots.py draws what it has measured.
"""

import copy
from functools import cache, lru_cache, partial

import datasets
import numpy as np
import psutil
import pytest
from libraries import (
    BUILDERS,
    DYNAMIC,
    LIBRARIES,
    OURS,
    SEARCHERS,
    THREADS,
    check_nearest,
    check_reports,
    cube_reports,
    cube_trees,
    growing_flannrust,
)
from numpy.testing import assert_array_equal
from timing import Prepared

from pkdtree import KDTree

# The paper has 10M points for each core. Several libraries' trees must fit in memory at once.
N = min(250_000 * THREADS, psutil.virtual_memory().total // 4000 // 100_000 * 100_000)
KINDS = {"uniform": datasets.uniform, "Varden": datasets.varden}
EACH_KIND = pytest.mark.parametrize("kind", KINDS)


@pytest.fixture
def plot(benchmark, compare):
    """As `compare`, for the point at `x` in one panel of a figure."""

    def run(figure, panel, x, jobs, per=1):
        benchmark.extra_info.update(figure=figure, panel=panel, x=x, per=per, points=N)
        return compare(f"{panel}, {figure} {x:g}", jobs.pop(OURS), seconds=0.2, **jobs)

    return run


@lru_cache(2)
def stored_and_new(kind, m):
    """Two halves of one shuffled set, so that both have the same clusters."""
    return np.split(KINDS[kind](2 * N, m), 2)


@lru_cache(1)
def searchers(kind, m):
    return {who: LIBRARIES[who].build(stored_and_new(kind, m)[0]) for who in SEARCHERS}


@lru_cache(1)
def range_trees(kind, m):
    return cube_trees(stored_and_new(kind, m)[0])


def in_batches(points, percent):
    """Small batches are timed in a run of up to 100, so that rare costly ones are counted."""
    size = round(N * percent / 100)
    count = int(np.clip(1 / percent, 1, 100))
    return np.split(points[: count * size], count)


def rebuilding(points, batches):
    """A static peer must build anew after each batch, which only a single batch can repay."""
    builders = ["pykdtree/64", "flannrust/64"] if len(batches) == 1 else []
    return {f"{who}, rebuilding": partial(LIBRARIES[who].build, points) for who in builders}


def time_inserts(plot, figure, x, kind, m, percent):
    points, new = stored_and_new(kind, m)
    batches = in_batches(new, percent)

    def ours(tree):
        return tree, [tree.insert(batch, workers=THREADS) for batch in batches]

    def theirs(tree):
        return tree, [tree.add_points(batch) for batch in batches]

    jobs = {
        OURS: Prepared(partial(KDTree, points), ours),
        DYNAMIC: Prepared(partial(growing_flannrust, points, sum(map(len, batches))), theirs),
        **rebuilding(np.vstack([points, *batches]), batches),
    }
    results = plot(figure, f"insert, {kind}", x, jobs, len(batches))
    for tree, _ in (results[OURS], results[DYNAMIC]):
        assert tree.query(batches[-1][-1:])[1].item() == N + len(batches) * len(batches[0]) - 1


def time_deletes(plot, figure, x, kind, m, percent):
    """By coordinates, as in the paper. The peer looks up each id, and marks it as deleted."""
    points = stored_and_new(kind, m)[0]
    batches = in_batches(points, percent)
    count = len(batches) * len(batches[0])

    def ours(tree):
        for batch in batches:
            tree.delete_points(batch, workers=THREADS)
        return len(tree), tree

    def theirs(tree):
        for batch in batches:
            for found in tree.query(batch, workers=THREADS)[1].ravel().tolist():
                tree.remove_point(found)
        return tree.n_active, tree

    jobs = {
        OURS: Prepared(partial(KDTree, points), ours),
        DYNAMIC: Prepared(partial(LIBRARIES[DYNAMIC].build, points), theirs),
        **(rebuilding(points[count:], batches) if count < N else {}),
    }
    results = plot(figure, f"delete, {kind}", x, jobs, len(batches))
    assert results[OURS][0] == results[DYNAMIC][0] == N - count
    assert_array_equal(results[OURS][1].ids, np.arange(count, N))


def time_nearest(plot, figure, panel, x, trees, points, queries, k):
    jobs = {who: partial(LIBRARIES[who].query, tree, queries, k) for who, tree in trees.items()}
    check_nearest(points, queries, k, plot(figure, panel, x, jobs, len(queries)))


def cubes(kind, m, size):
    """The centres and half sides of cubes that each hold `size` points."""
    points, new = stored_and_new(kind, m)
    centers = new[: int(np.clip(1_000_000 // size // m**2 * 9, 10, 20_000 // m))]
    reach = KDTree(points).query(centers, [size, size + 1], p=np.inf)[0]
    return centers, reach.mean(axis=1)


def time_reports(plot, figure, x, kind, m, size):
    centers, half_sides = cubes(kind, m, size)
    jobs = cube_reports(range_trees(kind, m), centers, half_sides)
    results = plot(figure, f"range report, {kind}", x, jobs, len(centers))
    assert_array_equal(results[OURS].counts, size)
    check_reports(results)


@pytest.mark.parametrize("percent", [0.001, 0.01, 0.1, 1, 10, 100])
@pytest.mark.parametrize("update", [time_inserts, time_deletes])
@EACH_KIND
def test_updates_by_batch_size(plot, kind, update, percent):
    """Figure 3."""
    update(plot, "batch %", percent, kind, 3, percent)


@pytest.mark.parametrize("size", [1, 10, 100, 1000, 10_000, 100_000])
@pytest.mark.parametrize("wanted", ["report", "count"])
@EACH_KIND
def test_ranges_by_output_size(plot, kind, wanted, size):
    """Figure 5. Of the peers, SciPy and scikit-learn can count without listing."""
    if wanted == "report":
        return time_reports(plot, "output size", size, kind, 3, size)
    trees, (centers, half_sides) = range_trees(kind, 3), cubes(kind, 3, size)
    lo, hi = centers - half_sides[:, None], centers + half_sides[:, None]
    count = partial(trees["scipy/24"].query_ball_point, workers=THREADS, return_length=True)
    jobs = {
        OURS: partial(trees[OURS].count_box, lo, hi, workers=THREADS),
        "scipy/24": partial(count, centers, half_sides, np.inf),
        "scikit-learn": partial(
            trees["scikit-learn"].query_radius, centers, half_sides, count_only=True
        ),
    }
    for counts in plot("output size", f"range count, {kind}", size, jobs, len(centers)).values():
        assert_array_equal(counts, size)
    return None


@pytest.mark.parametrize("k", [1, 10, 100])
@pytest.mark.parametrize("asked", KINDS)
@EACH_KIND
def test_queries_from_another_distribution(plot, kind, asked, k):
    """Table 8. Uniform queries among Varden points are slow for some peers, so there are few."""
    queries = stored_and_new(asked, 3)[1][: N // (100 if kind == asked else 500)]
    panel = f"{kind} points, {asked} queries"
    time_nearest(plot, "k", panel, k, searchers(kind, 3), stored_and_new(kind, 3)[0], queries, k)


@pytest.mark.parametrize("operation", ["build", "insert", "delete", "10-NN", "range report"])
@pytest.mark.parametrize("m", [2, 3, 5, 9])
@EACH_KIND
def test_operations_by_dimension(plot, kind, m, operation):
    """Table 3: batches of 1%, and ranges that hold 1,000 points."""
    points, new = stored_and_new(kind, m)
    if operation == "build":
        jobs = {who: partial(LIBRARIES[who].build, points) for who in BUILDERS}
        built = plot("dimensions", f"build, {kind}", m, jobs)
        found = {who: LIBRARIES[who].query(tree, new[:4], 3) for who, tree in built.items()}
        check_nearest(points, new[:4], 3, found)
    elif operation == "10-NN":
        queries = new[: N // 10 // m**2]
        time_nearest(
            plot, "dimensions", f"10-NN, {kind}", m, searchers(kind, m), points, queries, 10
        )
    elif operation == "range report":
        time_reports(plot, "dimensions", m, kind, m, 1000)
    else:
        (time_inserts if operation == "insert" else time_deletes)(plot, "dimensions", m, kind, m, 1)


ALPHAS = pytest.mark.parametrize("alpha", [0.03, 0.1, 0.2, 0.3, 0.4, 0.45, 0.49, 0.5])
USUAL_ALPHA = 0.3  # the peer has no such setting, and is timed beside this one


@cache
def stream():
    """The paper's Type I: Varden in the order of its random walk, in 200 batches."""
    return np.split(datasets.varden(N, 3, shuffled=False), 200)


def grown(alpha, batches):
    tree = KDTree(np.empty((0, 3)), alpha=alpha)
    for batch in batches:
        tree.insert(batch, workers=THREADS)
    return tree


def grown_peer():
    tree = growing_flannrust(stream()[0], N)
    for batch in stream()[1:]:
        tree.add_points(batch)
    return tree


@ALPHAS
def test_updates_by_alpha(plot, benchmark, alpha):
    """Figure 9."""
    points = np.vstack(stream())
    jobs = {OURS: partial(grown, alpha, stream()), "our single build": partial(KDTree, points)}
    if alpha == USUAL_ALPHA:
        jobs[DYNAMIC] = grown_peer
    results = plot("alpha", "200 inserts", alpha, jobs)
    tree = results[OURS]
    benchmark.extra_info["rebuilt"] = tree.stats().points_rebuilt / N
    assert_array_equal(tree.data, points)
    for each in results.values():
        assert each.query(points[-1:])[1].item() == N - 1


@ALPHAS
def test_queries_by_alpha(plot, alpha):
    """Figure 9: uniform queries, after a quarter, a half, three quarters and all of the inserts."""
    queries, trees = datasets.uniform(N // 100, 3), [grown(alpha, [])]
    for batches in np.split(np.array(stream()), 4):
        trees.append(copy.deepcopy(trees[-1]))
        for batch in batches:
            trees[-1].insert(batch, workers=THREADS)

    def search(trees):
        return [tree.query(queries, workers=THREADS)[1] for tree in trees]

    fresh = [KDTree(tree.data) for tree in trees[1:]]
    jobs = {OURS: partial(search, trees[1:]), "our fresh trees": partial(search, fresh)}
    assert_array_equal(*plot("alpha", "1-NN on the way", alpha, jobs, 4 * len(queries)).values())


class Window:
    """Slides along Varden's random walk. Each step replaces a tenth of the points in it."""

    STEP, STEPS = N // 100, 300

    def __init__(self):
        self.points = datasets.varden(self.STEP * (self.STEPS + 10), 3, shuffled=False)
        self.steps = 0
        peer = growing_flannrust(self.live(), len(self.points))
        self.trees = {OURS: KDTree(self.live()), DYNAMIC: peer}

    def live(self):
        return self.points[self.steps * self.STEP : (self.steps + 10) * self.STEP]

    def advance_to(self, steps):
        while self.steps < steps:
            oldest = range(self.steps * self.STEP, (self.steps + 1) * self.STEP)
            self.steps += 1
            self.trees[OURS].insert(self.live()[-self.STEP :])
            self.trees[OURS].delete(oldest)
            self.trees[DYNAMIC].add_points(self.live()[-self.STEP :])
            for old in oldest:
                self.trees[DYNAMIC].remove_point(old)


@pytest.fixture(scope="module")
def window():
    return Window()


@pytest.mark.parametrize("steps", [0, 3, 10, 30, 100, 200, Window.STEPS])
def test_queries_in_a_sliding_window(plot, window, steps):
    window.advance_to(steps)
    points = window.live()
    queries = np.random.default_rng(0).choice(points, len(points) // 10) + 1e-5
    trees = {**window.trees, "flannrust/16": LIBRARIES["flannrust/16"].build(points)}
    jobs = {who: partial(LIBRARIES[who].query, tree, queries, 10) for who, tree in trees.items()}
    jobs["our fresh tree"] = partial(LIBRARIES[OURS].query, KDTree(points), queries, 10)
    results = plot("steps", "10-NN in a sliding window", steps, jobs, len(queries))
    assert_array_equal(results.pop("our fresh tree"), results[OURS])
    check_nearest(points, queries, 10, results)
