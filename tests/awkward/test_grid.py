"""Every bulk operation, under each family of metric, on each awkward shape at two sizes.

Ten times the points may cost only a little more work for each point, and memory is held to a
few copies of them. The work is counted, not timed. PKDTREE_GRID_POINTS sets the larger size.
"""

import os
from functools import cache

import memory
import numpy as np
import pytest
import reference as ref
import replay
from awkward import SHAPES

from pkdtree import KDTree, RTree, cluster, neighbor_list
from pkdtree.sklearn import BallTree, NearestNeighbors

pytestmark = pytest.mark.resources
LARGE = int(os.environ.get("PKDTREE_GRID_POINTS", "15000"))
SMALL = LARGE // 10
NORMS = {"euclidean": 2, "manhattan": 1, "chebyshev": np.inf, "cubic": 3}
METRICS = [*NORMS, "weighted", "cosine"]


@cache
def points_of(shape, n):
    return SHAPES[shape](np.random.default_rng(0), n)


def named(metric, x):
    """The metric as an estimator takes it."""
    if metric == "cosine":
        return {"metric": metric}
    weights = {"w": np.linspace(0.3, 3, x.shape[1])} if metric == "weighted" else {}
    return {"metric": "minkowski", "metric_params": {"p": NORMS.get(metric, 2), **weights}}


def estimator(kind, metric, x, *arguments, **options):
    return kind(*arguments, p=None, **named(metric, x), **options)


def reach(metric, x):
    """A radius that holds about five distinct points, or else only the copies of one."""
    distances = estimator(NearestNeighbors, metric, x).fit(x).kneighbors(x[:: len(x) // 50])[0]
    return max(float(np.quantile(distances[:, -1], 0.2)), 1e-30)


def pairs_in_a_slab(x, kind="plain"):
    distinct = np.unique(x, axis=0)
    cutoff = np.quantile(KDTree(distinct).query_self(1)[0], 0.01)
    options = {"cell": [np.ptp(distinct[:, 0]) + 3 * cutoff, 0], "periodic": [True, False]}
    if kind == "other":
        options["other"] = distinct[::50]
    if kind == "batch":
        options["batch"] = np.arange(len(distinct)) // 700
    if kind == "skin":
        options["previous"] = neighbor_list(distinct, cutoff, skin=cutoff / 5, **options)
    return neighbor_list(distinct, cutoff, **options).i


def slide(x):
    tree = KDTree(x[: len(x) // 2])
    for step, batch in enumerate(np.array_split(x[len(x) // 2 :], 10)):
        tree.insert(batch)
        tree.delete(np.arange(len(batch)) + step * len(batch))
    tree.move(tree.ids[::10], x[: len(tree)][::10])
    tree.delete_points(x[::3])
    tree.delete_box(*np.quantile(x, [0.1, 0.9], axis=0), outside=True)


# Each takes the points, the metric and a radius.
ANY_METRIC = {
    "kneighbors": lambda x, m, r: estimator(NearestNeighbors, m, x).fit(x).kneighbors(),
    "DBSCAN": lambda x, m, r: estimator(cluster.DBSCAN, m, x, r).fit(x),
    "HDBSCAN": lambda x, m, r: cluster.HDBSCAN(15, **named(m, x)).fit(x),
}
ANY_NORM = {
    "spanning tree": lambda x, m, r: cluster.spanning_tree(x, p=NORMS[m]),
    "counts": lambda x, m, r: KDTree(x).count_radius(x, r, p=NORMS[m]),
    "pair counts": lambda x, m, r: (t := KDTree(x)).count_neighbors(t, [r / 2, r], NORMS[m]),
}
EUCLIDEAN = {
    "build": lambda x, m, r: KDTree(x),
    "updates": lambda x, m, r: slide(x),
    "radius": lambda x, m, r: KDTree(x).query_radius(x, r, max_neighbors=20),
    "pairs": lambda x, m, r: KDTree(np.unique(x, axis=0)).query_pairs(r, output_type="ndarray"),
    "boxes": lambda x, m, r: KDTree(x).count_box(x - r, x + r),
    "kernel sums": lambda x, m, r: BallTree(x).kernel_density(x, r, "linear", return_log=True),
    "density peaks": lambda x, m, r: cluster.DensityPeaks(r, n_clusters=3).fit(x),
    "nearest boxes": lambda x, m, r: RTree(x, x).query(x + np.eye(x.shape[1])[0] * r / 3, 3),
    "principal axes": lambda x, m, r: KDTree(x[:, -3:]).principal_axes(k=20),
    "thin": lambda x, m, r: KDTree(x).thin(r),
    "farthest points": lambda x, m, r: KDTree(x).farthest_points(len(x) // 2),
    "neighbor list": lambda x, m, r: pairs_in_a_slab(x[:, -2:]),
    "list of two sets": lambda x, m, r: pairs_in_a_slab(x[:, -2:], "other"),
    "list of a batch": lambda x, m, r: pairs_in_a_slab(x[:, -2:], "batch"),
    "list with a skin": lambda x, m, r: pairs_in_a_slab(x[:, -2:], "skin"),
}
OPERATIONS = ANY_METRIC | ANY_NORM | EUCLIDEAN
CASES = [(name, metric) for name in ANY_METRIC for metric in METRICS]
CASES += [(name, metric) for name in ANY_NORM for metric in NORMS]
CASES += [(name, "euclidean") for name in EUCLIDEAN]


@cache
def reach_of(metric, shape, n):
    return reach(metric, points_of(shape, n))


def job(name, metric, shape, n):
    x, r = points_of(shape, n), reach_of(metric, shape, n)
    return lambda: OPERATIONS[name](x, metric, r)


def work_of(call):
    """The points that searches have measured, and that builds and updates have handled."""
    with ref.counted() as work:
        trace = replay.record(call, 1)
    return (
        work["measured"]
        + work["filtered"]
        + work["in_balls"]
        + trace.work(lambda task: task.points)
    )


def most_growth(name, metric, shape):
    """Of the work, for ten times the points: n log n gives 13, and a quadratic cost 100."""
    # The manual's limits explain these.
    if (metric, shape) == ("manhattan", "diagonal lines") and name in ("HDBSCAN", "spanning tree"):
        return 110
    if name == "nearest boxes" and shape in ("timestamps", "mostly zero"):
        return 70
    if name in ("neighbor list", "list of two sets", "list with a skin") and shape in (
        "fill values",
        "one outlier",
    ):
        return 110
    return 30


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("name", "metric"), CASES)
def test_work_stays_near_linear(name, metric, shape):
    small, large = (work_of(job(name, metric, shape, n)) for n in (SMALL, LARGE))
    # On some shapes the answer itself is quadratic.
    listing = 5 * len(job(name, metric, shape, LARGE)()) if name == "pairs" else 0
    # A shape of a few distinct points costs so little that its ratio means nothing.
    assert 0 < large <= max(most_growth(name, metric, shape) * small, 200 * LARGE, listing)


@pytest.mark.skipif(not memory.MEASURABLE, reason="reads /proc")
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("name", "metric"), CASES)
def test_memory_stays_linear(name, metric, shape):
    call, results = job(name, metric, shape, LARGE), []
    peak = memory.peak_bytes(lambda: results.append(call()))
    listed = 3 * getattr(results[0], "nbytes", 0)
    # A clustering keeps lists of neighbours, and large buffers are rounded up to 2 MB.
    assert peak <= 6 * points_of(shape, LARGE).nbytes + 600 * LARGE + listed + 6e6
