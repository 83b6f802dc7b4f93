"""Pictures of a tree, a clustering and a machine's load. Each takes and returns Matplotlib axes."""

from __future__ import annotations

from typing import Any

import numpy as np

from ._kdtree import cKDTree as _Tree
from ._optional import require as _require
from .cluster import DensityPeaks as _DensityPeaks
from .pim import Cost as _Cost

__all__ = ["cells", "decision_graph", "module_load"]


def _axes(ax: Any) -> Any:
    return ax or _require("matplotlib.pyplot", "plot", "pkdtree.plot").subplots()[1]


def cells(tree: _Tree, ax: Any = None, *, points: bool = True) -> Any:
    """Draw a 2-D tree's splits, the higher ones bolder, over its points.

    >>> ax = pkdtree.plot.cells(KDTree(np.random.default_rng(0).random((500, 2)), leafsize=16))
    """
    if tree.m != 2:
        raise ValueError(f"cells draws a tree in 2-D, not {tree.m}-D")
    collections = _require("matplotlib.collections", "plot", "pkdtree.plot")
    root = tree._native_root()
    lines, widths = [], []
    waiting = [(root, np.array([tree.mins, tree.maxes]))]
    for node, cell in waiting:
        if node.lesser is None or node.greater is None:
            continue
        line, below, above = cell.copy(), cell.copy(), cell.copy()
        split = np.clip(node.split, *cell[:, node.split_dim])
        line[:, node.split_dim] = below[1, node.split_dim] = above[0, node.split_dim] = split
        lines.append(line)
        widths.append(max(0.3, 2 * 0.75**node.level))
        waiting += [(node.lesser, below), (node.greater, above)]
    ax = _axes(ax)
    if points:
        ax.plot(*root.data_points.T, ".", markersize=2, color="tab:blue")
    ax.add_collection(collections.LineCollection(lines, linewidths=widths, colors="black"))
    ax.autoscale_view()
    ax.set(title=f"{len(tree):,} points in {len(lines) + 1:,} leaves")
    return ax


def decision_graph(density_peaks: _DensityPeaks, ax: Any = None) -> Any:
    """Plot each point's ``delta_`` against its ``density_``. Centres stand out at the upper right.

    The top point, whose delta is infinite, is drawn just above the others.

    >>> peaks = cluster.DensityPeaks(1, n_clusters=2).fit([[0], [1], [2], [8], [9]])
    >>> ax = pkdtree.plot.decision_graph(peaks)
    """
    if not hasattr(density_peaks, "delta_"):
        raise ValueError("decision_graph needs a DensityPeaks that has been fitted")
    density, delta, centres = density_peaks.density_, density_peaks.delta_, density_peaks.centers_
    delta = np.where(np.isinf(delta), 1.1 * delta[np.isfinite(delta)].max(initial=0) or 1, delta)
    ax = _axes(ax)
    ax.plot(density, delta, ".", markersize=3, color="tab:gray", label="points")
    ax.plot(density[centres], delta[centres], "o", color="tab:red", label="centres")
    ax.set(xlabel="density", ylabel="distance to a denser point")
    ax.legend(loc="upper left")
    return ax


def module_load(cost: _Cost, ax: Any = None) -> Any:
    """Plot each module's words and work as multiples of the mean, so that 1 is perfect balance.

    The title gives the host's share of all the work.

    >>> machine = pim.Machine(16)
    >>> tree = KDTree(np.random.default_rng(0).random((500, 2)), backend=machine)
    >>> ax = pkdtree.plot.module_load(machine.last)
    """
    ax = _axes(ax)
    for name, load in (("words", cost.module_words), ("work", cost.module_work)):
        ax.stairs(
            load / (load.mean() or 1), baseline=None, label=f"{name} (mean {load.mean():,.0f})"
        )
    share = cost.cpu_work / (cost.cpu_work + cost.pim_work or 1)
    ax.set_title(
        f"host: {cost.cpu_work:,} work ({share:.0%} of all), {cost.host_words:,} words held",
        fontsize="medium",
    )
    ax.set(xlabel="module", ylabel="load / mean load", ylim=(0, 1.25 * ax.get_ylim()[1]))
    ax.legend(loc="upper right", ncols=2)
    return ax
