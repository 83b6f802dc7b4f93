"""Cluster two moons and three blobs, and draw the results in clusters.png. Needs Matplotlib."""

import matplotlib.pyplot as plt
import numpy as np

import pkdtree.plot
from pkdtree.cluster import DBSCAN, DensityPeaks

rng = np.random.default_rng(0)
angles = rng.uniform(0, np.pi, 2000)
arc = np.c_[np.cos(angles), np.sin(angles)]
moons = np.vstack([arc, [1, 0.5] - arc]) + 0.06 * rng.normal(size=(4000, 2))
moons = np.vstack([moons, rng.uniform([-1.5, -1], [2.5, 1.5], (150, 2))])
blobs = np.vstack([rng.normal(centre, 0.55, (1500, 2)) for centre in ([0, 0], [2.4, 0], [1, 2.2])])

dbscan = DBSCAN(0.06, min_samples=8).fit(moons)
peaks = DensityPeaks(0.3, n_clusters=3, min_density=5).fit(blobs)

figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
for ax, points, fitted in zip(axes, (moons, blobs), (dbscan, peaks), strict=False):
    colours = ["lightgray" if label < 0 else f"C{label}" for label in fitted.labels_]
    ax.scatter(*points.T, s=3, c=colours)
    ax.set_title(f"{type(fitted).__name__}: {fitted.labels_.max() + 1} clusters, noise in grey")
pkdtree.plot.decision_graph(peaks, axes[2])
figure.savefig("clusters.png", dpi=80)
