"""Construction and kNN, against every peer."""

from functools import partial

import datasets
import numpy as np
import pytest
from libraries import BUILDERS, LIBRARIES, SEARCHERS
from numpy.testing import assert_allclose


def uniform(n, m, queries):
    return lambda real: (datasets.uniform(n, m), datasets.uniform(queries, m, seed=1))


def varden(m):
    return lambda real: np.split(datasets.varden(5_000_000, m), [4_000_000])


def lattice(real):
    """Each query ties four ways."""
    corners = np.indices((700, 700), float).reshape(2, -1).T
    return corners, corners + 0.5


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


# name: (how to make points and queries, the target of the build, the target of each k)
CASES = {
    "airborne lidar": (
        itself("airborne_lidar.npz"),
        2,
        {1: 2.5, 2: 3, 10: 3, 20: 3, 50: 2.5, 100: 2.5},
    ),
    "lidar scan pair": (scan_pair, 2, {1: 2, 10: 2}),
    "GPS fixes": (itself("gps_finland.npz"), 1, {1: 2, 10: 2.5}),
    "letters 16-D": (itself("letter_16d.npz"), 2, {1: 2, 10: 2}),
    "4M uniform 2-D": (uniform(4_000_000, 2, 1_000_000), 7, {1: 8, 10: 8}),
    "4M uniform 3-D": (uniform(4_000_000, 3, 1_000_000), 7, {1: 8, 10: 8}),
    "4M Varden 2-D": (varden(2), 4, {1: 8, 10: 8}),
    "4M Varden 3-D": (varden(3), 4, {1: 8, 10: 8}),
    "10K uniform 3-D": (uniform(10_000, 3, 10_000), 2, {1: 3, 10: 4}),
    "1M uniform 1-D": (uniform(1_000_000, 1, 200_000), None, {10: 5}),
    "1M uniform 4-D": (uniform(1_000_000, 4, 200_000), None, {10: 8}),
    "1M uniform 6-D": (uniform(1_000_000, 6, 50_000), None, {10: 8}),
    "1M uniform 9-D": (uniform(1_000_000, 9, 5000), 3, {1: 4, 10: 4}),
    "700 x 700 lattice": (lattice, None, {4: 2.5}),
    "heavy duplicates": (duplicates, 2, {1: 2, 10: 2}),
    "far queries": (far_queries, None, {1: 2, 10: 2}),
    "1M uniform 3-D, 20K queries": (uniform(1_000_000, 3, 20_000), None, {100: 1}),
    "1M uniform 3-D, 40 queries": (uniform(1_000_000, 3, 40), None, {10_000: 1}),
}


class Case:
    def __init__(self, name, real):
        self.points, self.queries = map(np.ascontiguousarray, CASES[name][0](real))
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


@pytest.mark.parametrize("name", CASES)
def test_build_and_search(measure, real, name):
    case, (_, build_target, targets) = Case(name, real), CASES[name]
    for who in BUILDERS if build_target else ():
        library = LIBRARIES[who]
        work = partial(library.build, case.points)
        tree = measure(f"{name}: build", who, work, target=build_target)
        case.check(library, library.query(tree, case.queries[case.probes], 3), 3)
    for who in SEARCHERS:
        library = LIBRARIES[who]
        tree = library.build(case.points)
        for k, target in targets.items():
            work = partial(library.query, tree, case.queries, k)
            case.check(library, measure(f"{name}: k={k}", who, work, target=target)[case.probes], k)
