"""Lidar odometry: match each scan against a sliding map, and draw the path in scan_matching.png.

Needs SciPy and Matplotlib.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial.transform import Rotation

from pkdtree import KDTree

RANGE, SPACING = 15, 0.3  # metres that the sensor sees, and between the points of the map
rng = np.random.default_rng(0)
angles = np.linspace(0, 5.5, 80)
places = np.c_[20 * np.cos(angles), 12 * np.sin(angles), np.full(80, 1.8)]
houses = np.c_[rng.uniform(-38, 38, (130, 2)), np.full(130, 1.5)]
houses = houses[KDTree(places).count_radius(houses, 3) == 0]  # off the road


def scan_from(turn: Rotation, place: np.ndarray) -> np.ndarray:
    """Noisy points on the ground and on the walls of cubic houses, in the sensor's frame."""
    walls = rng.uniform(-1.5, 1.5, (60_000, 3))
    walls[np.arange(60_000), rng.integers(2, size=60_000)] = rng.choice([-1.5, 1.5], 60_000)
    ground = (place + rng.uniform(-RANGE, RANGE, (6000, 3))) * [1, 1, 0]
    points = np.vstack([rng.choice(houses, 60_000) + walls, ground]) - place
    points = points[np.linalg.norm(points, axis=1) < RANGE]
    return np.asarray(turn.inv().apply(points) + rng.normal(0, 0.01, points.shape))


def align(
    tree: KDTree, scan: np.ndarray, turn: Rotation, place: np.ndarray
) -> tuple[Rotation, np.ndarray]:
    """Point-to-plane iterative closest point."""
    for _ in range(6):
        arms = turn.apply(scan)
        distances, ids = tree.query(arms + place, distance_upper_bound=2 * SPACING)
        arms, nearest = arms[distances < np.inf], tree.points(ids[distances < np.inf])
        planes = tree.principal_axes(nearest, k=8)
        gaps = np.sum((planes.centroids - arms - place) * planes.normals, axis=1)
        flat = planes.variances[:, -1] < 0.03**2  # which leaves out corners
        slopes = np.c_[np.cross(arms, planes.normals), planes.normals]
        step = np.linalg.lstsq(slopes[flat], gaps[flat], rcond=None)[0]
        turn, place = Rotation.from_rotvec(step[:3]) * turn, place + step[3:]
    return turn, place


turns = Rotation.from_rotvec(np.outer(angles, [0, 0, 1]))
# What the wheels report for each step, in the vehicle's frame.
moves = turns[:-1].inv().apply(np.diff(places, axis=0)) + rng.normal(0, 0.05, (79, 3))
twists = Rotation.from_rotvec(np.outer(np.diff(angles) + rng.normal(0.005, 0.01, 79), [0, 0, 1]))

tree, scan = KDTree(np.empty((0, 3))), scan_from(turns[0], places[0])
turn, path = turns[0], [places[0]]
wheel_turn, wheels = turns[0], [places[0]]
for step, move in enumerate(moves):
    # The map takes the points that fill its gaps, and drops those that are out of range.
    points = turn.apply(scan) + path[-1]
    points = points[tree.count_radius(points, SPACING) == 0]
    tree.insert(points[KDTree(points).thin(SPACING)])
    tree.delete_box(path[-1] - RANGE, path[-1] + RANGE, outside=True)

    scan = scan_from(turns[step + 1], places[step + 1])
    sample = scan[KDTree(scan).farthest_points(1000)[1]]
    turn, place = align(tree, sample, turn * twists[step], path[-1] + turn.apply(move))
    path.append(place)
    wheels.append(wheels[-1] + wheel_turn.apply(move))
    wheel_turn *= twists[step]
for name, end in (("matched", path[-1]), ("wheels alone", wheels[-1])):
    print(f"{name}: {np.linalg.norm(end - places[-1]):.2f} m off at the end")

figure, ax = plt.subplots(figsize=(7, 4.6), layout="constrained")
x, y, z = tree.points(tree.ids).T
ax.scatter(x[z > 0.3], y[z > 0.3], s=1, c="C2", label="the map's walls at the end")
ax.plot(*places.T[:2], "k", linewidth=4, alpha=0.25, label="true path")
ax.plot(*np.transpose(path)[:2], label="matched")
ax.plot(*np.transpose(wheels)[:2], label="wheels alone")
ax.set(aspect="equal", xlabel="x (m)", ylabel="y (m)")
ax.legend(loc="lower left")
figure.savefig("scan_matching.png", dpi=80)
