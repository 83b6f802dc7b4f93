"""scikit-learn's metrics, as coordinates in which a Minkowski norm ranks points the same way."""

from __future__ import annotations

import math
import reprlib
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from . import _checks as checks
from ._checks import Coordinates, Floats

_POWERS = {
    **dict.fromkeys(("euclidean", "l2", "haversine", "cosine"), 2.0),
    **dict.fromkeys(("manhattan", "cityblock", "l1"), 1.0),
    **dict.fromkeys(("chebyshev", "infinity"), math.inf),
}
NORMS = (
    "euclidean",
    "l2",
    "minkowski",
    "p",
    "manhattan",
    "cityblock",
    "l1",
    "chebyshev",
    "infinity",
)
_ALLOWED = {
    "auto": (*NORMS, "haversine", "cosine"),
    "brute": (*NORMS, "haversine", "cosine"),
    "ball_tree": (*NORMS, "haversine"),
    "kd_tree": NORMS,
}
_ROUNDING = 1 + 2**-50  # so that a distance, given back as a radius, holds its point


class Metric(NamedTuple):
    name: str
    p: float
    scale: Floats | None = None  # of each axis
    features: int = 0  # of the points that a tree was built on

    @property
    def curved(self) -> bool:
        """Whether the points are unit vectors, and the tree's distances chords."""
        return self.name in ("haversine", "cosine")

    def embed(self, points: Coordinates) -> Coordinates:
        """Under "cosine", a row of zeros stays one."""
        if self.scale is not None:
            if self.scale.shape != points.shape[1:]:
                raise ValueError(
                    f"the size of w must match the number of features ({points.shape[1]}), "
                    f"but its shape is {self.scale.shape}"
                )
            return points * self.scale
        if not self.curved:
            return points
        wide = checks.finite(np.asarray(points, np.float64), "X")
        if self.name == "cosine":
            # Scaled first, so that no square overflows or vanishes.
            largest = np.abs(wide).max(axis=1, keepdims=True)
            units = np.divide(wide, np.where(largest > 0, largest, 1), order="C")
            units /= np.maximum(np.sqrt(np.einsum("ij,ij->i", units, units)), 1)[:, None]
            return units
        if wide.shape[1] != 2:
            raise ValueError("Haversine distance only valid in 2 dimensions")
        lat, lon = wide.T
        width = np.cos(lat)
        return np.stack([width * np.cos(lon), width * np.sin(lon), np.sin(lat)], axis=1)

    def blank(self, embedded: Coordinates) -> Any:
        """The rows that have no direction. scikit-learn puts them at distance 1 from all others."""
        return np.flatnonzero(~embedded.any(axis=1)) if self.name == "cosine" else ()

    def stored(self, points: Coordinates, *, apart: bool = False) -> Coordinates:
        """Embeds the points of a tree. Blank ones get an axis at right angles to all others.

        On it they coincide at distance 1 from the rest or, if `apart`, are out of everyone's reach.
        """
        rows = self.embed(points)
        if len(blank := self.blank(rows)):
            rows = np.pad(rows, [(0, 0), (0, 1)])
            rows[blank, -1] = 2 + 2 * np.arange(len(blank)) if apart else 1
        return rows

    def reach(self, radius: Any) -> Any:
        """A radius as the tree measures it."""
        if not self.curved:
            return radius
        held = np.clip(radius, 0, np.pi)
        chord = np.sqrt(2 * held) if self.name == "cosine" else 2 * np.sin(held / 2)
        return np.where(np.less(radius, 0), -1, _ROUNDING * chord)

    def distances(self, measured: Floats) -> Floats:
        """The reverse of `reach`."""
        if not self.curved:
            return measured
        half = np.minimum(measured / 2, 1)
        found: Floats = 2 * (half * half if self.name == "cosine" else np.arcsin(half))
        return found


def parse(name: Any, p: float | None, params: Mapping[str, Any] | None, algorithm: str) -> Metric:
    """`algorithm` changes no result, but limits the metrics as it does in scikit-learn."""
    allowed = _ALLOWED[checks.choice(algorithm, "algorithm", *_ALLOWED)]
    if not isinstance(name, str) or name not in allowed:
        shown = name if isinstance(name, str) else getattr(name, "__name__", type(name).__name__)
        raise ValueError(
            f"Metric {reprlib.repr(shown)} not valid: with algorithm={algorithm!r}, "
            f"metric must be one of {', '.join(map(repr, allowed))}"
        )
    if params is None and name in _POWERS:
        return Metric(name, _POWERS[name])
    if not isinstance(params, Mapping | None):
        raise TypeError(f"metric_params must be a dict or None, not {reprlib.repr(params)}")
    extra = {"p": p, "w": None, **(params or {})}
    p, weights = extra.pop("p"), extra.pop("w")
    if extra or (weights is not None and name in _POWERS):
        raise ValueError(f"metric {name!r} has no parameter {next(iter(extra), 'w')!r}")
    power = _POWERS.get(name) or (2.0 if p is None else checks.norm(p))
    if weights is None:
        return Metric(name, power)
    weights = checks.finite(checks.real_array(weights, "w"), "w")
    if (weights < 0).any():
        raise ValueError("w cannot contain negative weights")
    return Metric(name, power, np.where(weights > 0, weights ** (1 / power), 0))


def described(distance: Any) -> tuple[str, dict[str, Any]]:
    """The name and the parameters of one of scikit-learn's ``DistanceMetric`` objects."""
    name = type(distance).__name__.partition("Distance")[0].lower()
    if name != "minkowski":
        return name, {}
    p, weights, _ = distance.__getstate__()
    return name, {"p": p, "w": weights if len(weights) else None}


def warn_of_two_powers(p: float | None, params: Mapping[str, Any] | None) -> None:
    if p is not None and "p" in (params or ()):
        warnings.warn(
            "Parameter p is found in metric_params. "
            "The corresponding parameter from __init__ is ignored.",
            SyntaxWarning,
            stacklevel=3,
        )
