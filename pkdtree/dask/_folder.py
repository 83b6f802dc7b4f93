"""A folder on a disk or behind an fsspec URL, and the manifest of a tree that is saved there."""

from __future__ import annotations

import json
import os
import secrets
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._optional import require
from .._stored import files, migrations

require("dask.array", "dask", "pkdtree.dask")
fsspec = require("fsspec", "dask", "pkdtree.dask")

_MANIFEST = "tree.json"
_FORMAT, _VERSION = "pkdtree.dask", 2


def _checksum(tree: Any) -> int:
    return zlib.crc32(json.dumps(tree, sort_keys=True).encode())


def _create(path: str) -> None:
    """Makes the folder and those above it, so that they last through a power cut."""
    parent = os.path.dirname(path)
    if parent != path and not os.path.isdir(path):
        _create(parent)
        os.makedirs(path, exist_ok=True)
        files.sync_folder(parent)


@dataclass(frozen=True)
class Folder:
    url: str
    path: str
    fs: Any = field(compare=False)

    @classmethod
    def at(cls, place: files.Path) -> Folder:
        url = os.fsdecode(place)
        fs, path = fsspec.core.url_to_fs(url) if "://" in url else (fsspec.filesystem("file"), url)
        if isinstance(fs, fsspec.get_filesystem_class("file")):
            return cls(os.path.realpath(path), os.path.realpath(path), fs)
        if set(path) & set("*?["):
            raise ValueError(
                f"fsspec takes *, ? and [ for patterns, so {url!r} cannot be the folder"
            )
        return cls(fs.unstrip_protocol(path.rstrip("/")), path.rstrip("/"), fs)

    @property
    def is_local(self) -> bool:
        return self.url == self.path

    def __truediv__(self, name: str) -> str:
        return f"{self.path}/{name}"

    def create(self) -> None:
        _create(self.path) if self.is_local else self.fs.makedirs(self.path, exist_ok=True)

    def sync(self) -> None:
        if self.is_local:
            files.sync_folder(self.path)

    def names(self) -> set[str]:
        self.fs.invalidate_cache(self.path)
        try:
            return {path.rstrip("/").rpartition("/")[2] for path in self.fs.ls(self.path, False)}
        except FileNotFoundError:  # On an object store, that is what an empty folder is.
            return set()

    def read(self, name: str) -> Any:
        """A whole file's bytes. Of a local one, only those that are used leave the disk."""
        if self.is_local:
            return files.read_image(self / name, mapped=True)
        return files.aligned(np.frombuffer(self.fs.cat_file(self / name), np.uint8))

    def read_ranges(self, ranges: list[tuple[str, int, int]]) -> list[Any]:
        """Each is a file's name, a start and an end."""
        if self.is_local:
            return [self.read(name)[start:end] for name, start, end in ranges]
        names, starts, ends = map(list, zip(*ranges, strict=True))
        found: list[Any] = self.fs.cat_ranges([self / name for name in names], starts, ends)
        for content in found:
            if isinstance(content, Exception):
                raise content
        return found

    def write(self, name: str, parts: Sequence[Any], staging: str | None = None) -> None:
        """The file appears whole or not at all. Unless it is staged, it lasts a power cut."""
        if not self.is_local:
            self.fs.pipe_file(self / name, b"".join(parts))
        elif staging is None:
            files.replace_file(self / name, lambda file: file.writelines(parts))
        else:
            with open(self / f"{staging}/{secrets.token_hex(8)}.tmp", "xb") as file:
                file.writelines(parts)
            os.replace(file.name, self / name)

    def manifest(self) -> dict[str, Any]:
        """docs/file-format.md describes it."""
        content, refusal = self.fs.cat_file(self / _MANIFEST), f"cannot load {self.url!r}:"
        try:
            found = json.loads(content)
            ours, version, tree = found["format"] == _FORMAT, int(found["version"]), found["tree"]
        except (ValueError, KeyError, TypeError):
            ours = False
        if not ours:
            raise ValueError(f"{refusal} its {_MANIFEST} does not describe a pkdtree.dask tree")
        if version > _VERSION:
            raise ValueError(f"{refusal} its format, {version}, needs a newer pkdtree")
        if found.get("checksum") != _checksum(tree):
            raise ValueError(f"{refusal} its {_MANIFEST} fails its checksum")
        return migrations.dask_manifest(tree, version)

    def saved_tiles(self) -> set[str]:
        """Their names. This raises if the manifest's place is taken by some other file."""
        try:
            return {tile["name"] for tile in self.manifest()["tiles"]}
        except FileNotFoundError:
            return set()

    def write_manifest(self, tree: dict[str, Any]) -> None:
        found = {"format": _FORMAT, "version": _VERSION, "checksum": _checksum(tree), "tree": tree}
        self.write(_MANIFEST, [json.dumps(found, indent=1).encode()])
