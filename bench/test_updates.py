"""Updates against a peer's rebuild, and what they leave behind."""

import subprocess
import sys
import time
import timeit
from functools import partial

import datasets
import numpy as np
import pytest
from libraries import LIBRARIES, OURS, THREADS
from numpy.testing import assert_array_equal
from timing import Prepared

from pkdtree import KDTree

N = 4_000_000
SHARES = pytest.mark.parametrize(("percent", "target"), [(1, 150), (10, 20)])


@pytest.fixture(scope="module")
def points():
    return datasets.uniform(N, 3)


def rebuild(points):
    """pykdtree with large leaves is the peer that builds this tree fastest."""
    return {"pykdtree/64, rebuilding": partial(LIBRARIES["pykdtree/64"].build, points)}


def tree_with_directory(points):
    tree = KDTree(points)
    for _ in range(8):  # a large tree builds it only after several calls that could use it
        tree.points(0)
    return tree


def update(build, points, method, *arguments):
    """A job that returns the updated tree, and what the method does."""
    return Prepared(
        partial(build, points), lambda tree: (tree, method(tree, *arguments, workers=THREADS))
    )


@pytest.mark.table("updates")
@SHARES
def test_insert(compare, points, percent, target):
    batch = datasets.uniform(N * percent // 100, 3, seed=2)
    job = update(KDTree, points, KDTree.insert, batch)
    tree, ids = compare(f"insert {percent}% into 4M", job, target, **rebuild(points))[OURS]
    assert_array_equal(tree.query(batch)[1], ids)


@pytest.mark.table("updates")
@SHARES
@pytest.mark.parametrize("when", ["first", "later"])
def test_delete(compare, points, percent, target, when):
    """A first delete finds nothing prepared; a later one may find the directory of ids built."""
    ids = np.random.default_rng(3).choice(N, N * percent // 100, replace=False)
    job = update(KDTree if when == "first" else tree_with_directory, points, KDTree.delete, ids)
    tree, count = compare(f"delete {percent}% of 4M by id, {when}", job, target, **rebuild(points))[
        OURS
    ]
    assert count == len(ids) == N - len(tree)
    assert not np.isin(tree.ids, ids).any()


@pytest.mark.parametrize("how", ["id", "coordinates"])
def test_a_delete_beside_an_insert(compare, points, how):
    ids = np.random.default_rng(3).choice(N, N // 100, replace=False)
    job = {
        "id": update(tree_with_directory, points, KDTree.delete, ids),
        "coordinates": update(KDTree, points, KDTree.delete_points, points[ids]),
    }[how]
    rival = {"our insert": update(KDTree, points, KDTree.insert, points[ids])}
    name = f"delete 1% of 4M by {how}, beside an insert"
    assert np.all(
        compare(name, job, 1 / 1.2, **rival)[OURS][1] == (len(ids) if how == "id" else ids)
    )


@pytest.mark.table("own")
@pytest.mark.parametrize(
    ("name", "share", "step", "target"),
    [
        ("all by a tenth of their spacing", 1, 0.1, 1 / 1.3),
        ("1% anywhere, first", 0.01, None, 8),
        ("1% anywhere, later", 0.01, None, 8),
        ("half anywhere", 0.5, None, 1 / 1.3),
        ("all anywhere", 1, None, 1 / 1.3),
    ],
)
def test_move(compare, name, share, step, target):
    rng, before = np.random.default_rng(5), datasets.uniform(2_000_000, 3)
    ids, after = np.flatnonzero(rng.random(len(before)) < share), before.copy()
    moved = rng.random((len(ids), 3))
    if step:
        ways = rng.normal(size=before.shape)
        moved = (
            before + step * len(before) ** (-1 / 3) * ways / np.linalg.norm(ways, axis=1)[:, None]
        )
    after[ids], name = moved, f"move of 2M: {name}"
    job = update(
        tree_with_directory if "later" in name else KDTree, before, KDTree.move, ids, moved
    )
    (tree, _), fresh = compare(name, job, target, **{"our rebuild": lambda: KDTree(after)}).values()
    assert_array_equal(tree.query(before[:1000], 3), fresh.query(before[:1000], 3))


def test_queries_after_skewed_inserts(compare):
    """1M uniform points, then 100 batches that each crowd into one small place."""
    rng = np.random.default_rng(4)
    grown = KDTree(datasets.uniform(1_000_000, 3))
    for _ in range(100):
        grown.insert(rng.random(3) + 10 ** rng.uniform(-3, -1.5) * rng.normal(size=(30_000, 3)))
    queries = rng.choice(grown.data, 1_000_000) + 1e-5 * rng.normal(size=(1_000_000, 3))
    old, new = (partial(t.query, queries, 10, workers=THREADS) for t in (grown, KDTree(grown.data)))
    name = "k=10 after 100 skewed inserts"
    found, expected = compare(name, old, 1 / 1.2, **{"our fresh tree": new}).values()
    assert_array_equal(found[1], expected[1])


@pytest.mark.table("updates")
def test_sliding_map(compare, note, real):
    """Both scans together are a frame, as from a sensor that advances a metre each time."""
    scan = np.vstack(list(real("lidar_scan_pair.npz").values()))
    behind, steps = 36, 120
    frames = [scan + np.float32([step, 0, 0]) for step in range(behind + steps + 1)]
    maps, seconds = [], []

    def slide(tree):
        seconds.append([])
        for step in range(behind, behind + steps):
            start = time.perf_counter()
            tree.insert(frames[step], workers=THREADS)
            lo, hi = [step - behind, -100, -100], [step + 100, 100, 100]
            tree.delete_box(lo, hi, outside=True, workers=THREADS)
            seconds[-1].append(time.perf_counter() - start)
            distances = tree.query(frames[step + 1], workers=THREADS)[0]
        maps[:] = [tree.points(tree.ids).astype(np.float32)]
        return distances

    job = Prepared(lambda: KDTree(np.vstack(frames[:behind])), slide)
    found = compare(f"a sliding map, {steps} frames", job)[OURS]
    kept = []
    for step, frame in enumerate(frames[:-1]):  # A point must have been in every box since it came.
        x, y, z = frame.T.astype(float)
        kept.append(
            frame[
                (x >= steps - 1)
                & (x <= max(step, behind) + 100)
                & (np.maximum(abs(y), abs(z)) <= 100)
            ]
        )
    assert len(maps[0]) == sum(map(len, kept))
    assert_array_equal(found, KDTree(np.vstack(kept)).query(frames[-1])[0])
    build = min(timeit.repeat(lambda: KDTree(maps[0], workers=THREADS), number=1))
    # Every run does the same work in a frame, and noise only adds to it.
    median, high, worst = 1e3 * np.quantile(np.min(seconds, axis=0), [0.5, 0.95, 1])
    note(
        f"- The map has {len(maps[0]) / 1e6:.1f}M points, and a build takes {1e3 * build:.0f} ms. "
        f"An update takes {median:.0f} ms in the median, {high:.0f} at the 95th percentile and "
        f"{worst:.0f} at worst."
    )


MEMORY = """
import re, sys, numpy as np, pkdtree
read = lambda key: 1024 * int(re.search(key + r":\\s*(\\d+)", open("/proc/self/status").read())[1])
points = np.random.default_rng(0).random((int(sys.argv[1]), 3))
before = read("VmRSS")
tree = pkdtree.KDTree(points, workers=int(sys.argv[2]))
print((read("VmRSS") - before) / len(tree), (read("VmHWM") - before) / len(tree))
"""


@pytest.mark.table("updates")
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("millions", [4, 10, 40])
def test_memory(note, millions):
    command = [sys.executable, "-c", MEMORY, str(millions * 10**6), str(THREADS)]
    kept, peak = map(float, subprocess.check_output(command).split())
    note(f"- A tree of {millions}M points keeps {kept:.1f} bytes a point, and peaks at {peak:.1f}.")
    assert kept <= 42
    assert peak <= 80
