"""What a kd-tree holds, and how that changes."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn, SupportsIndex, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .._engine import core
from .._public import OverridableProperty, attribute
from .._stored import subclasses
from .._stored.files import Path
from .._stored.index import Stored
from .._types import Floats, Ints
from ..pim._machine import Machine, device_of

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., None])
Self = TypeVar("Self", bound="Index")


@dataclass(frozen=True, kw_only=True)
class Stats:
    """The shape and memory use of a tree, as `KDTree.stats` reports them.

    See Also
    --------
    KDTree.stats : Measure a tree.

    Examples
    --------
    >>> stats = KDTree(np.arange(8).reshape(-1, 1), leafsize=2).stats()
    >>> stats.height, stats.leaves, stats.max_imbalance
    (3, 4, 0.0)
    """

    height: int
    """The number of nodes on the longest path from the root to a leaf."""
    leaves: int
    """The number of leaves, heavy ones included."""
    heavy_leaves: int
    """The number of leaves that hold more than ``leafsize`` copies of one point."""
    tied_nodes: int
    """The number of nodes that cannot be balanced, because too many coordinates are equal."""
    nbytes: int
    """The bytes that the tree holds, without the array behind ``data``."""
    max_imbalance: float
    """The furthest that a child's share is from 0.5, tied nodes aside; at most ``alpha``."""
    points_rebuilt: int
    """The total number of points in the subtrees that updates have rebuilt so far."""


def read_only(array: np.ndarray[Any, Any]) -> np.ndarray[Any, Any]:
    array.flags.writeable = False
    return array


def without_unknown_options(init: F) -> F:
    """Leaves ``**unknown`` out of the public signature: it exists only to explain a mistake."""
    signature = inspect.signature(init)
    known = [p for p in signature.parameters.values() if p.kind != p.VAR_KEYWORD]
    init.__signature__ = signature.replace(parameters=known)  # type: ignore[attr-defined]
    return init


