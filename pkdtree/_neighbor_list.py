"""Neighbour lists in any periodic cell."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _input as inputs
from ._engine import core
from ._types import Coordinates, Floats, Ints

_MOST_CELL_DIMENSIONS = 64  # reducing a cell takes cubic time, and each image quadratic


class NeighborList:
    """Pairs of points, as arrays with a row for each pair.

    `neighbor_list` returns this class; it is not meant to be constructed. ``len`` gives the
    number of pairs.

    Attributes
    ----------
    i, j : ndarray of int64, shape (pairs,)
        The rows of the two points. The values of ``i`` are in ascending order. Both arrays are
        read-only, as is ``shifts``.
    shifts : ndarray of int32, shape (pairs, m)
        How many of each of the cell's vectors carry point ``j`` to the image that is near ``i``.
    distances : ndarray of float64, shape (pairs,)
        The lengths of ``vectors``.

    See Also
    --------
    neighbor_list : Find the pairs.

    Examples
    --------
    >>> pairs = neighbor_list([[1], [9]], 3, cell=[10])
    >>> pairs
    <NeighborList: 2 pairs in 1-D>
    >>> pairs.i, pairs.j, pairs.distances
    (array([0, 1]), array([1, 0]), array([2., 2.]))
    >>> pairs.shifts.tolist(), pairs.vectors.tolist()
    ([[-1], [1]], [[-2.0], [2.0]])
    """

    __slots__ = ("_source", "_vectors", "distances", "i", "j", "shifts")

    def __init__(
        self,
        i: Ints,
        j: Ints,
        shifts: NDArray[np.int32],
        distances: Floats,
        _vectors: Floats | Callable[[], Floats],
        _source: core.ListSource | None = None,
    ) -> None:
        self.i = i
        self.j = j
        self.shifts = shifts
        self.distances = distances
        self._vectors = _vectors
        self._source = _source

    @property
    def vectors(self) -> Floats:
        """The vector from point ``i`` to the image of point ``j``, with shape ``(pairs, m)``.

        It equals ``points[j] - points[i] + shifts @ cell``, with ``other[j]`` if there are two
        sets. It is computed on first use, from ``i``, ``j``, ``shifts`` and a copy of the points.
        """
        vectors = self._vectors
        if callable(vectors):
            vectors = self._vectors = vectors()
        return vectors

    def __len__(self) -> int:
        return len(self.i)

    def __repr__(self) -> str:
        return f"<NeighborList: {len(self)} pairs in {self.shifts.shape[1]}-D>"

    def __reduce__(self) -> tuple[Any, ...]:
        return NeighborList, (self.i, self.j, self.shifts, self.distances, self.vectors)


def _cutoff(value: ArrayLike, n: int, read: core.Arguments) -> float | Coordinates:
    """One distance, or the radii, whose values the engine checks."""
    if type(value) not in (float, int):
        value = read.lengths(value, "cutoff", allow_nan=True)
        if value.shape == (n,):
            return value
        if value.ndim:
            raise ValueError(
                f"cutoff must be one distance, or a radius for each of the {n} points, "
                f"but has shape {value.shape}"
            )
    return inputs.not_negative(value, "cutoff")


def _cell(
    value: ArrayLike, periodic: NDArray[np.bool_], is_batch: bool, read: core.Arguments
) -> Coordinates:
    """A matrix, or one for each system."""
    given, m = read.lengths(value, "cell", allow_nan=True), periodic.shape[-1]
    if m > _MOST_CELL_DIMENSIONS:
        raise ValueError(
            f"a cell may have at most {_MOST_CELL_DIMENSIONS} dimensions, but the points have {m}; "
            "give a row for each point, or use KDTree(points, boxsize=...) for the nearest images"
        )
    if given.shape == (m, m) or (is_batch and given.shape[1:] == (m, m)):
        return given
    if given.shape not in ((), (m,)):
        raise ValueError(
            f"cell must be one length, {m} lengths, a {m} x {m} matrix with a vector in each row, "
            f"or with a batch such a matrix for each system, but has shape {given.shape}"
        )
    matrix = np.zeros((m, m))
    # An open axis may be called infinitely long. Its vector has no effect.
    repeats = periodic.any(axis=0) if periodic.ndim > 1 else periodic
    matrix.flat[:: m + 1] = np.where(np.isposinf(given) & ~repeats, 0, given)
    return matrix


def _periodic(value: ArrayLike, m: int, has_cell: bool, is_batch: bool) -> NDArray[np.bool_]:
    if type(value) is bool:
        return np.array([value] * m)
    flags = inputs.plain_array(value, "periodic")
    if flags.dtype != bool and not (flags.dtype.kind in "iu" and np.isin(flags, (0, 1)).all()):
        raise TypeError(f"periodic must hold True or False, not {flags.dtype} values")
    if flags.shape not in ((), (m,)) and not (is_batch and flags.shape[1:] == (m,)):
        raise ValueError(
            f"periodic must be one flag, one for each of the cell's {m} vectors, or with a batch "
            f"{m} for each system, but has shape {flags.shape}"
        )
    if flags.ndim and flags.any() and not has_cell:
        raise ValueError("periodic makes a direction repeat, so it needs a cell: pass cell=...")
    return flags.astype(bool, order="C") if flags.ndim else np.full(m, flags, bool)


def _batch(
    value: ArrayLike, n: int, cell: Coordinates | None, periodic: NDArray[np.bool_]
) -> tuple[Ints, int]:
    """Each point's system, and how many systems are described one by one, or else -1."""
    batch = inputs.plain_array(value, "batch")
    if batch.dtype.kind not in "iu" and batch.size:
        raise TypeError(
            f"batch must hold the number of each point's system, not {batch.dtype} values"
        )
    if batch.shape != (n,):
        raise ValueError(
            f"batch must have a number for each of the {n} points, but has shape {batch.shape}"
        )
    if batch.dtype.kind == "u" and int(batch.max(initial=0)) >= 2**63:
        raise ValueError(f"batch must hold numbers below 2**63, not {batch.max()}")
    counts = [len(each) for each, axes in ((cell, 3), (periodic, 2)) if np.ndim(each) == axes]  # type: ignore[arg-type]
    if len(set(counts)) > 1:
        raise ValueError(f"cell describes {counts[0]} systems, but periodic {counts[1]}")
    return inputs.contiguous(batch, np.int64), counts[0] if counts else -1


