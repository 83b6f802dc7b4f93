"""The shells of neighbours in warm copper, in radial_distribution.png. Needs Matplotlib."""

import matplotlib.pyplot as plt
import numpy as np

from pkdtree import KDTree, neighbor_list

SPACING, REPEATS, CUTOFF = 3.615, 15, 8.0  # lengths are in ångströms

primitive = SPACING / 2 * np.array([[0, 1, 1], [1, 0, 1], [1, 1, 0]])  # face-centred cubic
corners = SPACING * np.indices((REPEATS,) * 3).reshape(3, -1).T
sites = np.vstack([corners + offset for offset in (0, *primitive)])
side = REPEATS * SPACING
atoms = (sites + np.random.default_rng(0).normal(0, 0.07, sites.shape)) % side

# g(r) is the density at a distance r from an atom, as a multiple of the mean density.
tree, edges = KDTree(atoms, boxsize=side), np.linspace(0, CUTOFF, 321)
counts = tree.count_neighbors(tree, edges, cumulative=False)[1:]  # the first is each atom itself
g = counts / (len(atoms) ** 2 / side**3 * 4 / 3 * np.pi * np.diff(edges**3))
r = (edges[:-1] + edges[1:]) / 2

# The perfect crystal needs only its one-atom cell, which is far smaller than the cutoff.
perfect = neighbor_list([[0, 0, 0]], CUTOFF, cell=primitive).distances
shells, sizes = np.unique(perfect.round(6), return_counts=True)

figure, ax = plt.subplots(figsize=(8, 3.6), layout="constrained")
ax.plot(r, g)
ax.axhline(1, color="grey", linewidth=0.8, linestyle=":")
for shell, size in zip(shells, sizes, strict=True):
    ax.text(shell, np.interp(shell, r, g) + 0.2, size, ha="center")
ax.set(xlabel="r (Å)", ylabel="g(r)", xlim=(0, CUTOFF), ylim=(0, 1.15 * g.max()))
ax.set_title("Copper: the radial distribution function, and the atoms in each shell")
figure.savefig("radial_distribution.png", dpi=80)
