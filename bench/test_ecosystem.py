"""The drop-ins for scikit-learn and pykdtree, the globe, Dask, and the simulator's own speed."""

import subprocess
import sys

import dask.array as da
import datasets
import numpy as np
import pykdtree.kdtree
import pytest
from distributed import Client, LocalCluster
from libraries import OURS, THREADS
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import neighbors

import pkdtree.dask
import pkdtree.pykdtree
import pkdtree.sklearn
from pkdtree import GeoTree, KDTree

BOTH = pytest.mark.parametrize("who", [OURS, "scikit-learn"])


@BOTH
@pytest.mark.parametrize(
    ("name", "options"),
    [("KNeighborsTransformer", {}), ("RadiusNeighborsTransformer", {"radius": 0.01})],
)
def test_transformers(measure, name, options, who):
    points = datasets.uniform(1_000_000, 3)
    kind = getattr(pkdtree.sklearn if who == OURS else neighbors, name)
    work = lambda: kind(n_jobs=THREADS, **options).fit_transform(points)  # noqa: E731
    row = measure(f"{name}, 1M", who, work, target=4)[[0]]
    assert_allclose(row.data, np.sort(np.linalg.norm(points - points[0], axis=1))[: row.nnz])


DROP_INS = {
    "NearestNeighbors, 1M: fit and 200K kneighbors": lambda m, x: (
        m.NearestNeighbors(n_jobs=THREADS).fit(x).kneighbors(x[:200_000])[0]
    ),
    "NearestNeighbors, 1M: fit and 200K radius_neighbors": lambda m, x: [
        len(row)
        for row in m.NearestNeighbors(radius=0.015, n_jobs=THREADS)
        .fit(x)
        .radius_neighbors(x[:200_000])[0][:99]
    ],
    "sklearn.KDTree, 1M: build and 20K kernel_density": lambda m, x: m.KDTree(x).kernel_density(
        x[:20_000], 0.02, "linear"
    ),
    "NearestNeighbors, 100 points: fit and kneighbors": lambda m, x: (
        m.NearestNeighbors().fit(x[:100]).kneighbors(x[:1])[0]
    ),
}


@pytest.mark.parametrize("name", DROP_INS)
def test_scikit_learns_classes(measure, name):
    points, target = datasets.uniform(1_000_000, 3), 8 if "1M" in name else 1
    ours = measure(name, OURS, lambda: DROP_INS[name](pkdtree.sklearn, points), target=target)
    assert_allclose(
        ours, measure(name, "scikit-learn", lambda: DROP_INS[name](neighbors, points)), 1e-6
    )


def test_pykdtrees_class(compare, real):
    points = real("airborne_lidar.npz")["points"]
    ours, theirs = (
        lambda kind=kind: kind(points).query(points, 8, distance_upper_bound=5)[0]
        for kind in (pkdtree.pykdtree.KDTree, pykdtree.kdtree.KDTree)
    )
    compare("pykdtree.KDTree, airborne lidar: build and k=8", ours, 1, pykdtree=theirs)
    assert np.isclose(ours(), theirs(), 1e-5).mean() > 0.9999  # it rounds at the bound


@BOTH
def test_globe(measure, who):
    places = datasets.uniform(220_000, 2) * [180, 360] - [90, 180]
    points, queries = places[:200_000], places[200_000:]
    work = {
        OURS: lambda: GeoTree(*points.T, workers=THREADS).query(*queries.T, 5, workers=THREADS),
        "scikit-learn": lambda: neighbors.BallTree(np.radians(points), metric="haversine").query(
            np.radians(queries), 5
        ),
    }
    ids = measure("GeoTree, 200K: build and 20K k=5", who, work[who], target=5)[1]
    assert_array_equal(ids, work[OURS]()[1])


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": THREADS, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        yield client


@pytest.mark.parametrize("who", [OURS, "one process"])
@pytest.mark.parametrize("step", ["build", "1M k=10"])
def test_dask(measure, client, step, who):
    points, queries = (
        da.random.default_rng(n).random((n, 3), chunks=n // 4).persist()
        for n in (4_000_000, 1_000_000)
    )
    local = points.compute(), queries.compute()
    build = {OURS: lambda: pkdtree.dask.KDTree(points, partitions=4)}.get(
        who, lambda: KDTree(local[0], workers=THREADS)
    )
    if step == "build":
        assert len(measure("Dask, 4M in 4 partitions: build", who, build)) == 4_000_000
        return
    tree = build()
    found = measure(
        f"Dask, 4M in 4 partitions: {step}",
        who,
        lambda: tree.query(queries if who == OURS else local[1], 10),
    )
    assert_array_equal(found[1][:1000], KDTree(local[0]).query(local[1][:1000], 10)[1])


@pytest.mark.parametrize("partitions", [4, 64])
def test_share_of_queries_that_visit_a_second_partition(client, note, partitions):
    points, queries = datasets.uniform(4_000_000, 3), datasets.uniform(100_000, 3, seed=1)
    tree = pkdtree.dask.KDTree(
        da.random.default_rng(0).random(points.shape, chunks=10**6), partitions=partitions
    )
    reached = tree._atlas().reached(queries, tree.query(queries, 10)[0][:, -1], 2)
    share = np.mean(np.bincount(np.concatenate(list(reached.values()))) > 1)
    note(f"Dask, 4M points in {partitions} partitions: {share:.1%} of k=10 queries need a second.")
    assert 0 < share < 0.5


SIMULATE = """
import time, numpy as np, pkdtree
points = np.random.default_rng(0).random((1_100_000, 3))
start = time.perf_counter()
tree = pkdtree.KDTree(points[:1_000_000], backend=pkdtree.pim.Machine(1024))
ids = tree.query(points[1_000_000:], 10)[1]
print(time.perf_counter() - start)
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
assert (ids == pkdtree.KDTree(points[:1_000_000]).query(points[1_000_000:], 10)[1]).all()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_the_simulator_is_usable(note):
    seconds, peak = map(float, subprocess.check_output([sys.executable, "-c", SIMULATE]).split())
    note(
        f"Simulating 1M points on 1,024 modules and 100K k=10 queries: "
        f"{seconds:.1f} s, {peak / 2**20:.2f} GiB."
    )
    assert peak < 2 * 2**20
