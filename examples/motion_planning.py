"""Grow a rapidly-exploring random tree (RRT) among discs, and draw it in motion_planning.png.

Needs Numba and Matplotlib. Each step searches the points that the steps before it have added.
"""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.patches import Circle
from numba import njit

from pkdtree import KDTree
from pkdtree.numba import insert, nearest

STEP, RADIUS = 0.01, 0.05  # of the robot's moves; of an obstacle


@njit
def grow(tree: KDTree, start: np.ndarray, discs: KDTree, targets: np.ndarray) -> np.ndarray:
    """Steps from the nearest node towards each target. Returns the parent of each node."""
    nodes, parents = np.empty((len(targets) + 1, 2)), np.zeros(len(targets) + 1, np.int64)
    nodes[insert(tree, start)] = start
    for target in targets:
        distance, parent = nearest(tree, target)
        node = nodes[parent] + (target - nodes[parent]) * STEP / max(distance, STEP)
        if nearest(discs, node)[0] > RADIUS + STEP / 2:  # then the whole step is clear
            new = insert(tree, node)
            nodes[new], parents[new] = node, parent
    return parents[: tree.n]


rng = np.random.default_rng(0)
centers = rng.uniform(0.1, 0.9, (45, 2))
tree = KDTree(np.empty((0, 2)))
parents = grow(tree, np.zeros(2), KDTree(centers), rng.random((12_000, 2)))

# Python sees the same tree.
path = [int(tree.query([1, 1])[1])]
while path[-1] != 0:
    path.append(parents[path[-1]])
print(f"{len(tree)} nodes, and {len(path) - 1} steps to the far corner")

figure, ax = plt.subplots(figsize=(6, 6), layout="constrained")
ax.add_collection(LineCollection(list(zip(tree.data, tree.data[parents], strict=True)), lw=0.4))
for center in centers:
    ax.add_patch(Circle(center, RADIUS, color="lightgray"))
ax.plot(*tree.points(path).T, "C3", linewidth=2)
ax.set(xlim=(0, 1), ylim=(0, 1), aspect="equal")
figure.savefig("motion_planning.png", dpi=70)
