"""Cluster three sets of points in three ways, and draw them in clusters.png. Needs Matplotlib."""

import matplotlib.pyplot as plt
import numpy as np

import pkdtree.plot
from pkdtree.cluster import DBSCAN, HDBSCAN, DensityPeaks

rng = np.random.default_rng(0)
angles = rng.uniform(0, np.pi, 2000)
arc = np.c_[np.cos(angles), np.sin(angles)]
moons = np.vstack([arc, [1, 0.5] - arc]) + 0.06 * rng.normal(size=(4000, 2))
moons = np.vstack([moons, rng.uniform([-1.5, -1], [2.5, 1.5], (150, 2))])
blobs = np.vstack([rng.normal(center, 0.55, (1500, 2)) for center in ([0, 0], [2.4, 0], [1, 2.2])])
# These densities differ too much for any one eps.
widths = {(0, 0): 0.15, (1, 0): 0.15, (4, 0): 0.4, (1, 4): 0.8}
uneven = np.vstack([rng.normal(center, width, (800, 2)) for center, width in widths.items()])
uneven = np.vstack([uneven, rng.uniform(-2, 7, (200, 2))])

dbscan = DBSCAN(0.06, min_samples=8).fit(moons)
peaks = DensityPeaks(0.3, n_clusters=3, min_density=5).fit(blobs)
hdbscan = HDBSCAN(min_cluster_size=60).fit(uneven)

figure, axes = plt.subplot_mosaic("abc;.de", figsize=(12, 7), layout="constrained")
for name, points, fitted in [("a", moons, dbscan), ("b", blobs, peaks), ("c", uneven, hdbscan)]:
    colors = ["lightgray" if label < 0 else f"C{label}" for label in fitted.labels_]
    axes[name].scatter(points[:, 0], points[:, 1], s=3, c=colors)
    count = fitted.labels_.max() + 1
    axes[name].set_title(f"{type(fitted).__name__}: {count} clusters, noise in grey")
pkdtree.plot.decision_graph(peaks, axes["d"])
pkdtree.plot.condensed_tree(hdbscan, axes["e"])
figure.savefig("clusters.png", dpi=80)
