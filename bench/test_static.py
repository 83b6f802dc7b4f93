"""Construction and kNN, against every peer."""

import datasets
import numpy as np
import pytest
from libraries import BUILDERS, LIBRARIES, SEARCHERS
from numpy.testing import assert_allclose


def uniform(n, m, queries):
    return lambda real: (datasets.uniform(n, m), datasets.uniform(queries, m, seed=1))


def varden(real):
    points = datasets.varden(5_000_000, 3)
    return points[:4_000_000], points[4_000_000:]


def itself(name):
    return lambda real: (real(name)["points"],) * 2


def duplicates(real):
    """A thousand copies each of a thousand points."""
    return np.tile(datasets.uniform(1000, 3), (1000, 1)), datasets.uniform(10_000, 3, seed=1)


def far_queries(real):
    return datasets.uniform(1_000_000, 3), 200 * datasets.uniform(20_000, 3, seed=1) - 100


def scan_pair(real):
    scans = real("lidar_scan_pair.npz")
    return scans["target"], scans["source"]


# name: (how to make points and queries, build target, query target)
CASES = {
    "4M uniform 2-D": (uniform(4_000_000, 2, 1_000_000), 7, 7),
    "4M uniform 3-D": (uniform(4_000_000, 3, 1_000_000), 7, 7),
    "4M Varden 3-D": (varden, 4, 7),
    "1M uniform 9-D": (uniform(1_000_000, 9, 5000), 3, 4),
    "10K uniform 3-D": (uniform(10_000, 3, 10_000), 2, 2),
    "airborne lidar": (itself("airborne_lidar.npz"), 2, 2),
    "lidar scan pair": (scan_pair, 2, 2),
    "letters 16-D": (itself("letter_16d.npz"), 2, 2),
    "heavy duplicates": (duplicates, 2, 2),
    "far queries": (far_queries, 2, 2),
}


class Case:
    def __init__(self, name, real, recipe=None):
        make, self.build_target, self.query_target = recipe or CASES[name]
        self.name = name
        self.points, self.queries = map(np.ascontiguousarray, make(real))
        self.probes = np.linspace(0, len(self.queries) - 1, 4).astype(int)
        points = self.points.astype(float)
        self.expected = np.array(
            [
                np.sort(np.linalg.norm(points - q, axis=1))[:10_000]
                for q in self.queries[self.probes]
            ]
        )

    def check(self, library, found, k):
        found = found.reshape(-1, k).astype(float)
        assert_allclose(np.sqrt(found) if library.squared else found, self.expected[:, :k], 1e-5)


@pytest.fixture(scope="module", params=CASES)
def case(request, real):
    return Case(request.param, real)


@pytest.mark.parametrize("who", BUILDERS)
def test_build(measure, case, who):
    library = LIBRARIES[who]
    name = f"{case.name}: build"
    tree = measure(name, who, lambda: library.build(case.points), target=case.build_target)
    case.check(library, library.query(tree, case.queries[case.probes], 3), 3)


def time_knn(measure, case, k, who):
    library = LIBRARIES[who]
    tree = library.build(case.points)
    name = f"{case.name}: k={k}"
    found = measure(
        name, who, lambda: library.query(tree, case.queries, k), target=case.query_target
    )
    case.check(library, found[case.probes], k)


@pytest.mark.parametrize("who", SEARCHERS)
@pytest.mark.parametrize("k", [1, 10])
def test_knn(measure, case, k, who):
    time_knn(measure, case, k, who)


@pytest.mark.parametrize("who", SEARCHERS)
@pytest.mark.parametrize(("k", "queries"), [(100, 20_000), (10_000, 40)])
def test_many_neighbours(measure, k, queries, who):
    case = Case("1M uniform 3-D", None, (uniform(1_000_000, 3, queries), None, 1))
    time_knn(measure, case, k, who)
