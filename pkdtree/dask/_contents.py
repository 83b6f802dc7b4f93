"""What a distributed tree holds, and how that changes."""

from __future__ import annotations

import os
import secrets
import threading
from collections import Counter
from typing import TYPE_CHECKING, Any, Protocol, TypeVar, overload

import numpy as np
from numpy.typing import ArrayLike

from .. import _input as inputs
from .._engine import core
from .._stored.files import Path, sync_folder
from .._types import Ints
from . import _folder as folders
from . import _routing as routing
from ._client import Batch, Link, as_array, da
from ._partition import Changes, Layer, Partition
from ._skeleton import Skeleton
from ._versions import Version, kept_up, summarized

if TYPE_CHECKING:
    from dask.array import Array
    from distributed import Client

Self = TypeVar("Self", bound="Contents")

_SAMPLES_PER_PARTITION = 1024  # its share is then within a few percent of even
_LEAST_SHARE = 1024  # points: below this a split only adds tasks
_MOST_SHARES = 1.5  # the halves of a split then have room to grow


class Collection(Protocol):
    """A Dask array, data frame or series."""

    def __dask_graph__(self) -> Any: ...


def _build(m: int, slot: int, parcels: list[routing.Parcel]) -> Layer:
    return Layer.of(m, *routing.pieces_for(slot, parcels))


def _insert(
    partition: Partition, slot: int, parcels: list[routing.Parcel], workers: int
) -> Changes:
    return partition.insert(*routing.pieces_for(slot, parcels), workers=workers)


def _holders(held: routing.Held, ids: Any) -> dict[int, int]:
    return {slot: count for slot, pair in held.items() if (count := Partition(*pair).holds(ids))}


def _labelled(value: Any, name: str, kind: Any, labels: Any) -> tuple[Any, Any]:
    """A Dask array or a plain one, and the labels. The workers check a Dask array's blocks."""
    array = as_array(value)
    if not isinstance(array, da.Array):
        return inputs.read(value, name, kind, labels)
    if value is not array and array.ndim == 2:
        labels = inputs.with_columns(value, name, inputs.Labels.of(labels)).kept()
    return array, labels


