"""Points on a sphere, as unit vectors in a kd-tree: the chord grows with the great-circle arc."""

from __future__ import annotations

import copy
import threading
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _checks as checks
from ._checks import Floats, Ints
from ._hits import Hits, rows_of
from ._kdtree import KDTree

# Towards the antipode the chord hardly grows, so beyond this it no longer tells the arc precisely.
_FAR_CHORD = 1.999
_CHORD_ERROR = 1e-14


def _sin_cos(degrees: Floats) -> tuple[Floats, Floats]:
    """Exact at right angles, so that a pole, or 180 and -180, is one point."""
    degrees = np.fmod(degrees, 360)
    quarters = np.rint(degrees / 90)
    rest = np.radians(degrees - 90 * quarters)
    sin, cos, turn = np.sin(rest), np.cos(rest), quarters.astype(np.int64) % 4
    return np.choose(turn, [sin, cos, -sin, -cos]), np.choose(turn, [cos, -sin, -cos, sin])


def _vectors(lat: ArrayLike, lon: ArrayLike) -> Floats:
    north, east = (
        checks.finite(checks.real_array(v, n), n) for v, n in ((lat, "lat"), (lon, "lon"))
    )
    if north.shape != east.shape and north.ndim and east.ndim:
        raise ValueError(f"lat has shape {north.shape} but lon has shape {east.shape}")
    if (beyond := np.abs(north).ravel() > 90).any():
        row = int(beyond.argmax())
        raise ValueError(
            f"lat must be between -90 and 90 degrees, but is {north.flat[row]} in row {row}; "
            "are lat and lon swapped?"
        )
    (sin_lat, cos_lat), (sin_lon, cos_lon) = (_sin_cos(np.asarray(v, float)) for v in (north, east))
    return np.stack(np.broadcast_arrays(cos_lat * cos_lon, cos_lat * sin_lon, sin_lat), axis=-1)


