"""scikit-learn's metrics, as coordinates in which a Minkowski norm ranks points the same way."""

from __future__ import annotations

import contextlib
import math
import reprlib
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from . import _input as inputs
from . import _mahalanobis as mahalanobis
from ._engine import core
from ._float_mode import in_default_float_mode
from ._types import Coordinates, Floats

_POWERS = {
    **dict.fromkeys(("euclidean", "l2", "haversine", "cosine", "seuclidean", "mahalanobis"), 2.0),
    **dict.fromkeys(("manhattan", "cityblock", "l1"), 1.0),
    **dict.fromkeys(("chebyshev", "infinity"), math.inf),
}
_NORMS = (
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
_TRUE_METRICS = (*_NORMS, "seuclidean", "mahalanobis", "haversine")
_ALLOWED = {
    "auto": (*_TRUE_METRICS, "cosine"),
    "brute": (*_TRUE_METRICS, "cosine"),
    "ball_tree": _TRUE_METRICS,
    "kd_tree": _NORMS,
}
_PARAMETERS = {"minkowski": {"w"}, "p": {"w"}, "seuclidean": {"V"}, "mahalanobis": {"V", "VI"}}
_CHORDS = {"cosine": 1, "haversine": 2}  # as the engine numbers them; 0 converts nothing


class UnsupportedError(ValueError):
    """The engine cannot search under this metric, though scikit-learn may."""


class Metric(NamedTuple):
    """Pickles hold these fields as a plain tuple, so a new one goes last and has a default."""

    name: str
    p: float
    scale: Floats | None = None  # a factor for each axis, or a matrix that multiplies each row
    features: int = 0  # of the points that a tree was built on
    origin: Floats | None = None  # subtracted before scaling
    # A weight for each axis, or under "seuclidean" a variance. The engine applies these to
    # differences, and the scale is then only a power of two; see cpp/geometry/norm.hpp.
    weights: Floats | None = None
    # Under "cosine". Older trees hold unit vectors that NumPy made, and queries must round alike.
    engine_normalizes: bool = False
    # The fields of a `mahalanobis.Form`. Older trees lack it, and hold only the whitened points.
    form: tuple[Any, ...] | None = None

    @in_default_float_mode
    def fitted(self, points: Coordinates) -> Metric:
        """The metric of a tree of these points."""
        origin = None
        if self.name == "mahalanobis":
            # Scaling points far from the origin would round away the gaps between them.
            origin = np.median(points[:: len(points) // 64 + 1].astype(np.float64), axis=0)
        return self._replace(features=points.shape[1], origin=origin)

    @property
    def curved(self) -> bool:
        """Whether the points are unit vectors, and the tree's distances chords."""
        return self.name in _CHORDS

    @property
    def labels(self) -> tuple[Any, ...] | None:
        """What is known of the points before any are seen."""
        return tuple(inputs.Labels(unit="radian")) if self.name == "haversine" else None

    @property
    def plain(self) -> bool:
        """Whether this is a Minkowski norm of the points as they are given."""
        return not self.curved and self.scale is None

    @property
    def norm(self) -> Any:
        """What the engine takes for ``p``."""
        if self.form is not None:
            form = mahalanobis.Form(*self.form)
            return core.Mahalanobis(form.matrix, form.error)
        if self.weights is None or self.scale is None:
            return self.p
        unscales = np.divide(1, self.scale, np.zeros_like(self.scale), where=self.scale > 0)
        return core.WeightedNorm(self.p, unscales, self.weights, self.name == "seuclidean")

    @property
    def chords(self) -> core.Chords:
        return core.Chords(_CHORDS.get(self.name, 0), self.features)

    def period(self, boxsize: Any, read: core.Arguments) -> Floats | None:
        """The engine's period. A box has no meaning once the points are scaled or on a sphere."""
        if boxsize is not None and not self.plain:
            raise ValueError(f"boxsize needs an unweighted Minkowski metric, not {self.name!r}")
        return read.period(boxsize)

    @in_default_float_mode
    def embed(self, points: Coordinates, workers: int = -1) -> Coordinates:
        """Under "cosine", a row of zeros stays one."""
        if self.scale is not None:
            return self._scaled(points, self.scale)
        if not self.curved:
            return points
        rows = inputs.real_array(points, "X", keep_float32=True)
        if self.name == "cosine":
            return core.unit_rows(rows, workers) if self.engine_normalizes else _old_unit_rows(rows)
        if rows.shape[1] != 2:
            raise ValueError("Haversine distance only valid in 2 dimensions")
        # scikit-learn's own tests go as far as a full turn.
        if (beyond := np.abs(rows[:, 0]) > 2 * math.pi).any():
            row = int(beyond.argmax())
            inputs.finite(rows, "X")
            raise ValueError(
                f"haversine takes (latitude, longitude) in radians, but row {row} has the latitude "
                f"{rows[row, 0]}: convert degrees with np.radians"
            )
        return core.radians_to_vectors(rows, workers)

    def _scaled(self, points: Coordinates, scale: Floats) -> Coordinates:
        if scale.shape[:1] != points.shape[1:]:
            raise ValueError(
                f"the size of {min(_PARAMETERS[self.name])} must match the number of features "
                f"({points.shape[1]}), but its shape is {scale.shape}"
            )
        with np.errstate(all="ignore"):
            centered = points if self.origin is None else points - self.origin
            rows = centered * scale if scale.ndim == 1 else mahalanobis.whitened(centered, scale)
            if self.form is not None:
                rows = mahalanobis.columns(points, rows, mahalanobis.Form(*self.form))
        if not np.isfinite(rows).all():
            inputs.finite(points, "X")
            raise ValueError(
                f"floating-point overflow: under {min(_PARAMETERS[self.name])}, a coordinate "
                "exceeds the range of float64; centre or rescale the points"
            )
        return rows

    def blank(self, embedded: Coordinates) -> Any:
        """The rows of zeros, which have no direction. scikit-learn puts them 1 from all others."""
        # The first column alone shows that dense data has none.
        possible = self.name == "cosine" and not embedded[:, 0].all()
        return np.flatnonzero(~embedded.any(axis=1)) if possible else np.empty(0, np.int64)

    def stored(self, points: Coordinates, workers: int, *, apart: bool = False) -> Coordinates:
        """Embeds the points of a tree. Blank ones get an axis at right angles to all others.

        On it they coincide at distance 1 from the rest or, if `apart`, are out of everyone's reach.
        """
        rows = self.embed(points, workers)
        if len(blank := self.blank(rows)):
            rows = np.pad(rows, [(0, 0), (0, 1)])
            rows[blank, -1] = 2 + 2 * np.arange(len(blank)) if apart else 1
        return rows

    def reach(self, radius: Any) -> Any:
        """A radius as the tree measures it."""
        return self.chords.reaches(inputs.real_array(radius, "r"), 1) if self.curved else radius

    def distances(self, measured: Floats, workers: int) -> Floats:
        """The reverse of `reach`."""
        if not self.curved:
            return measured
        return self.chords.distances(np.ascontiguousarray(measured), workers)


@in_default_float_mode
def parse(name: Any, p: float | None, params: Mapping[str, Any] | None, algorithm: str) -> Metric:
    """`algorithm` changes no result, but limits the metrics as it does in scikit-learn."""
    allowed = _ALLOWED[inputs.choice(algorithm, "algorithm", *_ALLOWED)]
    if is_distance_metric(name):
        name, params = _described(name)
    if not isinstance(name, str) or name not in allowed:
        shown = name if isinstance(name, str) else getattr(name, "__name__", type(name).__name__)
        limit = "" if algorithm == "auto" else f"with algorithm={algorithm!r}, "
        raise UnsupportedError(
            f"Metric {reprlib.repr(shown)} not valid: {limit}"
            f"the engine searches under {', '.join(map(repr, allowed))}"
        )
    if not isinstance(params, Mapping | None):
        raise TypeError(f"metric_params must be a dict or None, not {reprlib.repr(params)}")
    given = dict(params or {})
    p = given.pop("p", p)
    given = {key: value for key, value in given.items() if value is not None}
    if unknown := given.keys() - _PARAMETERS.get(name, set()):
        raise UnsupportedError(f"metric {name!r} has no parameter {unknown.pop()!r}")
    power = _POWERS.get(name) or inputs.number(2.0 if p is None else p, "p")
    if power < 1:
        raise UnsupportedError(f"Only p-norms with 1<=p<=infinity permitted, not p={power}")
    arrays = {key: inputs.real_array(value, key) for key, value in given.items()}
    if name == "mahalanobis":
        whitening, form = _factorized(arrays)
        return Metric(name, power, whitening, form=tuple(form))
    if name == "seuclidean":
        variances = arrays.get("V", np.array(np.nan))
        if variances.ndim != 1 or not (variances > 0).all():
            raise UnsupportedError(
                "metric 'seuclidean' needs V, a positive variance for each feature"
            )
        return Metric(
            name,
            power,
            _power_of_two_near(variances**-0.5),
            weights=np.array(variances, np.float64),
        )
    if not arrays:
        return Metric(name, power, engine_normalizes=name == "cosine")
    weights = inputs.finite(arrays["w"], "w")
    if weights.ndim != 1:
        raise ValueError(f"w must be one-dimensional, but has shape {weights.shape}")
    if (weights < 0).any():
        raise ValueError("w cannot contain negative weights")
    if power == math.inf:
        return Metric(name, power, np.where(weights > 0, 1.0, 0.0))
    return Metric(
        name,
        power,
        _power_of_two_near(weights ** (1 / power)),
        weights=np.array(weights, np.float64),
    )


def _old_unit_rows(points: Coordinates) -> Floats:
    """For a stored tree without `engine_normalizes`. NumPy adds the squares in its own order."""
    wide = inputs.finite(np.asarray(points, np.float64), "X")
    largest = np.abs(wide).max(axis=1, keepdims=True)
    units: Floats = np.divide(wide, np.where(largest > 0, largest, 1), order="C")
    units /= np.maximum(np.sqrt(np.einsum("ij,ij->i", units, units)), 1)[:, None]
    return units


def _power_of_two_near(factors: Any) -> Floats:
    """Zero stays zero."""
    return np.where(factors > 0, np.ldexp(1.0, np.clip(np.frexp(factors)[1] - 1, -1000, 1000)), 0.0)


def _factorized(arrays: dict[str, Any]) -> tuple[Floats, mahalanobis.Form]:
    given = arrays.get("VI", arrays.get("V", np.array(np.nan)))
    if given.ndim == 2 and np.isfinite(given).all() and len(given) == given.shape[1]:
        with contextlib.suppress(np.linalg.LinAlgError):
            return mahalanobis.factorize(given if "VI" in arrays else np.linalg.inv(given))
    raise UnsupportedError(
        "metric 'mahalanobis' needs V or VI, a positive definite matrix that is not nearly singular"
    )


def is_distance_metric(value: object) -> bool:
    """Whether this is one of scikit-learn's own ``DistanceMetric`` objects."""
    return type(value).__module__.startswith("sklearn.") and hasattr(value, "rdist_to_dist")


def name_of(metric: Any) -> Any:
    """A ``DistanceMetric``'s name, such as "haversine". Any other metric is returned as it is."""
    if is_distance_metric(metric):
        return type(metric).__name__.partition("Distance")[0].lower()
    return metric


def _described(distance: Any) -> tuple[str, dict[str, Any]]:
    """A ``DistanceMetric`` shows its parameters only in its pickled state."""
    name = name_of(distance)
    p, vector, matrix = distance.__getstate__()[:3]
    params: dict[str, dict[str, Any]] = {
        "minkowski": {"p": p, "w": vector if len(vector) else None},
        "seuclidean": {"V": vector},
        "mahalanobis": {"VI": matrix},
    }
    return name, params.get(name, {})


def warn_of_two_powers(p: float | None, params: Mapping[str, Any] | None) -> None:
    if p is not None and "p" in (params or ()):
        warnings.warn(
            "Parameter p is found in metric_params. "
            "The corresponding parameter from __init__ is ignored.",
            SyntaxWarning,
            stacklevel=3,
        )


def length(metric: object, value: Any, name: str) -> Any:
    """A radius under this metric, ready to be converted to the unit of the points."""
    is_cosine = isinstance(metric, str) and metric == "cosine"
    return inputs.unitless(value, name, "a cosine distance has none") if is_cosine else value