class Index(Stored[core.TreeEngine]):
    """The part of `KDTree` that is not a query.

    Private names are mangled, or else unusual, since a subclass written for SciPy may have its own.
    """

    _core: core.TreeEngine
    _load_engine = staticmethod(core.load_tree)
    _own_attributes = frozenset({"_core", "_Index__derived", "_Index__dims"})

    @without_unknown_options
    def __init__(
        self,
        data: ArrayLike,
        leafsize: int | None = None,
        compact_nodes: bool = True,
        copy_data: bool = False,
        balanced_tree: bool = True,
        boxsize: ArrayLike | None = None,
        *,
        alpha: float = 0.3,
        workers: int | None = None,
        backend: Machine | None = None,
        **unknown: NoReturn,
    ) -> None:
        if unknown:
            raise TypeError(
                f"pkdtree.KDTree has SciPy's interface, and takes no {min(unknown)!r}: use "
                "pkdtree.sklearn.KDTree for scikit-learn's, or give a query its Minkowski p"
            )
        self._adopt(core.build_tree(data, leafsize, boxsize, alpha, workers, device_of(backend)))

    @classmethod
    def load(
        cls: type[Self], path: Path, *, mmap: bool = False, workers: int | None = None
    ) -> Self:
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
        KDTree
            The tree, with the points and ids that it had when it was saved.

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
        >>> KDTree([[0, 1], [2, 3]]).save("points.pkd")
        >>> KDTree.load("points.pkd", mmap=True)
        <KDTree: 2 points in 2-D>
        """
        return cls._load(path, mmap, workers)

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        if subclasses.may_change_base(type(self)):
            return subclasses.for_either_base(super().__reduce_ex__(2))
        return super().__reduce_ex__(protocol)

    def __setstate__(self, state: Any) -> None:
        if isinstance(state, tuple) and len(state) == 10:  # SciPy's, for a client's subclass
            Index.__init__(self, state[1], state[4], boxsize=state[8])
        else:
            super().__setstate__(state)

    def _adopt(self, engine: core.TreeEngine) -> None:
        self._core = engine
        self.__dims = engine.dims()
        self.__derived: dict[str, tuple[int, Any]] = {}

    def _until_update(self, name: str, make: Callable[[], T]) -> T:
        """What ``make`` returns, kept until the next update."""
        version = self._core.version()
        known = self.__derived.get(name)
        if known is None or known[0] != version:
            known = self.__derived[name] = (version, make())
        value: T = known[1]
        return value

    def __updated(self, result: T) -> T:
        if self.__derived:  # only frees memory: the version decides what is stale
            now = self._core.version()
            self.__derived = {k: v for k, v in self.__derived.copy().items() if v[0] == now}
        return result

    def __len__(self) -> int:
        """The number of live points."""
        return self._core.size()

    def __bool__(self) -> bool:
        """Always True, as for SciPy's trees; use ``len`` to ask whether it is empty."""
        return True

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._core.size()} points in {self.m}-D>"

    n: int = attribute(
        "_core.issued", "The number of ids issued so far, and the id of a missing neighbour."
    )
    m: int = attribute("_Index__dims", "The dimension of the points.")

    @property
    def data(self) -> Floats:
        """The points, as a float64 array of shape ``(n, m)`` in which row ``i`` has id ``i``.

        The row of a deleted point is NaN. The array is assembled on first use, and is read-only.
        """
        return self._until_update("data", lambda: read_only(self._core.points_by_id()))

    @property
    def leafsize(self) -> int:
        """The most points in a leaf, except in a leaf whose points are all equal."""
        return self._core.settings()[0]

    @property
    def boxsize(self) -> Floats | None:
        """The length of each periodic axis (0 where it does not wrap), or None."""
        period = self._core.settings()[1]
        return np.where(np.isinf(period), 0.0, period) if len(period) else None

    @OverridableProperty
    def ids(self) -> Ints:
        """The ids of the live points, in ascending order."""
        return self._core.ids()

    def __corner(self, side: int) -> Floats:
        corner: Floats = self._core.bounds()[side]
        return np.where(np.isinf(corner), 0.0, corner)

    @property
    def mins(self) -> Floats:
        """The least live coordinate on each axis; zeros for an empty tree."""
        return self.__corner(0)

    @property
    def maxes(self) -> Floats:
        """The greatest live coordinate on each axis; zeros for an empty tree."""
        return self.__corner(1)

    def points(self, ids: ArrayLike, *, workers: int | None = None) -> Floats:
        """Look up the coordinates of points by their ids.

        Parameters
        ----------
        ids : int or array_like
            The ids of live points, in any shape, or a boolean mask of length ``n``.
        workers : int, optional
            The most threads to use. None or -1 allows every CPU that the process may use.

        Returns
        -------
        ndarray of float64, shape ``ids.shape + (m,)``
            The coordinates. A mask gives one row for each True.

        Raises
        ------
        IndexError
            If an id was deleted or never issued.

        See Also
        --------
        data : The coordinates of every id.

        Examples
        --------
        >>> KDTree([[0, 1], [2, 3]]).points([1])
        array([[2., 3.]])
        """
        return self._core.points(ids, workers)

    def insert(self, points: ArrayLike, *, workers: int | None = None) -> Ints:
        """Add one point or a batch of points.

        No coordinate is rounded: a float32 tree becomes float64 if a new point needs it.

        Parameters
        ----------
        points : array_like of shape (m,) or (q, m)
            The points to add.
        workers : int, optional
            The most threads to use. None or -1 allows every CPU that the process may use.

        Returns
        -------
        ndarray of int64, shape (q,)
            The new ids, which count on from ``n``. One point gives an array of length 1.

        Raises
        ------
        ValueError
            If the shape is wrong, or a coordinate is not finite or lies outside the periodic box.

        See Also
        --------
        delete : Remove points by id.
        move : Change the coordinates of points.

        Examples
        --------
        >>> KDTree([[0, 0]]).insert([[1, 1], [2, 2]])
        array([1, 2])
        """
        return self.__updated(self._core.insert(points, workers))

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
        ValueError
            If ``ids`` looks like flags of 0 and 1 that are not boolean.

        See Also
        --------
        delete_points : Remove points by their coordinates.
        delete_box : Remove every point in a box.

        Examples
        --------
        >>> KDTree([[0], [1], [2]]).delete([0, 2, 2])
        2
        """
        return self.__updated(self._core.erase(ids, workers))

    def move(self, ids: ArrayLike, points: ArrayLike, *, workers: int | None = None) -> None:
        """Give points new coordinates, and keep their ids.

        Parameters
        ----------
        ids : int or array_like of shape (q,)
            The ids of the points to move. A boolean mask of length ``n`` may select them instead.
        points : array_like of shape (m,) or (q, m)
            The new coordinates, with one row for each id.
        workers : int, optional
            The most threads to use. None or -1 allows every CPU that the process may use.

        Raises
        ------
        IndexError
            If an id was deleted or never issued. No point moves when the call raises.
        ValueError
            If an id is repeated, there is not one id for each row, or a coordinate is not finite or
            lies outside the periodic box.
        TypeError
            If ``ids`` is a set, which has no order.

        See Also
        --------
        insert : Add points under new ids.

        Examples
        --------
        >>> tree = KDTree([[0, 0], [1, 1]])
        >>> tree.move([0], [[5, 5]])
        >>> int(tree.query([9, 9])[1])
        0
        """
        self.__updated(self._core.move(ids, points, workers))

    def delete_points(self, points: ArrayLike, *, workers: int | None = None) -> Ints:
        """Remove points by their coordinates.

        Each row removes one point that is exactly equal to it. Among several equal points, the one
        with the lowest id is removed first.

        Parameters
        ----------
        points : array_like of shape (m,) or (q, m)
            The coordinates of the points to remove.
        workers : int, optional
            The most threads to use. None or -1 allows every CPU that the process may use.

        Returns
        -------
        ndarray of int64, shape (q,)
            The id that each row removed, or -1 where no equal point was left.

        Raises
        ------
        ValueError
            If ``points`` has the wrong shape.

        See Also
        --------
        delete : Remove points by id.
        delete_box : Remove every point in a box.

        Examples
        --------
        >>> KDTree([[1, 1], [1, 1]]).delete_points([[1, 1], [7, 7]])
        array([ 0, -1])
        """
        return self.__updated(self._core.erase_points(points, workers))

    def delete_box(
        self, lo: ArrayLike, hi: ArrayLike, *, outside: bool = False, workers: int | None = None
    ) -> Ints:
        """Remove every point in one box, or every other point. The boundary belongs to the box.

        Parameters
        ----------
        lo, hi : array_like of shape (m,)
            The low and high corners of the box. Their coordinates may be infinite. On a periodic
            axis the box wraps, as in `query_box`.
        outside : bool, default False
            Keep the points in the box, and remove the rest.
        workers : int, optional
            The most threads to use. None or -1 allows every CPU that the process may use.

        Returns
        -------
        ndarray of int64, shape (removed,)
            The ids of the removed points, in ascending order.

        Raises
        ------
        ValueError
            If the corners have the wrong shape, hold NaN, or describe more than one box; or, with
            `outside`, if `lo` is above `hi`.

        See Also
        --------
        query_box : Find the points in a box without removing them.
        delete : Remove points by id.

        Examples
        --------
        >>> KDTree([[0], [1], [2]]).delete_box([1], [np.inf])
        array([1, 2])
        """
        return self.__updated(self._core.erase_box(lo, hi, bool(outside), workers))

    def stats(self) -> Stats:
        """Measure the tree's shape and memory use.

        Returns
        -------
        Stats
            The height, the number of leaves, the balance and the bytes held, as they are now.

        See Also
        --------
        validate : Check the tree's structure.

        Examples
        --------
        >>> KDTree([[0], [1]]).stats().leaves
        1
        """
        return Stats(**self._core.stats())

    def validate(self) -> None:
        """Check every invariant of the tree's structure.

        Raises
        ------
        RuntimeError
            If an invariant is broken.

        See Also
        --------
        stats : Measure the tree's shape and memory use.

        Examples
        --------
        >>> KDTree([[0], [1]]).validate()
        """
        self._core.validate()
