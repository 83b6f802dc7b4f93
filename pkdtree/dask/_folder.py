"""A distributed tree as a folder; docs/file-format.md describes it."""

from __future__ import annotations

import contextlib
import io
import json
import os
import zlib
from typing import Any

import numpy as np

from .._kdtree import KDTree
from .._stored.files import replace_file, sync_folder, write_atomically
from ._partition import Layer, Partition

_MANIFEST = "tree.json"
_FORMAT, _VERSION = "pkdtree.dask", 1
_SUFFIXES = (".pkd", ".ids.npy")


def create(folder: str) -> None:
    """Makes the folder and those above it, so that they last through a power cut."""
    parent = os.path.dirname(folder)
    if parent != folder and not os.path.isdir(folder):
        create(parent)
        os.makedirs(folder, exist_ok=True)
        sync_folder(parent)


def write_partition(partition: Partition, stem: str) -> int:
    """Returns the checksum of the ids; the tree's file has its own."""
    layer, ids = partition.compact(), io.BytesIO()
    layer.tree.save(stem + _SUFFIXES[0])
    np.save(ids, layer.ids)
    write_atomically(stem + _SUFFIXES[1], ids.getbuffer())
    return zlib.crc32(ids.getbuffer())


def read_layer(stem: str, checksum: int) -> Layer:
    with open(stem + _SUFFIXES[1], "rb") as file:
        content = file.read()
    if zlib.crc32(content) != checksum:
        raise ValueError(f"cannot load {stem + _SUFFIXES[1]!r}: it fails its checksum")
    layer = Layer(KDTree.load(stem + _SUFFIXES[0]), np.load(io.BytesIO(content)))
    if layer.tree.n != len(layer.ids):
        raise ValueError(f"cannot load {stem + _SUFFIXES[0]!r}: it does not go with its ids")
    return layer


def _checksum(tree: Any) -> int:
    return zlib.crc32(json.dumps(tree, sort_keys=True).encode())


def read_manifest(folder: str) -> dict[str, Any]:
    path = os.path.join(folder, _MANIFEST)
    with open(path, "rb") as file:
        try:
            found = json.load(file)
            ours, version, tree = found["format"] == _FORMAT, int(found["version"]), found["tree"]
        except (ValueError, KeyError, TypeError):
            ours = False
    if not ours:
        raise ValueError(f"cannot load {path!r}: it does not describe a pkdtree.dask tree")
    if version > _VERSION:
        raise ValueError(f"cannot load {path!r}: its format, {version}, needs a newer pkdtree")
    if found.get("checksum") != _checksum(tree):
        raise ValueError(f"cannot load {path!r}: it fails its checksum")
    return dict(tree)


def saved_names(folder: str) -> list[str]:
    """The partitions of the tree that is there now. Raises rather than replace another file."""
    if not os.path.exists(os.path.join(folder, _MANIFEST)):
        return []
    return [os.path.basename(part["name"]) for part in read_manifest(folder)["partitions"]]


def write_manifest(folder: str, tree: dict[str, Any]) -> None:
    """If this raises, the old manifest is still there. The folder remains to be synced."""
    content = {"format": _FORMAT, "version": _VERSION, "checksum": _checksum(tree), "tree": tree}
    replace_file(
        os.path.join(folder, _MANIFEST), memoryview(json.dumps(content, indent=1).encode())
    )


def remove_partitions(folder: str, names: list[str]) -> None:
    for name in names:
        for suffix in _SUFFIXES:
            with contextlib.suppress(FileNotFoundError):
                os.remove(os.path.join(folder, name + suffix))
