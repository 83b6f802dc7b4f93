"""Estimate the normals of a made-up aerial scan, find its ground, and draw both in ground.png.

Needs Matplotlib.
"""

import matplotlib.pyplot as plt
import numpy as np

from pkdtree import KDTree
from pkdtree.cluster import DBSCAN

rng = np.random.default_rng(0)
x, y = rng.uniform(0, 100, (2, 60_000))
above = np.zeros_like(x)  # the height of each point above the ground
for east, north, pitch in (20, 25, 0), (70, 30, 0.7), (30, 72, 0.7):
    roof = (abs(x - east) < 8) & (abs(y - north) < 12)
    above[roof] = 10 - pitch * abs(x - east)[roof]
for east, north in rng.uniform([50, 55], 95, (14, 2)):
    crown = np.hypot(x - east, y - north) < 3
    above[crown] = rng.uniform(3, 9, crown.sum())
hills = 3 * np.sin(x / 18) * np.cos(y / 25) + rng.normal(0, 0.02, len(x))
points = np.c_[x + 500_000, y + 5_400_000, hills + above]  # map coordinates, in metres

shapes = KDTree(points).principal_axes(k=12)
slope = np.degrees(np.arccos(abs(shapes.normals[:, 2])))
curvature = shapes.variances[:, 2] / np.maximum(shapes.variances.sum(axis=1), 1e-12)

# A flat roof is smooth and level too, but the ground is the largest such surface that is connected.
level = np.flatnonzero((slope < 20) & (curvature < 0.01))
surfaces = DBSCAN(1.5, min_samples=1).fit_predict(points[level])
ground = np.zeros(len(points), bool)
ground[level[surfaces == np.bincount(surfaces).argmax()]] = True
print(f"{np.mean(ground == (above == 0)):.1%} of the points are classed rightly")

figure, (left, right) = plt.subplots(1, 2, figsize=(10.5, 4.8), layout="constrained")
dots = left.scatter(x, y, c=slope, s=2, vmax=60)
figure.colorbar(dots, ax=left)
right.scatter(x, y, c=np.where(ground, "tan", "darkslategray"), s=2)
left.set(title="Slope, in degrees", aspect="equal")
right.set(title="The ground, and what stands on it", aspect="equal")
figure.savefig("ground.png", dpi=70)