class Contents:
    def __init__(
        self,
        dask_array: Collection | ArrayLike,
        *,
        client: Client | None = None,
        partitions: int | None = None,
    ) -> None:
        points, self._labels = _labelled(dask_array, "dask_array", "stored points", None)
        if points.ndim != 2 or points.shape[1] == 0:
            raise ValueError(f"dask_array must be of shape (n, m), but has shape {points.shape}")
        wanted = None if partitions is None else inputs.positive(partitions, "partitions")
        self._open(client)
        try:
            self._build(points, wanted or self._link.count_workers())
        except BaseException:
            self.close()
            raise

    def _open(self, client: Any) -> None:
        self._link = Link(client)
        self._lock = threading.RLock()
        self._versions: dict[int, Version] = {}
        self._source: str | None = None  # the folder that lost partitions are read from
        self._replaced: list[str] = []  # partitions there that only lazy results still need

    def _build(self, points: Any, partitions: int) -> None:
        link = self._link
        if np.isnan(points.shape[1]):
            points = link.sized(points)
        self._m, self._n, self._wanted = int(points.shape[1]), 0, partitions
        batches = link.batches(points, "dask_array", _SAMPLES_PER_PARTITION * partitions)
        # In order of rows, so that the cuts do not depend on where the blocks lie.
        blocks = sorted((b for batch in batches for b in batch.blocks), key=lambda b: b.start)
        self._skeleton = Skeleton.from_samples(
            np.concatenate([b.sample for b in blocks]), partitions
        )
        sites = self._deal(self._skeleton.partitions())
        parcels = self._shuffle(batches, routing.Atlas(self._skeleton, sites, np.empty(0)))
        self._n = sum(block.size for block in blocks)
        words = 0 if isinstance(points, da.Array) else points.size // len(sites)
        layers = {
            slot: link.submit(link.worker_of(site), _build, self._m, slot, parcels.get(slot, []))
            for slot, site in sites.items()
        }
        self._versions = summarized(
            link,
            {
                slot: Version(sites[slot], layer, layer_words=words)
                for slot, layer in layers.items()
            },
        )

    def _deal(self, slots: list[int]) -> dict[int, int]:
        """Gives each worker a run of neighbouring partitions."""
        workers = min(self._link.count_workers(), len(slots))
        return {slot: at * workers // len(slots) for at, slot in enumerate(slots)}

    @classmethod
    def load(cls: type[Self], path: Path, *, client: Client | None = None) -> Self:
        """Open a tree that ``save`` wrote.

        The workers read the folder, and read it again if one of them is lost. So leave it in place
        while the tree is in use.

        Parameters
        ----------
        path : str or path-like
            The folder. The client and every worker must see it under this path.
        client : distributed.Client, optional
            The client of the cluster to use. By default it is the current one. If there is none,
            the tree starts a cluster of threads in this process, which ``close`` stops.

        Returns
        -------
        KDTree
            A tree with the saved points and ids.

        Raises
        ------
        ValueError
            If the folder holds something else, is damaged, or has a newer format than this release
            reads.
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
        folder = os.path.realpath(os.fsdecode(path))
        saved = folders.read_manifest(folder)
        tree = cls.__new__(cls)
        tree._open(client)
        tree._labels = None
        try:
            tree._m, tree._n, tree._wanted = saved["m"], saved["n"], saved["wanted"]
            tree._skeleton = Skeleton({slot: (axis, split) for slot, axis, split in saved["cuts"]})
            sites = tree._deal([part["slot"] for part in saved["partitions"]])
            tree._versions, tree._source = tree._read(folder, saved["partitions"], sites), folder
        except BaseException:
            tree.close()
            raise
        return tree

    def _read(
        self, folder: str, parts: list[dict[str, Any]], sites: dict[int, int]
    ) -> dict[int, Version]:
        link, versions = self._link, {}
        for part in parts:
            site, stem = sites[part["slot"]], os.path.join(folder, part["name"])
            versions[part["slot"]] = Version(
                site, link.submit(link.worker_of(site), folders.read_layer, stem, part["checksum"])
            )
        return summarized(link, versions)

    def save(self, path: Path) -> None:
        """Write the tree to a folder, which is created if necessary.

        A tree that is already there is replaced in one step, so a failure leaves it whole.

        Parameters
        ----------
        path : str or path-like
            The folder. The client and every worker must see it under this path.

        Raises
        ------
        ValueError
            If the folder has a ``tree.json`` that this release cannot read as a saved tree.
        OSError
            If a file cannot be written.
        RuntimeError
            If the tree is closed, or if part of it was lost and Dask cannot rebuild it.

        See Also
        --------
        load : Open a saved tree.

        Examples
        --------
        >>> pkdtree.dask.KDTree(np.eye(3)).save("points")
        """
        folder = os.path.realpath(os.fsdecode(path))
        with self._lock:
            self._require_open()
            folders.create(folder)
            replaced, token = folders.saved_names(folder), secrets.token_hex(4)
            names = {slot: f"{token}-{at}" for at, slot in enumerate(self._versions)}
            try:
                sums = self._link.gather(
                    [
                        v.run(
                            self._link, folders.write_partition, os.path.join(folder, names[slot])
                        )
                        for slot, v in self._versions.items()
                    ]
                )
                parts = [
                    {"slot": slot, "name": name, "checksum": checksum}
                    for (slot, name), checksum in zip(names.items(), sums, strict=True)
                ]
                if folder == self._source:
                    # A failure here must leave the old manifest, so this comes first.
                    sites = {slot: version.site for slot, version in self._versions.items()}
                    reread = self._read(folder, parts, sites)
                cuts = [[slot, *cut] for slot, cut in self._skeleton.cuts.items()]
                folders.write_manifest(
                    folder,
                    {
                        "m": self._m,
                        "n": self._n,
                        "wanted": self._wanted,
                        "cuts": cuts,
                        "partitions": parts,
                    },
                )
            except Exception:
                folders.remove_partitions(folder, list(names.values()))
                raise
            # Until this succeeds, either manifest may be the one that lasts, so no file may go.
            sync_folder(folder)
            if folder == self._source:
                self._versions = reread
                self._replaced += replaced
                if not self._link.lazy_blocks:
                    self._remove_replaced()
            else:
                folders.remove_partitions(folder, replaced)

    def _remove_replaced(self) -> None:
        if self._source:
            folders.remove_partitions(self._source, self._replaced)
        self._replaced = []

    def __len__(self) -> int:
        return sum(version.summary.size for version in self._versions.values())

    def __repr__(self) -> str:
        contents = f"{len(self)} points in {self.m}-D, in {self.partitions} partitions"
        return f"<pkdtree.dask.KDTree: {contents}>"

    def __enter__(self: Self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    @property
    def n(self) -> int:
        """The number of ids issued so far, which is also the id that stands for "no neighbour"."""
        return self._n

    @property
    def m(self) -> int:
        """The dimension of the points."""
        return self._m

    @property
    def partitions(self) -> int:
        """How many partitions there are now."""
        return len(self._versions)

    def close(self) -> None:
        """Free the partitions, and stop the local cluster if this tree started one.

        Leaving a ``with`` block does this too. A closed tree cannot be searched, changed or saved.

        See Also
        --------
        save : Keep the tree's contents before closing it.

        Examples
        --------
        >>> with pkdtree.dask.KDTree(np.eye(3)) as tree:
        ...     len(tree)
        3
        """
        with self._lock:
            self._versions = {}
            self._remove_replaced()
            self._link.close()

    @overload
    def insert(self, points: Collection, *, workers: int | None = None) -> Array: ...
    @overload
    def insert(self, points: ArrayLike, *, workers: int | None = None) -> Ints: ...
    def insert(self, points: Any, *, workers: int | None = None) -> Any:
        """Add points to the tree, and return their ids. If the call fails, nothing changes.

        Parameters
        ----------
        points : Dask array, data frame or array_like, of shape (q, m) or (m,)
            The new points. Give a large batch as a Dask array: the scheduler then keeps only its
            task graph for recovery, and not its contents.
        workers : int, optional
            The number of threads in each task, and not a number of Dask workers. By default a task
            takes all that its process may use, which is one in a worker process that Dask starts.

        Returns
        -------
        ndarray or Dask array of int64, shape (q,)
            The new ids, which count up from the ``n`` before the call. Points in a Dask collection
            give a Dask array.

        Raises
        ------
        ValueError
            If a point is not finite or has the wrong length.
        RuntimeError
            If the tree is closed, or if part of it was lost and Dask cannot rebuild it.

        See Also
        --------
        delete : Remove points.

        Examples
        --------
        >>> pkdtree.dask.KDTree(np.eye(3)).insert([5, 5, 5])
        array([3])
        """
        threads = inputs.workers(workers)
        points, labels = _labelled(points, "points", "stored points", self._labels)
        lazy = isinstance(points, da.Array)
        if lazy:
            rows = self._rows(points, "points")[0]
        else:
            rows = inputs.real_array(self._reader().new_points(points), "points").reshape(
                -1, self._m
            )
        with self._lock:
            self._require_open()
            batches = self._link.batches(rows, "points")
            parcels, count = (
                self._shuffle(batches, self._atlas()),
                sum(batch.size for batch in batches),
            )
            # The scheduler holds a NumPy batch itself, and only the recipe of a Dask array.
            words = 0 if lazy else rows.size // max(1, len(parcels))
            changes = {
                slot: (self._versions[slot].run(self._link, _insert, slot, mine, threads), words)
                for slot, mine in parcels.items()
            }
            self._commit(changes, self._n + count)
            self._labels = self._labels or labels
            return (da if lazy else np).arange(self._n - count, self._n, dtype=np.int64)

    def delete(self, ids: ArrayLike, *, workers: int | None = None) -> int:
        """Remove points by id. The other points keep their ids.

        Parameters
        ----------
        ids : array_like of int, or of bool with shape (n,)
            The ids to remove, or a mask that is true for them. Repeated ids, and ids that were
            already deleted, are ignored.
        workers : int, optional
            The number of threads in each task, and not a number of Dask workers. By default a task
            takes all that its process may use, which is one in a worker process that Dask starts.

        Returns
        -------
        int
            The number of points that were removed.

        Raises
        ------
        IndexError
            If an id was never issued. Nothing is removed then.
        RuntimeError
            If the tree is closed, or if part of it was lost and Dask cannot rebuild it.

        See Also
        --------
        insert : Add points.

        Examples
        --------
        >>> pkdtree.dask.KDTree(np.eye(3)).delete([0, 0, 2])
        2
        """
        link, threads = self._link, inputs.workers(workers)
        with self._lock:
            self._require_open()
            doomed = np.unique(self._reader().doomed_ids(ids, self._n))
            if len(doomed) and not 0 <= doomed[0] <= doomed[-1] < self._n:
                raise IndexError(f"ids are out of range for a tree that has issued {self._n} ids")
            link.count_workers()
            sent, sites = link.keep(doomed), self._atlas().by_site()
            found = link.gather(
                [
                    link.submit(link.worker_of(site), _holders, self._held(slots), sent)
                    for site, slots in sites.items()
                ]
            )
            counts = {slot: count for mine in found for slot, count in mine.items()}
            words = len(doomed) // max(1, len(counts))
            self._commit(
                {
                    slot: (self._versions[slot].run(link, Partition.delete, sent, threads), words)
                    for slot in counts
                },
                self._n,
            )
            return sum(counts.values())

    def _reader(self) -> core.Arguments:
        return inputs.Arguments(self._m, self._labels)

    def _require_open(self) -> None:
        if not self._versions:
            raise RuntimeError("this tree was closed")

    def _atlas(self) -> routing.Atlas:
        self._require_open()
        bounds = np.array([version.summary.bounds for version in self._versions.values()])
        return routing.Atlas(self._skeleton, {s: v.site for s, v in self._versions.items()}, bounds)

    def _held(self, slots: list[int]) -> routing.Held:
        return {slot: (self._versions[slot].layer, self._versions[slot].changes) for slot in slots}

    def _rows(self, x: Any, name: str) -> tuple[Any, tuple[int, ...]]:
        x = _labelled(x, name, "points", self._labels)[0]
        if not isinstance(x, da.Array):
            x = self._reader().queries(x)
            return x.reshape(-1, self._m), x.shape[:-1]
        x = self._link.sized(x)
        if x.shape[-1:] != (self._m,):
            raise ValueError(
                f"{name} must consist of vectors of length {self._m} but has shape {x.shape}"
            )
        return x.reshape(-1, self._m), x.shape[:-1]

    def _shuffle(self, batches: list[Batch], atlas: routing.Atlas) -> dict[int, list[Any]]:
        """The parcels that hold each partition's new points."""
        routes = [
            self._link.submit(
                batch.worker,
                routing.route_new,
                batch.sources,
                [self._n + b.start for b in batch.blocks],
                atlas,
            )
            for batch in batches
        ]
        by_slot: dict[int, list[Any]] = {}
        for parcels in self._link.unpack(
            batches, routes, None if self._versions else atlas.by_site()
        ):
            for parcel, slots in parcels.values():
                for slot in slots:
                    by_slot.setdefault(slot, []).append(parcel)
        return by_slot

    def _commit(self, changes: dict[int, tuple[Any, int]], issued: int) -> None:
        """The tree is touched only once every new version exists, so a failure changes nothing."""
        link = self._link
        made = summarized(
            link, {slot: self._versions[slot].after(*c) for slot, c in changes.items()}
        )
        tidied = {slot: better for slot, v in made.items() if (better := kept_up(link, v, self._m))}
        versions, cuts = self._versions | made | summarized(link, tidied), dict(self._skeleton.cuts)
        size = sum(version.summary.size for version in versions.values())
        limit = _MOST_SHARES * max(_LEAST_SHARE, size / self._wanted)
        large = [slot for slot in made if versions[slot].summary.size > limit]
        for slot in large:
            whole = versions[slot]
            if (cut := link.gather(whole.run(link, Partition.cut))) is None:
                continue
            load = Counter(version.site for version in versions.values())
            sites = whole.site, min(range(link.count_workers()), key=load.__getitem__)
            words = (whole.layer_words + whole.change_words) // 2
            halves = {
                2 * slot + side: Version(
                    sites[side], whole.run(link, Partition.half, cut, side), layer_words=words
                )
                for side in (False, True)
            }
            cuts[slot] = cut
            del versions[slot]
            versions |= summarized(link, halves)
            large += [half for half in halves if versions[half].summary.size > limit]
        self._versions, self._skeleton, self._n = versions, Skeleton(cuts), issued