def _other(value: ArrayLike, m: int, read: core.Arguments, **excluded: bool) -> Coordinates:
    if clashes := [name for name, is_given in excluded.items() if is_given]:
        raise ValueError(f"other cannot be combined with {clashes[0].replace('_', ' ')}")
    other = read.dataset(value, "other")
    if other.shape[1] != m:
        raise ValueError(f"other has {other.shape[1]} dimensions, but points has {m}")
    return other


def neighbor_list(
    points: ArrayLike,
    cutoff: ArrayLike,
    *,
    cell: ArrayLike | None = None,
    periodic: ArrayLike = True,
    half: bool = False,
    sort: bool = False,
    other: ArrayLike | None = None,
    batch: ArrayLike | None = None,
    skin: float = 0,
    previous: NeighborList | None = None,
    workers: int | None = None,
) -> NeighborList:
    """Find every pair of points within a cutoff, over all periodic images.

    The cell may have any angles, and may be smaller than the cutoff. A point then meets several
    images of another, and of itself. It is never its own neighbour under a shift of zero.

    Parameters
    ----------
    points : array_like, shape (n, m)
        The points, which may lie outside the cell. Shifts apply to them as they are given.
    cutoff : float, or array_like of shape (n,)
        The greatest distance of a pair. An array has a radius for each point, and a pair then needs
        ``distance <= cutoff[i] + cutoff[j]``.
    cell : float or array_like of shape (m,) or (m, m), optional
        The side of a cube, the lengths of a rectangular cell, or a matrix whose rows are the cell's
        vectors. The length of an axis that is not periodic may be infinite. It may have up to
        64 dimensions. By default, space is open.
    periodic : bool, or one for each vector, default True
        Which of the cell's vectors repeat it. The others have no effect, and may be zero.
    half : bool, default False
        Keep only one of ``(i, j, shift)`` and ``(j, i, -shift)``: that with ``i < j``, or, where
        ``i == j``, that whose first non-zero shift is positive.
    sort : bool, default False
        Order the pairs by ``(i, j, shifts)``. Otherwise only ``i`` is in order.
    other : array_like, shape (k, m), optional
        A second set in the same cell. ``i`` then indexes `points` and ``j`` indexes `other`, and a
        pair at distance 0 counts. It cannot be combined with `half`, `batch` or radii.
    batch : array_like of int, shape (n,), optional
        The system of each point, ascending from 0. Pairs stay within a system, and ``i`` and ``j``
        are rows of all the points. `cell` may then have shape ``(systems, m, m)``, and `periodic`
        ``(systems, m)``.
    skin : float, default 0
        The result also keeps the candidates within ``cutoff + skin``, for use as `previous`.
    previous : NeighborList, optional
        An earlier result. Its candidates save the search if they are sure to hold every pair: if
        the cell is the same, and no point has moved by half their skin, apart from whole cells. The
        pairs never depend on `skin` or `previous`, though without `sort` their order may.
    workers : int, optional
        The most threads to use. None or -1 allows every CPU that the process may use.

    Returns
    -------
    NeighborList
        The pairs. Its ``i``, ``j`` and ``distances`` have shape ``(pairs,)``, and its ``shifts``
        and ``vectors`` have shape ``(pairs, m)``.

    Raises
    ------
    ValueError
        If the periodic vectors are linearly dependent, a cutoff is negative, a coordinate is not
        finite, a shift would exceed ``2**30``, `periodic` names a direction without a `cell`, or
        `batch` does not ascend.
    MemoryError
        If the list cannot fit in memory.

    See Also
    --------
    KDTree.query_pairs : With ``boxsize``, find pairs by their nearest image alone.
    pkdtree.ase.neighbor_list : The same with ASE's arguments.

    Examples
    --------
    The one atom in a primitive cell of copper has twelve nearest neighbours, all its own images.

    >>> cell = 3.61 / 2 * np.array([[0, 1, 1], [1, 0, 1], [1, 1, 0]])
    >>> pairs = neighbor_list([[0, 0, 0]], 3.0, cell=cell, sort=True)
    >>> len(pairs), pairs.shifts[0].tolist(), round(float(pairs.distances[0]), 2)
    (12, [-1, 0, 0], 2.55)
    """
    read = inputs.Arguments()
    rows = read.dataset(points, "points")
    (n, m), is_batch = rows.shape, batch is not None
    if other is not None:
        has_radii = np.ndim(cutoff) > 0
        other = _other(other, m, read, half=half, batch=is_batch, a_radius_for_each_point=has_radii)
    flags = _periodic(periodic, m, cell is not None, is_batch)
    matrix = None if cell is None else _cell(cell, flags, is_batch, read)
    systems, count = (None, -1) if batch is None else _batch(batch, n, matrix, flags)
    reach, margin = _cutoff(cutoff, n, read), read.length(skin, "skin")
    if not 0 <= margin < math.inf:
        raise ValueError(f"skin must be finite and not negative, but is {margin}")
    if not (previous is None or isinstance(previous, NeighborList)):
        raise TypeError(f"previous must be a NeighborList or None, not {type(previous).__name__}")
    earlier, threads = None if previous is None else previous._source, inputs.workers(workers)
    i, j, shifts, distances, source = core.neighbor_list(
        rows,
        reach,
        matrix,
        flags,
        other,
        systems,
        count,
        bool(half),
        bool(sort),
        margin,
        earlier,
        threads,
    )
    for array in (i, j, shifts):  # the vectors are computed from them later
        array.flags.writeable = False
    vectors = functools.partial(source.vectors, i, j, shifts, threads)
    return NeighborList(i, j, shifts, distances, vectors, source)
