"""Synthetic point sets, the same on every run."""

import numpy as np
from numpy.typing import NDArray

from pkdtree import KDTree

Points = NDArray[np.floating]


def uniform(n: int, m: int, seed: int = 0) -> Points:
    return np.random.default_rng(seed).random((n, m))


def varden(n: int, m: int, seed: int = 0, *, shuffled: bool = True) -> Points:
    """Clusters of very different densities, after Gan and Tao's seed spreader.

    A spreader drops 100 points near itself and takes a random step. About ten times in all it
    jumps to a random place and takes a new radius. One point in 10,000 is uniform noise. Unless
    they are shuffled, the rows follow the spreader.
    """
    rng = np.random.default_rng(seed)
    steps = -(-n // 100)
    walk = np.cumsum(rng.random(steps) < 10 / steps)
    radii = 1e-3 * 2.0 ** (np.arange(walk[-1] + 1) % 5 - 2)
    directions = rng.normal(size=(steps, m))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    path = np.cumsum(directions * radii[walk, None] * m / 2, axis=0)
    centers = rng.random((len(radii), m))[walk] + path - path[np.searchsorted(walk, walk)]
    step = np.arange(n) // 100
    points = centers[step] + radii[walk][step, None] * rng.uniform(-1, 1, (n, m))
    noise = rng.choice(n, n // 10_000, replace=False)
    points[noise] = rng.random((len(noise), m))
    return points[rng.permutation(n)] if shuffled else points


def blobs(n: int, m: int, count: int, width: float, seed: int = 0) -> Points:
    """Gaussian clusters, whose centres are uniform in the unit cube."""
    rng = np.random.default_rng(seed)
    return rng.random((count, m))[rng.integers(count, size=n)] + rng.normal(0, width, (n, m))


def lidar_frame(meters: float) -> Points:
    """One turn of a scanner with 64 beams, this far along a street: 69K points, in scan order."""
    rng = np.random.default_rng(round(meters * 1000))
    turn, tilt = np.meshgrid(np.radians(np.arange(1080) / 3), np.radians(np.linspace(-24, 2, 64)))
    rays = np.stack([np.cos(turn) * np.cos(tilt), np.sin(turn) * np.cos(tilt), np.sin(tilt)], -1)
    rays = rays.reshape(-1, 3)
    # A ray ends at the road 1.7 m below, at a house front 9 m to one side, or after 80 m.
    nearness = np.maximum(np.maximum(-rays[:, 2] / 1.7, np.abs(rays[:, 1]) / 9), 1 / 80)
    ranges = 1 / nearness + rng.normal(0, 0.02, len(rays))
    return rays * ranges[:, None] + [meters, 0, 0]


def depth_image() -> Points:
    """A camera's 640 x 480 view of a wavy wall with a step in it, row by row."""
    u, v = np.meshgrid(np.linspace(-0.5, 0.5, 640), np.linspace(-0.4, 0.4, 480))
    depth = 2 + 0.4 * np.sin(7 * u) * np.cos(5 * v) + (u > 0.2)
    depth += np.random.default_rng(0).normal(0, 0.002, u.shape)
    return np.stack([u * depth, v * depth, depth], -1).reshape(-1, 3)


def pipes(n: int) -> Points:
    """Points on the walls of 40 thin pipes that cross the unit cube."""
    rng = np.random.default_rng(0)
    starts, ends = rng.random((2, 40, 3))[:, rng.integers(40, size=n)]
    across = np.cross(ends - starts, rng.normal(size=(n, 3)))
    across *= 0.004 / np.linalg.norm(across, axis=1, keepdims=True)
    return starts + (ends - starts) * rng.random((n, 1)) + across


def boxes(n: int, queries: int, clustered: bool) -> tuple[Points, Points]:
    """2-D boxes and query boxes of about 35 hits each, as rows of (x0, y0, x1, y1).

    Both are sized by the local spacing of the data, so that holds in dense and sparse places.
    """
    centers = (varden if clustered else uniform)(n + queries, 2)
    spacing = KDTree(centers).query_self([16])[0] * np.sqrt(np.pi / 16)
    half = spacing * np.random.default_rng(1).uniform(0, 1, (n + queries, 2))
    half[n:] = 2.6 * spacing[n:]
    half[spacing[:, 0] > 30 * np.median(spacing)] = np.median(spacing)  # the noise of Varden
    bounds = np.hstack([centers - half, centers + half])
    return bounds[:n], bounds[n:]
