"""Points on a sphere, as unit vectors in a kd-tree whose engine measures great circles."""

from __future__ import annotations

import copy
import math
import os
from typing import Any, Literal, TypeVar, overload

import numpy as np
from numpy.typing import ArrayLike

from . import _input as inputs
from ._degrees import places, plain_length, sphere_radius, unit_vectors
from ._engine import core
from ._hits import Hits
from ._kdtree import KDTree
from ._stored.files import Path, read_image, write_atomically
from ._types import Floats, Ints

G = TypeVar("G", bound="GeoTree")


class GeoTree:
    """An index of points on a sphere, which takes degrees and returns great-circle distances.

    Ids, ties and updates work as in `KDTree`.

    Parameters
    ----------
    lat, lon : array_like of shape (n,)
        The latitudes and longitudes in degrees. Here and in every method, angles that have a unit
        (from astropy, pint or unyt) are converted.
    radius : float, default 6371008.8
        The sphere's radius, by default the Earth's mean radius in metres. It sets the unit of every
        distance, and all distances are plain numbers.
    workers : int, optional
        The most threads to use. None or -1 allows every CPU that the process may use.

    Raises
    ------
    ValueError
        If a latitude is beyond a pole, a longitude is beyond 720 degrees, a coordinate is not
        finite, or the labels of ``lat`` and ``lon`` show that they are swapped or do not match.
    TypeError
        If a length has a unit, or an angle has one that cannot be converted.

    See Also
    --------
    KDTree : An index of points in flat space.

    Examples
    --------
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
        length, (north, east) = sphere_radius(radius), places(lat, lon)
        self._adopt(KDTree._around(core.build_sphere(north, east, workers)), length)
        if len(shape := north.shape or east.shape) > 1:
            named: list[Any] = [side for side in (lat, lon) if inputs.is_xarray(side)]
            dims = next((tuple(side.dims) for side in named if side.ndim), None)
            self._tree._core.labels = tuple(inputs.Labels(shape=shape, dims=dims))

    def _adopt(self, tree: KDTree, radius: float) -> None:
        if tree.m != 3 or tree.boxsize is not None:
            raise ValueError("the stored tree is corrupt: its points are not those of a sphere")
        self._tree, self._radius = tree, radius
        tree._core.sphere = radius

    def __setstate__(self, state: Any) -> None:
        attributes, slots = state if isinstance(state, tuple) else (state, {})
        for name, value in {**attributes, **slots}.items():
            object.__setattr__(self, name, value)
        self._adopt(self._tree, self._radius)

    def __copy__(self: G) -> G:
        twin = type(self).__new__(type(self))
        twin.__setstate__({**vars(self), "_tree": copy.copy(self._tree)})
        return twin

    def __len__(self) -> int:
        return len(self._tree)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {len(self)} points on a sphere of radius {self._radius}>"

    @property
    def n(self) -> int:
        """The number of ids issued so far, which is also the id of a missing neighbour."""
        return self._tree.n

    @property
    def ids(self) -> Ints:
        """The ids of the points that have not been deleted, in ascending order."""
        return self._tree.ids

    def insert(self, lat: ArrayLike, lon: ArrayLike, *, workers: int | None = None) -> Ints:
        """Add one point or a batch of points.

        Parameters
        ----------
        lat, lon : float or array_like
            The latitudes and longitudes in degrees, as arrays of one shape. Either may be a single
            number.
        workers : int, optional
            The most threads to use. None or -1 allows every CPU that the process may use.

        Returns
        -------
        ndarray of int64, shape (q,)
            The ids of the ``q`` new points, which count on from ``n``.

        Raises
        ------
        ValueError
            If a latitude is beyond a pole, or a coordinate is not finite.

        See Also
        --------
        delete : Remove points by id.
        move : Change the places of points.

        Examples
        --------
        >>> GeoTree([0], [0]).insert([10, 20], [30, 40])
        array([1, 2])
        """
        return self._tree.insert(unit_vectors(lat, lon, workers).reshape(-1, 3), workers=workers)

    def move(
        self, ids: ArrayLike, lat: ArrayLike, lon: ArrayLike, *, workers: int | None = None
    ) -> None:
        """Give points new places, and keep their ids.

        Parameters
        ----------
        ids : int or array_like of shape (q,)
            The ids of the points to move. A boolean mask of length ``n`` may select them instead.
        lat, lon : float or array_like of shape (q,)
            The new latitude and longitude of each point, in degrees.
        workers : int, optional
            The most threads to use. None or -1 allows every CPU that the process may use.

        Raises
        ------
        IndexError
            If an id was deleted or never issued. No point moves when the call raises.
        ValueError
            If an id is repeated, there is not one id for each place, or a place is not valid.

        See Also
        --------
        insert : Add points under new ids.

        Examples
        --------
        >>> ships = GeoTree([0, 10], [0, 10])
        >>> ships.move([0], [50], [50])
        >>> int(ships.query(49, 49)[1])
        0
        """
        self._tree.move(ids, unit_vectors(lat, lon, workers).reshape(-1, 3), workers=workers)

    def delete(self, ids: ArrayLike, *, workers: int | None = None) -> int:
        """Remove points by their ids.

        Parameters
        ----------
        ids : int or array_like
            The ids to remove, or a boolean mask of length ``n``. Repeated ids and those already
            deleted are ignored.
        workers : int, optional
            The most threads to use. None or -1 allows every CPU that the process may use.

        Returns
        -------
        int
            The number of points that were removed.

        Raises
        ------
        IndexError
            If an id is negative, or is ``n`` or more.

        See Also
        --------
        insert : Add points.

        Examples
        --------
        >>> GeoTree([0, 1], [0, 1]).delete([1])
        1
        """
        return self._tree.delete(ids, workers=workers)

    @overload
    def query(
        self,
        lat: float,
        lon: float,
        k: Literal[1] = ...,
        *,
        distance_upper_bound: float = ...,
        mask: ArrayLike | None = ...,
        workers: int | None = ...,
    ) -> tuple[float, np.int64]: ...
    @overload
    def query(
        self,
        lat: ArrayLike,
        lon: ArrayLike,
        k: ArrayLike = ...,
        *,
        distance_upper_bound: float = ...,
        mask: ArrayLike | None = ...,
        workers: int | None = ...,
    ) -> tuple[Floats, Ints]: ...
    def query(
        self,
        lat: ArrayLike,
        lon: ArrayLike,
        k: ArrayLike = 1,
        *,
        distance_upper_bound: float = math.inf,
        mask: ArrayLike | None = None,
        workers: int | None = None,
    ) -> tuple[Any, Any]:
        """Find the points that are nearest to each place.

        Parameters
        ----------
        lat, lon : float or array_like
            The latitudes and longitudes in degrees, as arrays of one shape. Either may be a single
            number.
        k : int or sequence of int, default 1
            The number of neighbours to find. A sequence chooses ranks, counting from 1: ``[1, 3]``
            gives the nearest and the third nearest.
        distance_upper_bound : float, default inf
            Return only neighbours that are strictly nearer than this.
        mask : array_like of bool, shape (n,), optional
            True for the ids that may be returned. By default all may be.
        workers : int, optional
            The most threads to use. None or -1 allows every CPU that the process may use.

        Returns
        -------
        distances : float or ndarray of float64
            The great-circle distances, nearest first, with shape ``lat.shape + (k,)``. For ``k=1``
            the last axis is dropped. A missing neighbour has the distance ``inf``.
        ids : int or ndarray of int64
            The ids of the neighbours, in the same shape. A missing neighbour has the id ``n``.

        Raises
        ------
        ValueError
            If a latitude is beyond a pole, or a coordinate is not finite.

        See Also
        --------
        query_self : Find the neighbours of the tree's own points.
        query_radius : Find every point within a distance.

        Examples
        --------
        >>> GeoTree([0, 0], [90, 10], radius=180 / np.pi).query([0], [0], k=2)
        (array([[10., 90.]]), array([[1, 0]]))
        """
        bound = plain_length(distance_upper_bound, "distance_upper_bound")
        distances, ids = self._tree.query(
            unit_vectors(lat, lon, workers),
            k,
            distance_upper_bound=bound,
            mask=mask,
            workers=workers,
        )
        return np.asarray(distances)[()], ids  # a lone one is a NumPy number

    def query_self(
        self,
        k: ArrayLike = 1,
        *,
        distance_upper_bound: float = math.inf,
        mask: ArrayLike | None = None,
        workers: int | None = None,
    ) -> tuple[Floats, Ints]:
        """Find the nearest other points of each point in the tree.

        A point is left out of its own result by its id, so other points at the same place are
        found.

        Parameters
        ----------
        k : int or sequence of int, default 1
            The number of neighbours to find. A sequence chooses ranks, counting from 1: ``[1, 3]``
            gives the nearest and the third nearest.
        distance_upper_bound : float, default inf
            Return only neighbours that are strictly nearer than this.
        mask : array_like of bool, shape (n,), optional
            True for the ids that may be returned. By default all may be.
        workers : int, optional
            The most threads to use. None or -1 allows every CPU that the process may use.

        Returns
        -------
        distances : ndarray of float64, shape (len(tree), k)
            The distances to the neighbours, nearest first. Row ``i`` belongs to the point
            ``tree.ids[i]``. The array is 2-D even for ``k=1``. A missing neighbour has the distance
            ``inf``.
        ids : ndarray of int64, shape (len(tree), k)
            The ids of the neighbours. A missing neighbour has the id ``n``.

        Raises
        ------
        ValueError
            If ``k`` is below 1, or ``mask`` has the wrong length.

        See Also
        --------
        query : Find the neighbours of any places.
        query_pairs : Find every pair of points within a distance.

        Examples
        --------
        >>> GeoTree([0, 0, 0], [179, -179, 170]).query_self()[1].tolist()
        [[1], [0], [0]]
        """
        bound = plain_length(distance_upper_bound, "distance_upper_bound")
        return self._tree.query_self(k, distance_upper_bound=bound, mask=mask, workers=workers)

    def query_radius(
        self,
        lat: ArrayLike,
        lon: ArrayLike,
        r: ArrayLike,
        *,
        return_distance: bool = False,
        sort: bool = False,
        max_neighbors: int | None = None,
        mask: ArrayLike | None = None,
        workers: int | None = None,
    ) -> Hits:
        """Find the points within a great-circle distance of each place.

        Parameters
        ----------
        lat, lon : float or array_like
            The latitudes and longitudes in degrees, as arrays of one shape. Either may be a single
            number.
        r : float or array_like
            The greatest distance, in the unit of the sphere's radius: one for all the places, or
            one for each. A point at exactly that distance is found.
        return_distance : bool, default False
            If True, the result's ``distances`` holds the distance of each hit.
        sort : bool, default False
            If True, order each query's hits by distance and then by id. Otherwise their order is
            unspecified.
        max_neighbors : int, optional
            Keep only this many of each query's hits, the nearest ones. By default all are kept.
        mask : array_like of bool, shape (n,), optional
            True for the ids that may be returned. By default all may be.
        workers : int, optional
            The most threads to use. None or -1 allows every CPU that the process may use.

        Returns
        -------
        Hits
            The ids that each query found. ``hits[i]`` has those of query ``i``; a single query is
            ``hits[0]``.

        Raises
        ------
        ValueError
            If a latitude is beyond a pole, or a coordinate is not finite.

        See Also
        --------
        query : Find a fixed number of neighbours.
        query_pairs : Find every pair of points within a distance.

        Examples
        --------
        >>> GeoTree([89.9, 89.9, 80], [0, 180, 0]).query_radius(90, 0, 12_000, sort=True)[0]
        array([0, 1])
        """
        return self._tree.query_radius(
            unit_vectors(lat, lon, workers),
            plain_length(r, "r"),
            return_distance=return_distance,
            sort=sort,
            max_neighbors=max_neighbors,
            mask=mask,
            workers=workers,
        )

    def count_radius(
        self,
        lat: ArrayLike,
        lon: ArrayLike,
        r: ArrayLike,
        *,
        mask: ArrayLike | None = None,
        workers: int | None = None,
    ) -> Any:
        """Count the points within a great-circle distance of each place, without listing them.

        Parameters
        ----------
        lat, lon : float or array_like
            The latitudes and longitudes in degrees, as arrays of one shape. Either may be a single
            number.
        r : float or array_like
            The greatest distance, in the unit of the sphere's radius: one for all the places, or
            one for each.
        mask : array_like of bool, shape (n,), optional
            True for the ids that count. By default all do.
        workers : int, optional
            The most threads to use. None or -1 allows every CPU that the process may use.

        Returns
        -------
        int, or ndarray of int64 in the shape of the places
            How many points `query_radius` would find. A single place gives an int.

        Raises
        ------
        ValueError
            If a latitude is beyond a pole, or a coordinate is not finite.

        See Also
        --------
        query_radius : List the points.

        Examples
        --------
        >>> GeoTree([89.9, 89.9, 80], [0, 180, 0]).count_radius(90, 0, 12_000)
        2
        """
        vectors = unit_vectors(lat, lon, workers)
        return self._tree.count_radius(vectors, plain_length(r, "r"), mask=mask, workers=workers)

    @overload
    def query_pairs(
        self, r: float, *, output_type: Literal["set"] = ..., workers: int | None = ...
    ) -> set[tuple[int, int]]: ...
    @overload
    def query_pairs(
        self, r: float, *, output_type: Literal["ndarray"], workers: int | None = ...
    ) -> Ints: ...
    def query_pairs(
        self,
        r: float,
        *,
        output_type: Literal["set", "ndarray"] = "set",
        workers: int | None = None,
    ) -> Any:
        """Find every pair of points that lie within a great-circle distance of each other.

        Parameters
        ----------
        r : float
            The greatest distance of a pair, in the unit of the sphere's radius.
        output_type : {"set", "ndarray"}, default "set"
            The form of the result. An array is faster to make, and takes less memory.
        workers : int, optional
            The most threads to use. None or -1 allows every CPU that the process may use.

        Returns
        -------
        set of tuple, or ndarray of int64 with shape (pairs, 2)
            The pairs of ids ``(i, j)``, each with ``i < j``. The rows of an array are sorted.

        Raises
        ------
        MemoryError
            If the pairs cannot fit in memory.

        See Also
        --------
        query_self : Find a fixed number of neighbours of each point.
        query_radius : Find the points within a distance of any places.

        Examples
        --------
        >>> GeoTree([0, 0, 0], [179, -179, 170]).query_pairs(250_000)
        {(0, 1)}
        """
        radius = inputs.number(plain_length(r, "r"), "r")
        return self._tree.query_pairs(radius, output_type=output_type, workers=workers)

    def save(self, path: Path, *, workers: int | None = None) -> None:
        """Write the tree to a file that every later version of pkdtree can open.

        Parameters
        ----------
        path : str or path-like
            The file to write. An existing file is replaced in one step, so a failure leaves it
            whole.
        workers : int, optional
            The most threads to use. None or -1 allows every CPU that the process may use.

        Raises
        ------
        OSError
            If the file cannot be written, or the path names something other than a regular file.

        See Also
        --------
        load : Open a saved tree.

        Examples
        --------
        >>> GeoTree([51.5, 48.9], [-0.1, 2.4]).save("cities.pkd")
        """
        engine, threads = self._tree._core, inputs.workers(workers)
        write_atomically(path, lambda file: engine.stream_image(file.write, threads, sphere=True))

    @classmethod
    def load(cls: type[G], path: Path, *, mmap: bool = False, workers: int | None = None) -> G:
        """Open a tree that ``save`` wrote to a file.

        Parameters
        ----------
        path : str or path-like
            The file to open.
        mmap : bool, default False
            If True, map the file into memory. The points then stay in the file, where processes
            share them, and are read and checked as queries reach them. Such a tree copies itself on
            its first update.
        workers : int, optional
            The most threads to use. None or -1 allows every CPU that the process may use.

        Returns
        -------
        GeoTree
            The tree, with the points, ids and radius that it had when it was saved.

        Raises
        ------
        ValueError
            If the file is damaged, is from a newer version, or holds something else.
        OSError
            If the file cannot be read.

        See Also
        --------
        save : Write a tree to a file.

        Examples
        --------
        >>> GeoTree([51.5, 48.9], [-0.1, 2.4], radius=6371).save("cities.pkd")
        >>> GeoTree.load("cities.pkd")
        <GeoTree: 2 points on a sphere of radius 6371.0>
        """
        threads, tree = inputs.workers(workers), cls.__new__(cls)
        engine = core.load_sphere(read_image(path, mmap), bool(mmap), threads, os.fsdecode(path))
        tree._adopt(KDTree._around(engine), engine.sphere)
        return tree
