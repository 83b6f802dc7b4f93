"""Pictures of a tree, a clustering and a machine's load. Each takes and returns Matplotlib axes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ._kdtree import cKDTree as _Tree
from ._optional import require as _require
from .pim import Cost as _Cost

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .cluster import HDBSCAN as _HDBSCAN
    from .cluster import DensityPeaks as _DensityPeaks

__all__ = ["cells", "condensed_tree", "decision_graph", "module_load"]


def _axes(ax: Axes | None) -> Axes:
    return ax or _require("matplotlib.pyplot", "plot", "pkdtree.plot").subplots()[1]


def cells(tree: _Tree, ax: Axes | None = None, *, points: bool = True) -> Axes:
    """Draw how a 2-D tree divides the plane. Splits nearer the root are bolder.

    Parameters
    ----------
    tree : KDTree or cKDTree
        A tree of 2-D points.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.
    points : bool, default True
        Whether to draw the points under the splits.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    ValueError
        If the tree is not 2-D.

    See Also
    --------
    pkdtree.KDTree.stats : The shape of a tree in numbers.

    Examples
    --------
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


def condensed_tree(hdbscan: _HDBSCAN, ax: Axes | None = None) -> Axes:
    """Draw HDBSCAN's condensed tree as icicles, with the selected clusters in colour.

    Lambda, the inverse of distance, rises downwards. A cluster is as wide as the number of points
    still in it, so its area is its stability. Cluster ``i`` has Matplotlib's colour ``f"C{i}"``.

    Parameters
    ----------
    hdbscan : cluster.HDBSCAN
        A fitted estimator.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    ValueError
        If the estimator has not been fitted.

    See Also
    --------
    decision_graph : The picture for `DensityPeaks`.

    Examples
    --------
    >>> fitted = cluster.HDBSCAN(2).fit([[0], [1], [3], [20], [21]])
    >>> ax = pkdtree.plot.condensed_tree(fitted)
    """
    if not hasattr(hdbscan, "probabilities_"):
        raise ValueError("condensed_tree needs an HDBSCAN that has been fitted")
    collections = _require("matplotlib.collections", "plot", "pkdtree.plot")
    clusters, exits = hdbscan._condensed_tree()
    # Equal points never part, so an infinite lambda is drawn just below the others.
    lambdas = np.concatenate([exits[:, 1], clusters[:, 2]])
    bottom = 1.1 * lambdas[np.isfinite(lambdas)].max() or 1
    parent, size, birth, death, selected = clusters.T
    parent, birth, death = parent.astype(int), np.minimum(birth, bottom), np.minimum(death, bottom)
    order = np.lexsort(exits.T[::-1])
    leaving = np.split(order, np.searchsorted(exits[order, 0], np.arange(1, len(clusters))))
    labels = hdbscan.labels_
    labels = labels if len(labels) == len(exits) else labels[labels >= -1]

    # Siblings are adjacent, and lie against the two sides of their parent.
    middle = size / 2
    for i in range(1, len(clusters)):
        middle[i] = middle[parent[i]] + (-1) ** i * (size[parent[i]] - size[i]) / 2
    label = np.array([labels[rows].max(initial=-1) for rows in leaving])
    for i in range(len(clusters) - 1, 0, -1):
        label[parent[i]] = max(label[parent[i]], label[i])
    outlines = [
        _icicle(middle[i], size[i], birth[i], death[i], np.minimum(exits[rows, 1], bottom))
        for i, rows in enumerate(leaving)
    ]
    colors = [f"C{i}" if on and i >= 0 else "silver" for i, on in zip(label, selected, strict=True)]
    splits = [
        [(middle[i], birth[i]), (middle[i + 1], birth[i])] for i in range(1, len(clusters), 2)
    ]
    ax = _axes(ax)
    ax.add_collection(collections.PolyCollection(outlines, color=colors, linewidths=0.5))
    ax.add_collection(collections.LineCollection(splits, colors="black", linewidths=0.5))
    ax.set(xlim=(0, size[0]), ylim=(bottom, 0), xlabel="points", ylabel="lambda = 1 / distance")
    return ax


def _icicle(middle: float, size: float, birth: float, death: float, exits: Any) -> Any:
    """The outline of a cluster whose points leave at these ascending lambdas."""
    most_steps = 200  # finer ones cannot be seen
    gone = np.linspace(0, len(exits), min(len(exits), most_steps) + 1).round().astype(int)
    levels = np.repeat(np.concatenate([[birth], exits[gone[1:] - 1], [death]]), 2)[1:-1]
    half = np.repeat(size - gone, 2) / 2
    return np.c_[np.r_[middle - half, middle + half[::-1]], np.r_[levels, levels[::-1]]]


def decision_graph(density_peaks: _DensityPeaks, ax: Axes | None = None) -> Axes:
    """Plot each point's ``delta_`` against its ``density_``, to help choose the centres.

    Good centres stand out at the upper right, and the chosen ones are red. The top point, whose
    delta is infinite, is drawn just above the others.

    Parameters
    ----------
    density_peaks : cluster.DensityPeaks
        A fitted estimator.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    ValueError
        If the estimator has not been fitted.

    See Also
    --------
    condensed_tree : The picture for `HDBSCAN`.

    Examples
    --------
    >>> peaks = cluster.DensityPeaks(1, n_clusters=2).fit([[0], [1], [2], [8], [9]])
    >>> ax = pkdtree.plot.decision_graph(peaks)
    """
    if not hasattr(density_peaks, "delta_"):
        raise ValueError("decision_graph needs a DensityPeaks that has been fitted")
    density, delta, centers = density_peaks.density_, density_peaks.delta_, density_peaks.centers_
    delta = np.where(np.isinf(delta), 1.1 * delta[np.isfinite(delta)].max(initial=0) or 1, delta)
    ax = _axes(ax)
    ax.plot(density, delta, ".", markersize=3, color="tab:gray", label="points")
    ax.plot(density[centers], delta[centers], "o", color="tab:red", label="centres")
    ax.set(xlabel="density", ylabel="distance to a denser point")
    ax.legend(loc="upper left")
    return ax


def module_load(cost: _Cost, ax: Axes | None = None) -> Axes:
    """Plot how evenly the modules of a simulated machine shared a cost.

    Each module's words and work are drawn as multiples of the mean, so a flat line at 1 is perfect
    balance. The title gives the host's share of all the work.

    Parameters
    ----------
    cost : pim.Cost
        The cost to draw, such as a machine's ``last`` or ``total``.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    See Also
    --------
    pkdtree.pim.Cost : The counts behind the picture.

    Examples
    --------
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
