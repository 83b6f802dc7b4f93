"""Tiles, which are files that never change, and the state of a tree that is made of them.

A tile is an ordinary kd-tree, and a table of its points' ids in the whole tree. Those ascend, so
ties go the same way in both.
"""

from __future__ import annotations

import contextlib
import io
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._cached import cached_property
from .._engine import core
from .._kdtree import KDTree
from .._stored.files import sync_file
from .._types import Coordinates, Floats, Ints
from ._folder import Folder
from ._mail import Scratch

SUFFIXES = (".pkd", ".ids.npy")
TILE_BYTES = 2**25  # the most that a tile's points take, as float64 with their ids
BLOCK_ROWS = 2**18  # in each chunk of a result, for points that did not come in chunks
_MOST_SPANS = 16


def id_type(greatest: int) -> type[np.integer[Any]]:
    """Ids are stored and sent in the narrowest type that holds them."""
    return np.int32 if greatest < 2**31 else np.int64


@dataclass(frozen=True, eq=False)
class Space:
    m: int
    period: Floats | None = None  # infinite for an axis that does not wrap
    sphere: float = 0  # its radius, if the points are unit vectors

    @property
    def capacity(self) -> int:
        """The most points in a tile."""
        return max(2, TILE_BYTES // (8 * self.m + 8))

    def atlas(self, boxes: Floats) -> core.Atlas:
        return core.Atlas(boxes, self.period, self.sphere)


@dataclass(frozen=True)
class Tile:
    folder: Folder
    name: str
    checksum: int  # of the file of ids; the tree's file has its own
    size: int = -1  # A folder of format 1 does not say.
    box: tuple[float, ...] = ()  # the lows and the highs, unless it is empty
    spans: tuple[tuple[int, int], ...] = ()  # closed ranges of ids, which hold all of its own

    @classmethod
    def write(cls, scratch: Scratch, name: str, tree: KDTree, ids: Any, workers: int) -> Tile:
        table = io.BytesIO()
        np.save(table, ids.astype(id_type(ids[-1] if len(ids) else 0), copy=False))
        contents = tree._core.image(workers), table.getvalue()
        for suffix, content in zip(SUFFIXES, contents, strict=True):
            scratch.write(name + suffix, [content])
        return cls(scratch.folder, name, zlib.crc32(contents[1])).describing(tree, ids)

    def describing(self, tree: KDTree, ids: Any) -> Tile:
        if len(ids) == 0:
            return Tile(self.folder, self.name, self.checksum, 0)
        gaps = np.diff(ids)
        cuts = np.flatnonzero(gaps > gaps.max(initial=0) // 2 + 1)
        cuts = cuts if len(cuts) < _MOST_SPANS else cuts[:0]
        spans = zip(ids[np.r_[0, cuts + 1]].tolist(), ids[np.r_[cuts, -1]].tolist(), strict=True)
        box = tuple(tree._core.bounds().ravel().tolist())
        return Tile(self.folder, self.name, self.checksum, len(ids), box, tuple(spans))

    @contextlib.contextmanager
    def open(self, space: Space) -> Iterator[OpenTile]:
        """Each leaf is checked when it is first read, so damage can show at any time."""
        try:
            yield OpenTile(self, space)
        except ValueError as error:
            if not str(error).startswith(("the stored tree", "not a pkdtree file")):
                raise
            raise ValueError(
                f"cannot load tile {self.name} in {self.folder.url!r}: {error}"
            ) from None

    def secure(self, space: Space, target: Folder) -> None:
        """Checks it, and sees to it that its files last in the folder."""
        with self.open(space) as tile:
            tile.rows(0, 0)  # This reads every leaf.
        for suffix, content in zip(SUFFIXES, (tile.image, tile.table), strict=True):
            if target != self.folder:
                target.write(self.name + suffix, [content])
            elif target.is_local:
                sync_file(target / (self.name + suffix))


class OpenTile:
    def __init__(self, tile: Tile, space: Space) -> None:
        self._tile, self._space = tile, space

    def _read(self, suffix: str) -> Any:
        try:
            return self._tile.folder.read(self._tile.name + suffix)
        except FileNotFoundError as error:
            raise FileNotFoundError(
                f"{self._tile.name + suffix} is missing from {self._tile.folder.url!r}: a Dask "
                "worker cannot see that folder, or the file was removed, perhaps by another save"
            ) from error

    @cached_property
    def image(self) -> Any:
        return self._read(SUFFIXES[0])

    @cached_property
    def table(self) -> Any:
        content = self._read(SUFFIXES[1])
        if zlib.crc32(content) != self._tile.checksum:
            raise ValueError("the stored tree is corrupt: its ids fail their checksum")
        return content

    @cached_property
    def tree(self) -> KDTree:
        engine, tile = core.load_tree(self.image, True, 1, None), self._tile
        engine.sphere = self._space.sphere
        size = len(self.ids) if tile.size < 0 else tile.size
        has_shape = (engine.dims(), engine.size(), engine.issued) == (self._space.m, size, size)
        if not has_shape or (tile.box and tile.box != tuple(engine.bounds().ravel())):
            raise ValueError("the stored tree is corrupt: it is not the one that was written")
        return KDTree._around(engine)

    @cached_property
    def ids(self) -> Any:
        """np.load would copy them."""
        start = 10 + int(self.table[8:10].view("<u2")[0])
        return self.table[start:].view("<i4" if b"<i4" in bytes(self.table[:start]) else "<i8")

    def rows(self, begin: int, end: int) -> tuple[Any, Coordinates]:
        """The ids and the points."""
        return self.ids[begin:end], self.tree._core.points_between(begin, end)


@dataclass(frozen=True, eq=False)
class Layout:
    """One state of a tree. It has no empty tile, unless that is its only one."""

    space: Space
    wanted: int | None  # the number of tiles to aim for
    n: int
    tiles: tuple[Tile, ...]
    # The chunks that live points came in. A row has the first id, the id after the last, and how
    # many of those are live.
    blocks: Ints

    @property
    def size(self) -> int:
        return int(self.blocks[:, 2].sum())

    @cached_property
    def boxes(self) -> Floats:
        empty = np.repeat([np.inf, -np.inf], self.space.m)
        return np.array([tile.box or empty for tile in self.tiles])

    def manifest(self) -> dict[str, Any]:
        space, fields = self.space, ("name", "checksum", "size", "box", "spans")
        boxsize = None if space.period is None else np.nan_to_num(space.period, posinf=0).tolist()
        tiles = [{field: getattr(tile, field) for field in fields} for tile in self.tiles]
        settings = {"m": space.m, "boxsize": boxsize, "sphere": space.sphere, "wanted": self.wanted}
        return settings | {"n": self.n, "blocks": self.blocks.tolist(), "tiles": tiles}

    @classmethod
    def saved_in(cls, folder: Folder) -> Layout:
        saved = folder.manifest()
        space = Space(
            saved["m"], core.Arguments(saved["m"]).period(saved["boxsize"]), saved["sphere"]
        )
        tiles = tuple(
            Tile(
                folder,
                **tile | {"box": tuple(tile["box"]), "spans": tuple(map(tuple, tile["spans"]))},
            )
            for tile in saved["tiles"]
        )
        blocks = np.array(saved["blocks"], np.int64).reshape(-1, 3)
        return cls(space, saved["wanted"], saved["n"], tiles, blocks)

    def require_files(self, folder: Folder) -> None:
        wanted = {tile.name + suffix for tile in self.tiles for suffix in SUFFIXES}
        if missing := wanted - folder.names():
            raise FileNotFoundError(
                f"{min(missing)} is missing from {folder.url!r}: it was removed, or the Dask "
                "workers do not see the same folder there"
            )
