"""Soft discs in a slanted periodic cell push apart, in particles.png. Needs Matplotlib."""

import matplotlib.pyplot as plt
import numpy as np

from pkdtree import neighbor_list

COUNT, DIAMETER, STEPS = 1500, 0.028, 400
CELL = np.array([[1, 0], [0.4, 0.9]])

start = np.random.default_rng(0).normal(0.5, 0.2, (COUNT, 2)) % 1 @ CELL
positions, pairs = start.copy(), None
for _ in range(STEPS):
    # Discs may drift out of the cell. Once they move slowly, the skin saves most searches.
    pairs = neighbor_list(positions, DIAMETER, cell=CELL, skin=DIAMETER / 4, previous=pairs)
    overlap = DIAMETER / pairs.distances - 1
    np.add.at(positions, pairs.i, -0.2 * overlap[:, None] * pairs.vectors)

figure, axes = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
colors = np.linalg.norm(start - [0.5, 0.5] @ CELL, axis=1)
for ax, points, title in zip(
    axes, (start, positions), ("at the start", f"after {STEPS} steps"), strict=True
):
    ax.scatter(*(points @ np.linalg.inv(CELL) % 1 @ CELL).T, s=22, c=colors, linewidths=0)
    ax.plot(*([[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]] @ CELL).T, color="grey", linewidth=1)
    ax.set(title=title, aspect="equal")
    ax.set_axis_off()
figure.savefig("particles.png", dpi=80)
