"""Soft discs in a periodic box push each other apart, in particles.png. Needs Matplotlib."""

import matplotlib.pyplot as plt
import numpy as np

from pkdtree import KDTree

COUNT, DIAMETER, STEPS = 1500, 0.027, 200

start = np.random.default_rng(0).normal(0.5, 0.2, (COUNT, 2)) % 1
positions, ids = start, np.arange(COUNT)
tree = KDTree(positions, boxsize=1)
for _ in range(STEPS):
    i, j = tree.query_pairs(DIAMETER, output_type="ndarray").T  # the neighbour list
    apart = (positions[i] - positions[j] + 0.5) % 1 - 0.5
    push = 0.2 * apart * (DIAMETER / np.linalg.norm(apart, axis=1, keepdims=True) - 1)
    step = np.zeros((COUNT, 2))
    np.add.at(step, i, push)
    np.add.at(step, j, -push)
    positions = (positions + step + 1) % 1  # a tiny negative number, modulo 1, would round to 1
    tree.move(ids, positions)

figure, axes = plt.subplots(1, 2, figsize=(8, 4.2), layout="constrained")
for ax, points, title in zip(
    axes, (start, positions), ("at the start", f"after {STEPS} steps"), strict=True
):
    ax.scatter(*points.T, s=22, c=np.linalg.norm(start - 0.5, axis=1), linewidths=0)
    ax.set(title=title, xlim=(0, 1), ylim=(0, 1), aspect="equal", xticks=[], yticks=[])
figure.savefig("particles.png", dpi=80)
