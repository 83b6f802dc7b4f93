"""The drop-ins for scikit-learn and pykdtree, the globe, and the simulator's own speed."""

import subprocess
import sys
from functools import partial

import datasets
import numpy as np
import pykdtree.kdtree
import pytest
from libraries import THREADS
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import neighbors

import pkdtree.pykdtree
import pkdtree.sklearn
from pkdtree import GeoTree, KDTree, pim

pytestmark = pytest.mark.table("drop-ins")


@pytest.mark.parametrize(
    ("name", "options"),
    [("KNeighborsTransformer", {}), ("RadiusNeighborsTransformer", {"radius": 0.017})],
)
def test_transformers(compare, name, options):
    points = datasets.uniform(200_000, 3)
    ours, theirs = (
        lambda kind=kind: kind(n_jobs=THREADS, **options).fit_transform(points)
        for kind in (getattr(pkdtree.sklearn, name), getattr(neighbors, name))
    )
    for graph in compare(f"{name}, 200K", ours, 4, **{"scikit-learn": theirs}).values():
        row = graph[[0]]
        assert_allclose(row.data, np.sort(np.linalg.norm(points - points[0], axis=1))[: row.nnz])


DROP_INS = {
    "NearestNeighbors, 250K: fit and 50K kneighbors": lambda m, x: (
        m.NearestNeighbors(n_jobs=THREADS).fit(x).kneighbors(x[:50_000])[0]
    ),
    "NearestNeighbors, 250K: fit and 50K radius_neighbors": lambda m, x: [
        len(row)
        for row in m.NearestNeighbors(radius=0.024, n_jobs=THREADS)
        .fit(x)
        .radius_neighbors(x[:50_000])[0][:99]
    ],
    "sklearn.KDTree, 250K: build and 5K kernel_density": lambda m, x: m.KDTree(x).kernel_density(
        x[:5000], 0.03, "linear"
    ),
}


@pytest.mark.parametrize("name", DROP_INS)
def test_scikit_learns_classes(compare, name):
    points = datasets.uniform(250_000, 3)
    ours, theirs = (partial(DROP_INS[name], m, points) for m in (pkdtree.sklearn, neighbors))
    assert_allclose(*compare(name, ours, 8, **{"scikit-learn": theirs}).values(), 1e-6)


@pytest.mark.table("small")
def test_a_small_fit(compare):
    points = datasets.uniform(100, 3)
    ours, theirs = (
        lambda module=module: module.NearestNeighbors().fit(points).kneighbors(points[:1])[0]
        for module in (pkdtree.sklearn, neighbors)
    )
    name = "NearestNeighbors, 100 points: fit and kneighbors"
    assert_allclose(*compare(name, ours, 1, **{"scikit-learn": theirs}).values())


def test_pykdtrees_class(compare, real):
    points = real("airborne_lidar.npz")["points"]
    ours, theirs = (
        lambda kind=kind: kind(points).query(points, 8, distance_upper_bound=5)[0]
        for kind in (pkdtree.pykdtree.KDTree, pykdtree.kdtree.KDTree)
    )
    found = compare("pykdtree.KDTree, airborne lidar: build and k=8", ours, 1, pykdtree=theirs)
    assert np.isclose(*found.values(), 1e-5).mean() > 0.9999  # it rounds at the bound


def test_globe(compare):
    places = datasets.uniform(220_000, 2) * [180, 360] - [90, 180]
    points, queries = places[:200_000], places[200_000:]

    def ours():
        return GeoTree(*points.T, workers=THREADS).query(*queries.T, 5, workers=THREADS)[1]

    def theirs():
        tree = neighbors.BallTree(np.radians(points), metric="haversine")
        return tree.query(np.radians(queries), 5)[1]

    name = "GeoTree, 200K: build and 20K k=5"
    assert_array_equal(*compare(name, ours, 5, **{"scikit-learn": theirs}).values())


@pytest.mark.table("own")
def test_the_simulator(compare):
    points, queries = np.split(datasets.uniform(1_100_000, 3), [1_000_000])
    found = compare(
        "simulating PIM: build 1M points on 1,024 modules, and 100K k=10",
        lambda: KDTree(points, backend=pim.Machine(1024)).query(queries, 10)[1],
        **{"our CPU backend": lambda: KDTree(points).query(queries, 10)[1]},
    )
    assert_array_equal(*found.values())


SIMULATE = """
import numpy as np, pkdtree
points = np.random.default_rng(0).random((1_100_000, 3))
pkdtree.KDTree(points[:1_000_000], backend=pkdtree.pim.Machine(1024)).query(points[1_000_000:], 10)
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


@pytest.mark.table("own")
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_the_simulators_memory(note):
    peak = int(subprocess.check_output([sys.executable, "-c", SIMULATE])) / 2**20
    note(f"- That simulation peaks at {peak:.2f} GiB.")
    assert peak < 2
