"""What the two trees share: their tiles, and how those are updated, saved and let go."""

from __future__ import annotations

import os
import secrets
import tempfile
import threading
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .. import _input as inputs
from .._degrees import plain_length
from .._stored.files import Path
from . import _updates as updates
from ._folder import Folder
from ._friends import friends
from ._holds import THE_FOLDER, File, Hold, discard
from ._job import Job
from ._mail import Scratch
from ._neighbors import Nearest, neighbors
from ._rows import Rows, read_rows
from ._scheduling import da, dask
from ._tiles import Layout, Space

if TYPE_CHECKING:
    from dask.array import Array
    from distributed import Client

Self = TypeVar("Self", bound="Contents")

_saving = threading.Lock()  # Two saves to one folder would each miss the tiles of the other.


class Collection(Protocol):
    """A Dask array, data frame or series."""

    def __dask_graph__(self) -> Any: ...


class Contents:
    _on_sphere: ClassVar[bool] = False

    def _open(self, layout: Layout, client: Client | None, folder: Path | None) -> None:
        self._client = client
        self._updating = threading.RLock()
        self._swapping = threading.RLock()  # held only briefly, so a query waits for no update
        self._labels: Any = None
        self._source: Folder | None = None  # where it was loaded from
        self._stem = f"{secrets.token_hex(8)}-"  # of every file that it writes
        self._own_stems = [self._stem]
        if folder is None:
            parent = dask.config.get("temporary-directory", None) or tempfile.gettempdir()
            os.makedirs(parent, exist_ok=True)
            folder = tempfile.mkdtemp(prefix="pkdtree-tiles-", dir=parent)
            self._own_stems.append(THE_FOLDER)
        self._folder = Folder.at(folder)
        self._folder.create()
        self._hold = Hold()
        self._adopt(layout)

    def _files(self) -> list[File]:
        own = [(self._folder, stem) for stem in self._own_stems]
        return own + [(tile.folder, tile.name) for tile in self._layout.tiles]

    def _adopt(self, layout: Layout) -> None:
        with self._swapping:
            self._layout, old = layout, self._hold
            files, stems = self._files(), tuple(self._own_stems)
            self._hold = Hold(files, ours=[file for file in files if file[1].startswith(stems)])
        old.release()

    def _job(self, workers: int | None = None) -> Job:
        with self._swapping:
            if not self._hold.release.alive:
                raise RuntimeError("this tree was closed")
            scratch = Scratch(self._folder, f"{self._stem}{secrets.token_hex(4)}-")
            return Job(self._layout, scratch, self._files(), self._client, inputs.workers(workers))

    def _rows(self, **values: Any) -> Rows:
        return read_rows(self._layout.space, self._labels, self._client, values)

    def _length(self, value: Any, name: str) -> float:
        plain = plain_length(value, name) if self._on_sphere else value
        return inputs.Arguments(0, self._labels).length(plain, name)

    def _build(self, space: Space, rows: Rows, client: Any, partitions: Any, folder: Any) -> None:
        wanted = None if partitions is None else inputs.positive(partitions, "partitions")
        self._open(Layout(space, wanted, 0, (), np.empty((0, 3), np.int64)), client, folder)
        try:
            self._insert(rows, None)
        except BaseException:
            self.close()
            raise

    def _insert(self, rows: Rows, workers: int | None) -> Any:
        with self._updating, self._job(workers) as job:
            self._adopt(updates.inserted(job, rows))
            self._labels, first = rows.labels, job.layout.n
            if rows.is_lazy:
                return first + da.arange(
                    self.n - first, chunks=(tuple(rows.sizes),), dtype=np.int64
                )
            return np.arange(first, self.n, dtype=np.int64)

    def _nearest(
        self, values: Any, k: ArrayLike, p: float, bound: Any, workers: int | None
    ) -> tuple[Any, Any]:
        """Without `values`, the queries are the live points."""
        (count, ranks), p = inputs.Arguments().ranks(k), inputs.power(p, is_norm=True)
        bound = self._length(bound, "distance_upper_bound")
        with self._job(workers) as job:
            rows = self._rows(**values) if values else None
            if len(ranks):  # All those beyond the number of points are missing alike.
                ranks = np.minimum(ranks, count := min(count, job.layout.size + 1))
            found = neighbors(job, Nearest(count, p, bound, job.layout.n), rows)
        columns: Any = ranks - 1 if len(ranks) else slice(None)
        if rows and count == 1 and not len(ranks):  # As in SciPy, one neighbour has no axis.
            columns = 0
        distances, ids = (rows.shaped(a[:, columns]) if rows else a[:, columns] for a in found)
        return distances, ids

    @classmethod
    def load(
        cls: type[Self], path: Path, *, client: Client | None = None, folder: Path | None = None
    ) -> Self:
        """Open a tree that ``save`` wrote. Its tiles stay there, and are checked as they are read.

        Parameters
        ----------
        path : str or path-like
            The folder or fsspec URL, which every worker must reach while the tree is in use.
        client : distributed.Client, optional
            The cluster to use. By default it is Dask's current scheduler.
        folder : str or path-like, optional
            Working space, as for a new tree. Nothing is written to ``path`` until a ``save``.

        Returns
        -------
        KDTree or GeoTree
            A tree with the saved points and ids.

        Raises
        ------
        ValueError
            If the folder holds something else, or its manifest is damaged or has a newer format.
        OSError
            If a file is missing or cannot be read.

        See Also
        --------
        save : Write a tree to a folder.

        Examples
        --------
        >>> pkdtree.dask.KDTree(np.eye(3)).save("points")
        >>> len(pkdtree.dask.KDTree.load("points"))
        3
        """
        layout, tree = Layout.saved_in(source := Folder.at(path)), cls.__new__(cls)
        if bool(layout.space.sphere) != cls._on_sphere:
            kind = "GeoTree" if layout.space.sphere else "KDTree"
            raise ValueError(f"cannot load {source.url!r}: use pkdtree.dask.{kind}.load for it")
        tree._open(layout, client, folder)
        try:
            layout.require_files(source)
            if layout.tiles[0].size < 0:
                with tree._job() as job:
                    tree._adopt(updates.described(job))
        except BaseException:
            tree.close()
            raise
        tree._source = source
        return tree

    def save(self, path: Path) -> None:
        """Write the tree to a folder, in which it replaces any other in one step.

        Saving into the tree's own ``folder``, or the one that it was loaded from, copies no tile
        that is already there.

        Parameters
        ----------
        path : str or path-like
            The folder or fsspec URL, which every worker must reach. It is created if necessary.

        Raises
        ------
        ValueError
            If a tile is damaged, or the folder has a ``tree.json`` that is not a saved tree's.
        OSError
            If a file cannot be written. A tree that was saved there is then still whole.

        See Also
        --------
        load : Open a saved tree.

        Examples
        --------
        >>> pkdtree.dask.KDTree(np.eye(3)).save("points")
        """
        target = Folder.at(path)
        with self._updating, _saving, self._job() as job:
            target.create()
            layout, replaced = job.layout, target.saved_tiles()
            new = [t for t in layout.tiles if t.folder != target or t.name not in replaced]
            copies = Hold(ours=[(target, tile.name) for tile in new])
            try:
                job.run("save", [(partial(tile.secure, layout.space, target),) for tile in new])
                layout.require_files(target)
                target.sync()
                target.write_manifest(layout.manifest())
                # Until this succeeds, either manifest may be the one that lasts.
                target.sync()
                if target == self._source:
                    self._adopt(
                        replace(
                            layout, tiles=tuple(replace(t, folder=target) for t in layout.tiles)
                        )
                    )
                discard((target, name) for name in replaced)
            finally:
                copies.release()

    def delete(self, ids: ArrayLike, *, workers: int | None = None) -> int:
        """Remove points by id. The others keep their ids. If the call fails, nothing changes.

        Parameters
        ----------
        ids : array_like of int, or of bool with shape (n,)
            The ids, or a mask that is true for them. They must fit in this process's memory.
            Repeated ids, and ids that were already deleted, are ignored.
        workers : int, optional
            The most threads in each task.

        Returns
        -------
        int
            The number of points that were removed.

        Raises
        ------
        IndexError
            If an id was never issued.

        See Also
        --------
        insert : Add points.

        Examples
        --------
        >>> pkdtree.dask.KDTree(np.eye(3)).delete([0, 0, 2])
        2
        """
        with self._updating, self._job(workers) as job:
            given = ids.compute(scheduler=self._client) if isinstance(ids, da.Array) else ids
            doomed = np.sort(inputs.Arguments().doomed_ids(given, self.n), axis=None)
            if len(doomed) and not 0 <= doomed[0] <= doomed[-1] < self.n:
                raise IndexError(f"ids are out of range for a tree that has issued {self.n} ids")
            if len(doomed):
                self._adopt(updates.deleted(job, doomed))
            return job.layout.size - len(self)

    def friends_of_friends(self, r: float, *, workers: int | None = None) -> Array:
        """Link the points that are within a distance of each other, and label the groups.

        Parameters
        ----------
        r : float
            The linking length. Two points exactly this far apart are linked.
        workers : int, optional
            The most threads in each task.

        Returns
        -------
        Dask array of int64, shape (len(tree),)
            For each live point by ascending id, the lowest id in its group.

        See Also
        --------
        pkdtree.cluster.DBSCAN : With ``min_samples=1``, the same groups of points in memory.

        Examples
        --------
        >>> pkdtree.dask.KDTree([[0], [9], [1], [2]]).friends_of_friends(1).compute()
        array([0, 1, 0, 0])
        """
        length = inputs.not_negative(self._length(r, "r"), "r")
        with self._job(workers) as job:
            labels: Array = friends(job, length)
        return labels

    def close(self) -> None:
        """Remove the tree's files, except those that are saved or that a lazy result still needs.

        Leaving a ``with`` block does this too, as do freeing the tree and the end of the process.

        See Also
        --------
        save : Keep the tree's contents before closing it.

        Examples
        --------
        >>> with pkdtree.dask.KDTree(np.eye(3)) as tree:
        ...     len(tree)
        3
        """
        with self._updating, self._swapping:
            self._hold.release()

    def __enter__(self: Self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def __reduce__(self) -> Any:
        raise TypeError("a pkdtree.dask tree cannot be pickled or copied: use save and load")

    def __len__(self) -> int:
        return self._layout.size

    @property
    def n(self) -> int:
        """The number of ids issued so far, which is also the id that stands for "no neighbour"."""
        return self._layout.n

    @property
    def partitions(self) -> int:
        """How many tiles there are now."""
        return len(self._layout.tiles)
