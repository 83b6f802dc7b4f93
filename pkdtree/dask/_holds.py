"""Removes files once nothing in this process needs them, at the latest when it exits.

A file is known by its folder and its stem. A stem that ends with a dash also stands for all those
that start with it, which covers whatever a failed task has left. The tiles of a saved tree stay.
"""

from __future__ import annotations

import atexit
import contextlib
import os
import pickle
import subprocess
import sys
import threading
import weakref
from collections import Counter
from collections.abc import Iterable

from ._folder import Folder

File = tuple[Folder, str]

THE_FOLDER = "."  # as a stem: the folder itself, once it is empty

_lock = threading.RLock()  # A finalizer may interrupt the thread that has it.
_holders: Counter[File] = Counter()
_ours: set[File] = set()  # the held files that this process has written, or has saved over

if hasattr(os, "register_at_fork"):  # A child must leave its parent's files alone.
    os.register_at_fork(after_in_child=_ours.clear)


class Hold:
    """Keeps files until it is released or freed. Those that are `ours` go with their last hold."""

    def __init__(self, held: Iterable[File] = (), ours: Iterable[File] = ()) -> None:
        owned = set(ours)
        files = owned.union(held)
        with _lock:
            _holders.update(files)
            _ours.update(owned)
        self.release = weakref.finalize(self, _release, files)
        self.release.atexit = False


def discard(files: Iterable[File]) -> None:
    """Removes them as soon as nothing holds them."""
    Hold(ours=files).release()


def _release(files: set[File]) -> None:
    with _lock:
        _holders.subtract(files)
        free = {file for file in files if _holders[file] == 0}
        for file in free:
            del _holders[file]
        doomed = free & _ours
        _ours.difference_update(free)
    for folder, stems in _by_folder(doomed).items():
        # What cannot be removed now is tried again when the tree's own stem is released.
        with contextlib.suppress(OSError):
            remove(folder, stems)


def _by_folder(files: set[File]) -> dict[Folder, set[str]]:
    return {place: {stem for folder, stem in files if folder == place} for place in dict(files)}


def remove(folder: Folder, stems: set[str]) -> None:
    starts = tuple(stem for stem in stems if stem.endswith("-"))
    found = {name: name.partition(".")[0] for name in folder.names()}
    doomed = {stem for stem in found.values() if stem in stems or stem.startswith(starts)}
    if tiles := {stem for stem in doomed if not stem.endswith("-")}:
        try:
            doomed -= folder.saved_tiles()
        except ValueError:  # A manifest that we cannot read may name any of them.
            doomed -= tiles
    unused = {stem for stem in doomed if (folder, stem) not in _holders}
    if paths := [folder / name for name, stem in found.items() if stem in unused]:
        folder.fs.rm(paths, recursive=True)
    if THE_FOLDER in stems:
        os.rmdir(folder.path)


@atexit.register
def _remove_the_rest() -> None:
    _holders.clear()
    for folder, stems in _by_folder(set(_ours)).items():
        if folder.fs.async_impl:
            # Python has stopped the threads that such a file system needs to look up a host.
            code = f"import pickle, sys, {__name__} as h; h.remove(*pickle.load(sys.stdin.buffer))"
            subprocess.run([sys.executable, "-c", code], input=pickle.dumps((folder, stems)))
        else:
            with contextlib.suppress(OSError):
                remove(folder, stems)
