"""Removes files once nothing in this process needs them, at the latest when it exits.

A file is known by its folder and its stem. A stem that ends with a dash also stands for all those
that start with it, which covers whatever a failed task has left. The tiles of a saved tree stay.
"""

from __future__ import annotations

import contextlib
import os
import threading
import weakref
from collections import Counter
from collections.abc import Callable, Iterable

from ._folder import Folder

File = tuple[Folder, str]

TEMPORARY = "pkdtree-tiles-"  # how a folder's name starts if we made it up, and so will remove it
_POLL_SECONDS = 0.5

_lock = threading.RLock()  # A finalizer may interrupt the thread that has it.
_holders: Counter[File] = Counter()
_ours: set[File] = set()  # the held files that this process has written, or has saved over


class Hold:
    def __init__(self, held: Iterable[File] = (), ours: Iterable[File] = ()) -> None:
        owned = set(ours)
        files = owned.union(held)
        with _lock:
            _holders.update(files)
            _ours.update(owned)
        self.release = weakref.finalize(self, _release, files, os.getpid())

    def release_after(self, user: object, is_still_used: Callable[[], bool]) -> None:
        """Lets go once `user` has been freed, and the function has then returned false."""

        def attempt(process: int = os.getpid()) -> None:
            if process == os.getpid() and is_still_used():
                timer = threading.Timer(_POLL_SECONDS, attempt)
                timer.daemon = True
                timer.start()
            else:
                self.release()

        weakref.finalize(user, attempt).atexit = False


def _release(files: set[File], process: int) -> None:
    if process != os.getpid():  # A forked child must leave its parent's files alone.
        return
    doomed: dict[Folder, set[str]] = {}
    with _lock:
        _holders.subtract(files)
        for file in [file for file in files if _holders[file] == 0]:
            del _holders[file]
            if file in _ours:
                _ours.discard(file)
                doomed.setdefault(file[0], set()).add(file[1])
    for folder, stems in doomed.items():
        # What cannot be removed now is tried again when the tree's own stem is released.
        with contextlib.suppress(OSError):
            _remove(folder, stems)


def _remove(folder: Folder, stems: set[str]) -> None:
    starts = tuple(stem for stem in stems if stem.endswith("-"))
    names = {name: name.partition(".")[0] for name in folder.names()}
    doomed = [name for name, stem in names.items() if stem in stems or stem.startswith(starts)]
    tiles = {names[name] for name in doomed if not names[name].endswith("-")}
    try:
        kept = folder.saved_tiles() if tiles else set()
    except ValueError:  # A manifest that we cannot read may name any of them.
        kept = tiles
    unused = [n for n in doomed if names[n] not in kept and (folder, names[n]) not in _holders]
    if unused:
        folder.fs.rm([folder / name for name in unused], recursive=True)
    if any(os.path.basename(folder.path) == TEMPORARY + stem[:-1] for stem in starts):
        os.rmdir(folder.path)
