"""Sums of density kernels over the points of a tree."""

from __future__ import annotations

import math

import numpy as np

from .. import _input as inputs
from .._kdtree import KDTree
from .._metrics import Metric
from .._types import Coordinates, Floats

# In the engine's order.
KERNELS = ("gaussian", "exponential", "tophat", "epanechnikov", "linear", "cosine")
_LEAST_RTOL = 1e-16  # an error below the rounding of the sum; 0 would visit every point


def _log_integral(kernel: str, h: float, m: int) -> float:
    """The logarithm of the kernel's integral over m-dimensional Euclidean space."""
    if kernel == "gaussian":
        return m * (math.log(2 * math.pi) / 2 + math.log(h))
    log_ball = m * (math.log(math.pi) / 2 + math.log(h)) - math.lgamma(m / 2 + 1)
    if kernel == "exponential":
        return log_ball + math.lgamma(m + 1)
    # The others vanish outside the ball, so what remains is their mean over it.
    means = {"tophat": 1, "epanechnikov": 2 / (m + 2), "linear": 1 / (m + 1)}
    return log_ball + math.log(means.get(kernel) or _mean_cosine(m))


def _mean_cosine(m: int) -> float:
    """By its series about the ball's surface, which unlike the closed form does not cancel."""
    total, term = 0.0, math.pi / 2 / (m + 1)
    for n in range(m + 2, m + 30, 2):
        total += term
        term *= -((math.pi / 2) ** 2) / (n * (n + 1))
    return total


def log_density(
    tree: KDTree,
    metric: Metric,
    weights: Floats | None,
    points: Coordinates,
    kernel: str,
    h: float,
    atol: float,
    rtol: float,
) -> Floats:
    """The logarithm of each point's sum of the normalised kernel, within ``atol + rtol * sum``."""
    rows = inputs.real_array(metric.embed(points), "X")
    # The engine scales each sum by the kernel at the nearest point that has weight.
    mask = None if weights is None else weights > 0
    nearest = metric.distances(tree.query(rows, p=metric.norm, mask=mask)[0], -1)
    log_integral = _log_integral(kernel, h, points.shape[1])
    sums: Floats = tree._core.log_kernel_sums(
        rows,
        kernel=KERNELS.index(kernel),
        bandwidth=h,
        p=metric.norm,
        chords=metric.chords,
        log_absolute=math.log(atol) + log_integral if atol > 0 else -math.inf,
        relative=max(rtol, _LEAST_RTOL),
        weights=np.empty(0) if weights is None else weights,
        total_weight=float(tree.n if weights is None else weights.sum()),
        nearest=nearest,
        workers=-1,
    )
    return sums - log_integral