class GeoTree:
    """Nearest neighbours on a sphere: degrees in, great-circle metres out.

    ``radius`` is the sphere's, by default the Earth's mean in metres; it sets the unit of every
    distance. Ids are as in :class:`KDTree`.

    >>> cities = GeoTree(lat=[51.5, 48.9, -36.8], lon=[-0.1, 2.4, 174.8])
    >>> metres, city = cities.query(-36.8, -179.9)
    >>> round(metres / 1000), int(city)
    (472, 2)
    """

    def __init__(
        self,
        lat: ArrayLike,
        lon: ArrayLike,
        *,
        radius: float = 6371008.8,
        workers: int | None = None,
    ) -> None:
        self._radius = checks.number(radius, "radius")
        if not 0 < self._radius < np.inf:
            raise ValueError(f"radius must be positive and finite, not {radius}")
        self._tree = KDTree(_vectors(lat, lon).reshape(-1, 3), copy_data=True, workers=workers)
        self._lock = threading.RLock()  # a query is several calls, which must see one tree

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_lock"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock())

    def __copy__(self) -> GeoTree:
        twin = type(self).__new__(type(self))
        twin.__setstate__(self.__getstate__() | {"_tree": copy.copy(self._tree)})
        return twin

    def __len__(self) -> int:
        return len(self._tree)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {len(self)} points on a sphere of radius {self._radius}>"

    @property
    def n(self) -> int:
        """Ids issued so far; also the id that stands for "no neighbour"."""
        return self._tree.n

    def insert(self, lat: ArrayLike, lon: ArrayLike, *, workers: int | None = None) -> Ints:
        """Add points, and return their ids.

        >>> GeoTree([0], [0]).insert([10, 20], [30, 40])
        array([1, 2])
        """
        with self._lock:
            return self._tree.insert(_vectors(lat, lon).reshape(-1, 3), workers=workers)

    def delete(self, ids: ArrayLike, *, workers: int | None = None) -> int:
        """Remove points by id, and return how many went.

        >>> GeoTree([0, 1], [0, 1]).delete([1])
        1
        """
        with self._lock:
            return self._tree.delete(ids, workers=workers)

    def query(
        self, lat: ArrayLike, lon: ArrayLike, k: int = 1, *, workers: int | None = None
    ) -> tuple[Floats, Ints]:
        """The distances and ids of the ``k`` nearest points, shaped as by :meth:`KDTree.query`.

        >>> GeoTree([0, 0], [90, 10], radius=180 / np.pi).query([0], [0], k=2)
        (array([[10., 90.]]), array([[1, 0]]))
        """
        vectors, k = _vectors(lat, lon), checks.positive(k, "k")
        rows = vectors.reshape(-1, 3)
        with self._lock:
            chords, ids = self._tree.query(rows, k + 2, workers=workers)
            found = min(k, len(self))
            arcs = np.where(np.isinf(chords), np.inf, self._arcs(chords))
            # Look again where the chords may not have put the points in order of (distance, id).
            tied = ((arcs[:, 1:] == arcs[:, :-1]) & (chords[:, 1:] != chords[:, :-1])).any(axis=1)
            unsure = np.flatnonzero((tied | (chords[:, found - 1] > _FAR_CHORD)) & (found > 0))
            if len(unsure):
                hits, precise = self._near(rows[unsure], chords[unsure, found - 1], workers)
                first = hits.offsets[:-1, None] + np.arange(found)
                chosen = np.lexsort((hits.indices, precise, rows_of(hits)))[first]
                arcs[unsure, :found], ids[unsure, :found] = precise[chosen], hits.indices[chosen]
        shape = vectors.shape[:-1] + ((k,) if k > 1 else ())
        return arcs[:, :k].copy().reshape(shape)[()], ids[:, :k].copy().reshape(shape)[()]

    def query_radius(
        self,
        lat: ArrayLike,
        lon: ArrayLike,
        r: ArrayLike,
        *,
        return_distance: bool = False,
        sort: bool = False,
        workers: int | None = None,
    ) -> Hits:
        """The points within ``r`` of each query, as from :meth:`KDTree.query_radius`.

        >>> GeoTree([89.9, 89.9, 80], [0, 180, 0]).query_radius(90, 0, 12_000, sort=True)[0]
        array([0, 1])
        """
        vectors = _vectors(lat, lon)
        rows = vectors.reshape(-1, 3)
        reach = np.broadcast_to(checks.radii(r, vectors.shape[:-1]), len(rows))
        chords = 2 * np.sin(np.clip(reach / self._radius, 0, np.pi) / 2)
        with self._lock:
            hits, arcs = self._near(rows, chords, workers)
        owners = rows_of(hits)
        kept = np.flatnonzero(arcs <= reach[owners])
        if sort:
            kept = kept[np.lexsort((hits.indices[kept], arcs[kept], owners[kept]))]
        offsets = np.searchsorted(owners[kept], np.arange(len(rows) + 1))
        return Hits(offsets, hits.indices[kept], arcs[kept] if return_distance else None, self.n)

    def _arcs(self, chords: Floats) -> Floats:
        return 2 * self._radius * np.arcsin(np.minimum(chords / 2, 1))

    def _near(self, rows: Floats, chords: Floats, workers: int | None) -> tuple[Hits, Floats]:
        """Every point that could be within these chords, and its precise distance."""
        hits = self._tree.query_radius(
            rows, chords + _CHORD_ERROR, return_distance=True, workers=workers
        )
        assert hits.distances is not None
        arcs = self._arcs(hits.distances)
        far = np.flatnonzero(hits.distances > _FAR_CHORD)
        if len(far):
            to_antipode = self._tree.points(hits.indices[far]) + rows[rows_of(hits)[far]]
            arcs[far] = np.pi * self._radius - self._arcs(np.linalg.norm(to_antipode, axis=1))
        return hits, arcs
