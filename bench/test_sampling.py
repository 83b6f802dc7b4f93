"""Thinning and farthest points on real scans, with the build."""

import fpsample
import numpy as np
import pytest
from libraries import OURS, THREADS
from numba import njit
from numpy.testing import assert_allclose, assert_array_equal

from pkdtree import KDTree
from pkdtree.numba import within

SCANS = {
    "airborne lidar": ("airborne_lidar.npz", "points"),
    "lidar scan": ("lidar_scan_pair.npz", "target"),
}


@njit
def thin_by_within(tree, points, r):
    kept = np.ones(len(points), np.bool_)
    for i in range(len(points)):
        if kept[i]:
            for near in within(tree, points[i], r):
                kept[near] = near == i
    return np.flatnonzero(kept)


@pytest.mark.table("sampling")
@pytest.mark.parametrize("spacings", [2, 8])
@pytest.mark.parametrize("scan", SCANS)
def test_thin(compare, real, scan, spacings):
    file, key = SCANS[scan]
    points = real(file)[key].astype(float)
    r = spacings * np.median(KDTree(points).query_self(1)[0])
    loop = {"our Numba loop": lambda: thin_by_within(KDTree(points, workers=THREADS), points, r)}
    name = f"thin {scan} to {spacings} times its spacing"
    found = compare(
        name, lambda: KDTree(points, workers=THREADS).thin(r, workers=THREADS), 2, **loop
    )
    assert_array_equal(*found.values())


@pytest.mark.table("sampling")
@pytest.mark.parametrize(
    ("scan", "n", "k", "heights"),
    [("airborne lidar", None, 20_000, (7, 9, 11)), ("lidar scan", 10_000, 1024, (3, 5, 7))],
)
def test_farthest_points(compare, real, scan, n, k, heights):
    file, key = SCANS[scan]
    points = real(file)[key]
    points = np.float32(points - points.mean(axis=0))  # fpsample has no other precision
    points = points if n is None else np.random.default_rng(0).choice(points, n, replace=False)

    def ours():
        return KDTree(points, workers=THREADS).farthest_points(k, workers=THREADS)[1]

    rivals = {
        f"fpsample, h={h}": lambda h=h: fpsample.bucket_fps_kdline_sampling(points, k, h, 0)
        for h in heights
    }
    found = compare(f"{k:,} farthest of {len(points):,} points, {scan}", ours, 2, **rivals)
    # It starts elsewhere, so only the radius that the samples cover can be compared.
    covers = {who: KDTree(points[ids]).query(points)[0].max() for who, ids in found.items()}
    assert_allclose(list(covers.values()), covers[OURS], rtol=0.05)
