"""Updates against a peer's rebuild, and what they leave behind."""

import subprocess
import sys
from functools import partial
from itertools import pairwise

import datasets
import numpy as np
import pytest
from libraries import BUILDERS, DYNAMIC, LIBRARIES, OURS, THREADS, growing_flannrust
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


WINDOW = 10  # frames


def slide_ours(frames):
    tree = KDTree(np.vstack(frames[:WINDOW]), workers=THREADS)
    size = len(frames[0])
    for step, (new, following) in enumerate(pairwise(frames[WINDOW:])):
        tree.insert(new, workers=THREADS)
        tree.delete(np.arange(step * size, (step + 1) * size), workers=THREADS)
        distances = tree.query(following, workers=THREADS)[0]
    return distances


def slide_by_rebuilding(frames, library):
    for step, following in enumerate(frames[WINDOW + 1 :]):
        tree = library.build(np.vstack(frames[step + 1 : step + 1 + WINDOW]))
        distances = library.query(tree, following, 1).ravel()
    return np.sqrt(distances) if library.squared else distances


def slide_dynamic(frames):
    tree = growing_flannrust(np.vstack(frames[:WINDOW]), sum(map(len, frames[WINDOW:])))
    size = len(frames[0])
    for step, (new, following) in enumerate(pairwise(frames[WINDOW:])):
        tree.add_points(new)
        for old in range(step * size, (step + 1) * size):
            tree.remove_point(old)
        distances = tree.query(following, workers=THREADS)[0]
    return np.sqrt(distances).ravel()


@pytest.mark.table("updates")
def test_sliding_window(compare, real):
    """The scan pair by turns, as from a sensor that advances half a metre a frame."""
    scans = [scan[:69_000] for scan in real("lidar_scan_pair.npz").values()]
    frames = [scans[i % 2] + np.float32([i / 2, 0, 0]) for i in range(WINDOW + 11)]
    rivals = {who: partial(slide_by_rebuilding, frames, LIBRARIES[who]) for who in BUILDERS[1:]}
    rivals[DYNAMIC] = partial(slide_dynamic, frames)
    window = np.vstack(frames[-1 - WINDOW : -1]).astype(float)
    expected = np.linalg.norm(window - frames[-1][7], axis=1).min()
    results = compare("sliding window, 10 steps", partial(slide_ours, frames), 6, **rivals)
    for found in results.values():
        assert found[7] == pytest.approx(expected, 1e-4)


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
